"""Finding the track among the noise: seeds, a scan of directions, mirror images, and a verdict."""
