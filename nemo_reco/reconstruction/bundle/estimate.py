"""What the solutions of a bundle say together: its direction, its lines and its width."""

import numpy as np

from nemo_reco._support.arrays import Array, vectors
from nemo_reco.reconstruction.bundle.search import resolve
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.evidence.assessment import assess_all
from nemo_reco.reconstruction.fit.registry import FULL_METHODS, Fitted
from nemo_reco.reconstruction.hypothesis import State
from nemo_reco.settings.reconstruction import ReconstructionSettings, added_variance
from nemo_reco.telescope.coordinates import transverse_axes

_STEEPEST_DIR_Z = -0.08
"""Beyond a zenith of 85° there are hardly any bundles."""
_LINE_COST = 6.0  # in Λ, of each further line
_SECOND_LINE_SHARE = 0.01
"""Of Λ, that a second also costs: a bright muon's showers can pass for one."""
_TEMPERATURE = 2.0
"""Hits are not independent, so a solution that lacks Δ of the best Λ has the odds exp(−Δ/this)."""


def with_bundles(
    batch: Batch, fitted: Fitted, method: str, settings: ReconstructionSettings
) -> Fitted:
    """Each line from above, turned about its reference point to where several would point."""
    table, profile = fitted.take(np.arange(len(fitted.hypotheses)))
    table["bundle"] = 0
    rows = np.flatnonzero((table["dir_z"] < _STEEPEST_DIR_Z) & (table["shower_gev"] == 0))
    if len(rows) and method in FULL_METHODS and settings.resolve_bundles:
        from_above = table.take(rows)
        solutions = resolve(batch, from_above, added_variance(settings.calibration_error))
        _turn(from_above, _describe(from_above, solutions.reshape(len(from_above), -1)))
        for column, values in zip(profile, assess_all(batch, from_above), strict=True):
            column[rows] = values
        table.put(rows, from_above)
    return Fitted(table, profile)


def _describe(tracks: Array, solutions: Array) -> Array:
    """Fill in each track's ``bundle``, and return its mean tilts. The first solution, of one line,
    stands for the track as it was fitted."""
    is_tried, n_lines = np.isfinite(solutions["log_ratio"]), solutions["n_lines"].clip(1)
    alone = np.where(is_tried[:, :1], solutions["log_ratio"][:, :1], 0.0)
    gain = np.where(is_tried & is_tried[:, :1], solutions["log_ratio"] - alone, -np.inf)
    gain[:, 0] = 0.0
    is_several = (n_lines > 1) & np.isfinite(gain)
    merit = gain - _LINE_COST * (n_lines - 1) - _SECOND_LINE_SHARE * alone.clip(0) * is_several
    weight = np.exp((merit - merit.max(axis=1, keepdims=True)) / _TEMPERATURE)
    weight /= weight.sum(axis=1, keepdims=True)

    def mean(values: Array | float) -> Array:
        return np.asarray(np.sum(weight * np.where(is_several, values, 0.0), axis=1))

    tilts = [solutions["state"][..., tilt] for tilt in (State.TILT_X, State.TILT_Y)]
    means, bundle = np.column_stack([mean(tilt) for tilt in tilts]), tracks["bundle"]
    bundle["probability"], bundle["n_further_lines"] = mean(1.0), mean(n_lines - 1.0)
    bundle["gain"], bundle["tilt"] = gain.max(axis=1), np.hypot(*means.T)
    variance = mean(solutions["angular_error"] ** 2 + tilts[0] ** 2 + tilts[1] ** 2)
    variance += weight[:, 0] * tracks["angular_error"] ** 2 - bundle["tilt"] ** 2
    bundle["angular_error"], bundle["width_m"] = np.sqrt(variance), mean(_width_m(solutions))
    return means


def _width_m(solutions: Array) -> Array:
    """The root mean square distance of the light from its axis."""
    light, place = solutions["brightness"] + 1e-9, solutions["x"] + 1j * solutions["y"]
    share = light / light.sum(axis=-1, keepdims=True)
    aside = place - (share * place).sum(axis=-1, keepdims=True)
    return np.asarray(np.sqrt((share * abs(aside) ** 2).sum(axis=-1)))


def _turn(tracks: Array, tilts: Array) -> None:
    direction = vectors(tracks, "dir")
    for tilt, axis in zip(tilts.T, transverse_axes(direction), strict=True):
        direction = direction + tilt[:, None] * axis
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    tracks["dir_x"], tracks["dir_y"], tracks["dir_z"] = direction.T
