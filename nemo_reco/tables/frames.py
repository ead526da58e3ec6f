"""Results as data frames. pandas is slow to import, so only `to_pandas` imports this module."""

import numpy as np
import pandas

from nemo_reco._support.arrays import Array, Columns, as_columns, take, vectors
from nemo_reco._support.errors import InputError, suggest
from nemo_reco.tables.columns import ALL_LAYOUTS
from nemo_reco.tables.cuts import cut_columns
from nemo_reco.tables.results import WHOLE_TABLES, Results
from nemo_reco.telescope.coordinates import angle_between, source_angles
from nemo_reco.telescope.dates import utc_of

_AS_THEY_ARE = ("loss_profile", *WHOLE_TABLES)
_TABLES = (*ALL_LAYOUTS, *_AS_THEY_ARE)


def frame_of(results: Results, method: str | None, table: str) -> pandas.DataFrame:
    if method in _TABLES:  # as in to_pandas("neutrinos")
        return frame_of(results, None, str(method))
    if table not in _TABLES:
        raise InputError(f"there is no table '{table}'", suggest(table, _TABLES))
    if table in _AS_THEY_ARE:
        return pandas.DataFrame(getattr(results, table))
    is_of_muons = table in ("tracks", "hypotheses")
    method = method or (results.main_method if is_of_muons else "gsf")
    fits, events, truth = results.table_of(table, method), results.events, results.truth
    if table == "hypotheses":
        rows = np.arange(len(results)).repeat(results.tracks[method]["n_hypotheses"])
        events, truth = take(events, rows), take(truth, rows)
    elif len(results.neutrinos):
        events = {"neutrino_score": results.neutrinos["neutrino_score"]} | events
    is_to_muon = is_of_muons or "neutrino_dir_x" not in truth
    return _frame_of_fits(fits, events, truth, "dir" if is_to_muon else "neutrino_dir")


def _frame_of_fits(
    fits: Array, events: Columns, truth: Columns, direction: str
) -> pandas.DataFrame:
    """All three have a row for each fit. `direction` names the truth that the fits are to find."""
    columns = as_columns(fits) | cut_columns(fits, events, truth)
    if f"{direction}_x" in truth:
        true = vectors(truth, direction)
        length = np.linalg.norm(true, axis=1, keepdims=True)
        true /= np.where(length > 0, length, np.nan)
        columns["true_zenith"], columns["true_azimuth"] = source_angles(true)
        angle = angle_between(vectors(fits, "dir"), true)
        columns["angle_to_truth"] = np.where(np.isfinite(true[:, 0]), angle, np.nan)
    if "utc_s" in events:
        utc_s = utc_of(events, columns.get("time", np.zeros(len(fits))))
        columns["utc"] = pandas.to_datetime(utc_s, unit="s", utc=True).round("us")
    return pandas.DataFrame(columns)
