"""Each event as a neutrino: what tells it from an atmospheric muon, and the columns of that."""
