"""Sizes beyond which input is refused, set well above real use."""

MAX_HITS_PER_EVENT = 2_000_000
MAX_PMTS = 2_000_000
MAX_COMPONENTS = 1_000
MAX_LINE_CHARACTERS = 1_000_000
