"""The fitters that linearise the problem about its start: `trimmed` and `broken-line`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import lean_kernel
from nemo_reco._support.symmetric5 import ZERO_VECTOR, store
from nemo_reco.cherenkov import arrival_and_gradient
from nemo_reco.estimation.broken_line import fit_broken_line
from nemo_reco.estimation.mixture import Gaussian
from nemo_reco.estimation.trimmed_fit import fit_trimmed
from nemo_reco.reconstruction.m_estimator import Points
from nemo_reco.reconstruction.scattering import angle_variance_per_m
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.starts import Fits, Problem
from nemo_reco.response.model import ResponseModel, kernel_tables

_MOST_HITS = 300
_WIDEST_PULL = 6.0
_NODE_SPACING_M = 60.0


class Linearised(NamedTuple):
    """Hits as measurements of the state."""

    design: Array
    residual_ns: Array
    sigma_ns: Array
    emission_m: Array

    def take(self, rows: Array | slice) -> "Linearised":
        return Linearised(*(column[rows] for column in self))


def linearise(problem: Problem, settings: ReconstructionSettings) -> Linearised:
    """All the problem's hits, with their residuals to the direct light of their starts."""
    points, count = problem.chosen.points, problem.offsets[-1]
    design, residual = np.empty((count, 5)), np.empty(count)
    _linearise(points, problem.kappa, design, residual)
    across = np.hypot(points.x[:count], points.y[:count])
    emission = points.z[:count] - across * settings.medium.cos_angle / settings.medium.sin_angle
    return Linearised(design, residual, np.sqrt(points.variance[:count]), emission)


def prompt_hits(
    problem: Problem, model: ResponseModel, settings: ReconstructionSettings
) -> list[Linearised]:
    """Each row's best hits, less those far from their class's peak, with residuals to it."""
    hits = linearise(problem, settings)
    hits.residual_ns[:] -= kernel_tables(model).peak_ns[
        problem.chosen.hit_class[: len(hits.design)]
    ]
    is_near = abs(hits.residual_ns) < _WIDEST_PULL * hits.sigma_ns
    bounds = zip(problem.offsets[:-1], problem.offsets[1:], strict=True)
    return [
        hits.take(first + np.flatnonzero(is_near[first:end])[:_MOST_HITS]) for first, end in bounds
    ]


def fit_by_trimming(
    problem: Problem, model: ResponseModel, settings: ReconstructionSettings
) -> Fits:
    def fit_one(hits: Linearised, row: int) -> Gaussian:
        return Gaussian(
            *fit_trimmed(hits.design, hits.residual_ns, hits.sigma_ns, settings.trimmed.threshold)[
                :2
            ]
        )

    return _fit_each(problem, prompt_hits(problem, model, settings), fit_one)


def fit_with_kinks(
    problem: Problem, model: ResponseModel, settings: ReconstructionSettings
) -> Fits:
    """The result is the straight line that the muon follows where its light begins."""
    scattering = angle_variance_per_m(problem.brightness, settings.scattering)

    def fit_one(hits: Linearised, row: int) -> Gaussian:
        first, span = hits.emission_m.min(), np.ptp(hits.emission_m) + 1.0
        nodes = np.linspace(first, first + span, 2 + int(span / _NODE_SPACING_M))
        variances = scattering[row] * np.diff(nodes)
        line = fit_broken_line(
            nodes,
            variances,
            hits.emission_m,
            hits.residual_ns,
            hits.sigma_ns,
            projections=hits.design[:, :2],
            global_derivatives=hits.design[:, 2:3],
            downweightings=3,
        )
        line.covariance[[2, 3], [2, 3]] += variances[0] / 3
        # From (offsets at the first node, slopes, t₀) to the state at z = 0.
        to_state = np.eye(5)[[0, 1, 4, 2, 3]]
        to_state[[0, 1], [2, 3]] = -first
        return Gaussian(to_state @ line.parameters, to_state @ line.covariance @ to_state.T)

    return _fit_each(problem, prompt_hits(problem, model, settings), fit_one)


def _fit_each(
    problem: Problem, all_hits: list[Linearised], fit_one: Callable[[Linearised, int], Gaussian]
) -> Fits:
    fits, upper = Fits.blank(problem), np.triu_indices(5)
    for row, hits in enumerate(all_hits):
        if len(hits.design) > 5:
            try:
                state, covariance = fit_one(hits, row)
            except np.linalg.LinAlgError:
                continue
            fits.state[row], fits.covariance[row] = state, covariance[upper]
    return fits


@lean_kernel
def _linearise(points: Points, kappa: float, design: Array, residual: Array) -> None:
    for i in range(len(residual)):
        expected, gradient = arrival_and_gradient(
            ZERO_VECTOR, points.x[i], points.y[i], points.z[i], kappa
        )
        residual[i] = points.time[i] - expected
        store(design[i], 0, gradient)
