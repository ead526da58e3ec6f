"""Ids of events, PMTs and modules: whole numbers, checked and looked up."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError

MISSING_ID = -(2**62)
"""Stands for an id that is blank or NaN. No detector has it."""


def as_ids(values: Array, name: str, *, may_be_missing: bool = False) -> Array:
    """Whole numbers of any type as int64."""
    if values.dtype.kind == "f":
        known = np.isfinite(values)
        values = np.where(known, values.astype(np.float64), float(MISSING_ID))
        wrong = (values != np.round(values)) | (abs(values) >= 2.0**63)
        if wrong.any():
            raise InputError(f"{name} holds {values[wrong][0]:g}", "Give whole numbers.")
        if not may_be_missing and not known.all():
            raise InputError(f"{name} is blank or NaN in some rows", "Fill or remove them.")
    elif values.dtype == np.uint64 and np.any(values >= 2**63):
        raise InputError(f"{name} holds {values.max()}", "Give numbers below 2^63.")
    return values.astype(np.int64, copy=False)


def as_floats(values: Array) -> Array:
    """As float64, with NaN for `MISSING_ID`."""
    floats = values.astype(np.float64)
    return np.where(values == MISSING_ID, np.nan, floats) if values.dtype == np.int64 else floats
