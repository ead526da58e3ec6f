"""Finding the track among the noise. `strategy` runs the `stages`, which propose starts."""
