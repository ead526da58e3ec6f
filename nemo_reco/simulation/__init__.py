"""A primary becomes emitters, those give light, and the readout turns light into events."""
