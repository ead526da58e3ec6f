"""Sizes beyond which input is refused, set well above real use."""

MAX_HITS_PER_EVENT = 2_000_000
MAX_PMTS = 2_000_000
MAX_COMPONENTS = 1_000
MAX_LINE_CHARACTERS = 1_000_000
MAX_EVENTS_PER_FILE = 20_000_000
MAX_TRACKS_PER_EVENT = 1_000_000
MAX_WHOLE_FILE_BYTES = 200_000_000
"""For the files that are read in one piece: detectors, settings and models."""
