"""What fitted tracks say of the offsets of strings and modules, and of the detector's shape."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.kalman_alignment import Blocks, reduced
from nemo_reco.kernels.jit import inline, lean_kernel
from nemo_reco.kernels.numerics import is_number
from nemo_reco.kernels.symmetric6 import ZEROS
from nemo_reco.kernels.vectors import Vector, dot, length, minus, moved, scaled, vector_at
from nemo_reco.reconstruction.columns.selections import is_selected
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.fit import gsf
from nemo_reco.reconstruction.hits.detector_tables import Module
from nemo_reco.reconstruction.hypothesis import rows_where, track_of
from nemo_reco.reconstruction.measurements.table import (
    VAGUE_INFORMATION,
    Measured,
    Problem,
    task_of,
)
from nemo_reco.reconstruction.posterior import Posterior
from nemo_reco.reconstruction.sources import arrival_and_gradient
from nemo_reco.reconstruction.uncertainty import containment_radius
from nemo_reco.response.tables import LINE
from nemo_reco.settings.reconstruction import ReconstructionSettings, offset_variances
from nemo_reco.telescope.cherenkov import NS_PER_M

_N_DERIVATIVES = 12  # of a hit's time; see `_sum_by_link`
_RADIUS_ALLOWANCE = 3.0  # a sound track's error may be so many times that of a selected one


class OffsetEvidence(NamedTuple):
    """A score is the slope of a track's log-likelihood. A string has five parameters: its time,
    its lean along x and y, and its bow along x and y; see `bend_shapes`."""

    blocks: Blocks
    """A row for each string of each track."""
    module_on_string: Array
    string_score: Array
    module: Array
    """With the next two, for each hit. A track hardly depends on one module."""
    module_score: Array
    module_information: Array
    size_score: Array
    size_information: Array
    """For each track, by the shares by which the detector is wider and taller than it is taken."""


def sound_tracks(posterior: Posterior) -> Array:
    """Lines alone that pass the recommended selection, but a track need not point well to show its
    hits' residuals."""
    best = posterior.best
    radius = containment_radius(best["covariance"]) / _RADIUS_ALLOWANCE
    return rows_where(best, is_selected(best, radius, posterior.rivals) & (best["shower_gev"] == 0))


def offset_evidence(
    batch: Batch, tracks: Array, problem: Problem, settings: ReconstructionSettings
) -> OffsetEvidence:
    """The settings' calibration errors are the leeway that each track's strings get."""
    gsf.fit(problem, None, settings)
    n_links = problem.setups["n_links"]
    information = np.zeros((n_links.sum(), _N_DERIVATIVES, _N_DERIVATIVES))
    scores, module_on_string = np.zeros(information.shape[:2]), np.zeros(len(information), np.int64)
    _sum_by_link(problem, tracks, batch.detector.modules, information, scores, module_on_string)
    blocks, scores = reduced(
        np.repeat(np.arange(len(n_links)), n_links),
        information,
        scores,
        np.array(offset_variances(settings.calibration_error)[1]),
        np.array(VAGUE_INFORMATION[:5]),
    )
    quantities = [Measured.MODULE, Measured.PULL, Measured.EXPECTED, Measured.CAVITY]
    of_hits = problem.measurements[quantities].take(problem.rows()[1], axis=1)
    module, pull, expected, cavity = np.nan_to_num(of_hits).astype(float)
    score, local, taken = (
        np.add.reduceat(rows, np.flatnonzero(np.diff(blocks.track, prepend=-1)))
        for rows in (scores[:, 5:], blocks.local[:, 5:, 5:], blocks.taken[:, 5:])
    )
    return OffsetEvidence(
        Blocks(blocks.track, blocks.local[:, :5, :5], blocks.taken[:, :5]),
        module_on_string,
        scores[:, :5],
        module.astype(int),
        pull,
        expected / (1 + expected * cavity),  # less by what the other hits leave open of its delay
        score,
        local - taken @ taken.swapaxes(1, 2),
    )


@lean_kernel
def _sum_by_link(
    problem: Problem,
    tracks: Array,
    modules: Array,
    information: Array,
    scores: Array,
    module_of: Array,
) -> None:
    """Over the hits of each string of each track, by the string's five parameters, the two of the
    detector's size, and the track's five."""
    for row in range(len(tracks)):
        task, (position, direction, _) = task_of(problem, row), track_of(tracks[row])
        for hit in range(task.setup.count):
            pull, expected = task.hits[Measured.PULL, hit], task.hits[Measured.EXPECTED, hit]
            link = task.setup.first_link + int(task.hits[Measured.LINK, hit])
            module = module_of[link] = int(task.hits[Measured.MODULE, hit])
            if not is_number(pull + expected):
                continue
            x, y = 1.0 * task.hits[Measured.LEVER_X, hit], 1.0 * task.hits[Measured.LEVER_Y, hit]
            bow = modules[Module.HEIGHT, module] - 1.0
            offset = minus(vector_at(modules, Module.X, module), position)
            wider, taller = _size_levers(offset, direction, task.optics.kappa)
            place = scaled(vector_at(task.hits, Measured.X, hit), 1.0)
            by_state = arrival_and_gradient(LINE, ZEROS, 0.0, place, task.optics)[1]
            derivatives = (1.0, x, y, x * bow, y * bow, wider, taller, *by_state[:5])
            for first in range(_N_DERIVATIVES):
                scores[link, first] += pull * derivatives[first]
                for second in range(_N_DERIVATIVES):
                    information[link, first, second] += (
                        expected * derivatives[first] * derivatives[second]
                    )


@inline
def _size_levers(offset: Vector, direction: Vector, kappa: float) -> tuple[float, float]:
    """The ns by which a hit is delayed if the detector grows about its track's position."""
    across = moved(offset, -dot(offset, direction), direction)
    x, y, z = scaled(moved(direction, kappa / max(length(across), 1e-3), across), NS_PER_M)
    return x * offset[0] + y * offset[1], z * offset[2]
