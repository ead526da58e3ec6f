"""Whole jobs: chunks from a reader or the simulator, through the work, to a writer."""
