"""Sizes beyond which input is refused, set well above real use."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError

MAX_HITS_PER_EVENT = 2_000_000
MAX_PMTS = 2_000_000
MAX_COMPONENTS = 1_000
MAX_LINE_CHARACTERS = 1_000_000
MAX_EVENTS_PER_FILE = 20_000_000
MAX_TRACKS_PER_EVENT = 1_000_000
MAX_WHOLE_FILE_BYTES = 200_000_000
"""For the files that are read in one piece: detectors, settings and models."""


def check_pmt_count(count: int) -> None:
    if count > MAX_PMTS:
        raise InputError(f"{count:,} PMTs are more than the limit of {MAX_PMTS:,}")


def check_event_count(count: int) -> None:
    if count > MAX_EVENTS_PER_FILE:
        raise InputError(
            f"the file claims {count:,} events, more than the limit of {MAX_EVENTS_PER_FILE:,}",
            "Split it, if it is not damaged.",
        )


def check_hit_counts(n_hits: Array, first_row: int = 0) -> None:
    wrong = np.flatnonzero((n_hits < 0) | (n_hits > MAX_HITS_PER_EVENT))
    if len(wrong):
        raise InputError(
            f"the event claims {n_hits[wrong[0]]:,} hits, and the limit is {MAX_HITS_PER_EVENT:,}",
            "Remove or split it, if the file is not damaged.",
            place=f"event row {first_row + wrong[0]}",
        )


USUAL_CHARGES_PE = 0.25, 3.0
"""Of the lower quartile of the hits. Noise, and most light, comes as single photoelectrons."""
