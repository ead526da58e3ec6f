"""How true a model's errors and energies are, on events with truth that it was not fitted to."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, median_and_rank_error, vectors
from nemo_reco.reconstruction.columns.energy import LIGHT_TELLS_FROM_GEV
from nemo_reco.tables.results import Results
from nemo_reco.telescope.coordinates import angle_between


def trial_figures(results: Iterable[Results]) -> dict[str, Any]:
    """Of the selected ``gsf`` tracks, as JSON can hold them. Each is a value and its error."""
    angle, error_68, error_90, log_ratio = np.hstack([np.zeros((4, 0)), *map(_selected, results)])
    return {
        "n_selected": len(angle),
        "angle_deg": _median(np.degrees(angle)),
        "coverage_68": _share(angle < error_68),
        "coverage_90": _share(angle < error_90),
        "energy_bias": _median(log_ratio[np.isfinite(log_ratio)]),
    }


def _selected(results: Results) -> Array:
    """The energy of a bundle is not that of its true muon, and is left out."""
    tracks, truth = results.tracks["gsf"], results.truth
    true_gev = truth.get("energy", np.full(len(tracks), np.nan))
    is_told = (true_gev > LIGHT_TELLS_FROM_GEV) & ~(truth.get("n_muons", np.ones(len(tracks))) > 1)
    columns = [
        angle_between(vectors(tracks, "dir"), vectors(truth, "dir")),
        tracks["angular_error"],
        tracks["angular_error_90"],
        np.log10(tracks["energy"] / np.where(is_told, true_gev, np.nan)),
    ]
    return np.array(columns)[:, (tracks["selected"] != 0) & np.isfinite(truth["dir_x"])]


def _share(passes: Array) -> list[float] | None:
    if not len(passes):
        return None
    tempered = (passes.sum() + 1) / (len(passes) + 2)
    return [float(passes.mean()), float(np.sqrt(tempered * (1 - tempered) / len(passes)))]


def _median(values: Array) -> list[float] | None:
    return list(median_and_rank_error(values)) if len(values) > 1 else None
