"""A telescope and its surroundings: the PMTs, the water, Cherenkov light and the sky."""
