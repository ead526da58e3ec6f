"""De Rosa and Petukhov's talk on Kalman filters for a neutrino telescope, done again."""
