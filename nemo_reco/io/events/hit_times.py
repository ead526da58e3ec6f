"""The one rule, for every format, that says what a file's hit times still need.

The electronics count whole nanoseconds, and calibration leaves fractions. Calibration also gives
hits their positions. So fractions mean calibrated; whole numbers without positions mean raw; and
whole numbers with positions lack only the slewing, which is never whole.
"""

from enum import Enum

import numpy as np

from nemo_reco._support.arrays import Columns, vectors
from nemo_reco.io.events.reader import is_whole
from nemo_reco.tables.events import DIRECTION, POSITION


class Times(Enum):
    """The values tell the user."""

    RAW = "times are taken as raw: each gets its PMT's t0, and its slewing if it has a tot"
    RAW_IN_TDC = "the raw times are taken from tdc: each gets its PMT's t0 and its slewing"
    UNSLEWED = "times are taken to have their t0, and are corrected for slewing"
    CALIBRATED = "times are taken as calibrated"

    @property
    def lacks_t0(self) -> bool:
        return self in (Times.RAW, Times.RAW_IN_TDC)


def has_places(hits: Columns) -> bool:
    """Uncalibrated hits may have position columns, filled with NaN or zero."""
    return set(POSITION) <= set(hits) and bool(np.nan_to_num(vectors(hits, "pos")).any())


def unplaced_as_nan(hits: Columns) -> Columns:
    """KM3NeT's calibration leaves a hit on a PMT that it does not know at the origin."""
    if "pos_x" not in hits:
        return hits
    is_placed = np.any([hits[name] != 0 for name in (*POSITION, *DIRECTION) if name in hits], 0)
    return hits | {"pos_x": np.where(is_placed, hits["pos_x"], np.nan)}


def likely_states(hits: Columns) -> list[Times]:
    """The state of a sample of hits by the rule, and then its alternative with or without t0,
    which is taken only if the hits fit nothing but that."""
    time = hits["time"].astype(np.float64)
    with_t0 = Times.CALIBRATED
    if "tot" in hits and (is_whole(time) or is_whole(time - hits.get("t0", 0.0))):
        with_t0 = Times.UNSLEWED
    if "pos_x" in hits:
        return [with_t0]
    if "tdc" in hits and np.nan_to_num(hits["tdc"]).any():
        return [Times.RAW_IN_TDC, with_t0]
    is_as_recorded = is_whole(time) and "pmt_id" not in hits
    return [Times.RAW, with_t0] if is_as_recorded else [with_t0, Times.RAW]
