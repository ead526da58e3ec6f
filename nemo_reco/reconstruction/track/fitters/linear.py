"""The fitters that linearise the problem about its start: `trimmed` and `broken-line`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import lean_kernel
from nemo_reco._support.symmetric5 import UPPER, ZERO_VECTOR, store
from nemo_reco.cherenkov import emission_point
from nemo_reco.estimation.broken_line import fit_broken_line
from nemo_reco.estimation.mixture import Gaussian
from nemo_reco.estimation.trimmed_fit import fit_trimmed
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.measurements import Measurements, residual_and_gradient
from nemo_reco.reconstruction.track.problem import Fits, Problem
from nemo_reco.reconstruction.track.scattering import angle_variance_per_m
from nemo_reco.response.model import ResponseModel
from nemo_reco.tracks import DELAY, OFFSETS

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
    hits, count = problem.chosen.measurements, problem.offsets[-1]
    design, residual = np.empty((count, 5)), np.empty(count)
    _linearise(hits, problem.kappa, design, residual)
    across = np.hypot(hits.x[:count], hits.y[:count])
    emission = emission_point(hits.z[:count], across, settings.medium.cot_angle)
    return Linearised(design, residual, np.sqrt(hits.variance[:count]), emission)


def prompt_hits(problem: Problem, settings: ReconstructionSettings) -> list[Linearised]:
    """Each row's best hits, less those far from their class's peak, with residuals to it."""
    hits = linearise(problem, settings)
    hits.residual_ns[:] -= problem.mixtures.peak_ns[problem.chosen.hit_class[: len(hits.design)]]
    is_near = abs(hits.residual_ns) < _WIDEST_PULL * hits.sigma_ns
    bounds = zip(problem.offsets[:-1], problem.offsets[1:], strict=True)
    return [
        hits.take(first + np.flatnonzero(is_near[first:end])[:_MOST_HITS]) for first, end in bounds
    ]


def fit_by_trimming(
    problem: Problem, model: ResponseModel, settings: ReconstructionSettings
) -> Fits:
    def fit_one(hits: Linearised, row: int) -> Gaussian:
        fit = fit_trimmed(hits.design, hits.residual_ns, hits.sigma_ns, settings.trimmed.threshold)
        return Gaussian(fit.parameters, fit.covariance)

    return _fit_each(problem, prompt_hits(problem, settings), fit_one)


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
            projections=hits.design[:, OFFSETS],
            global_derivatives=hits.design[:, DELAY],
            downweightings=3,
        )
        x, y, slope_x, slope_y, time = np.eye(5)  # the line's parameters, at its first node
        line.covariance[:] += variances[0] / 3 * np.diag(slope_x + slope_y)
        to_state = np.array([x - first * slope_x, y - first * slope_y, time, slope_x, slope_y])
        return Gaussian(to_state @ line.parameters, to_state @ line.covariance @ to_state.T)

    return _fit_each(problem, prompt_hits(problem, settings), fit_one)


def _fit_each(
    problem: Problem, all_hits: list[Linearised], fit_one: Callable[[Linearised, int], Gaussian]
) -> Fits:
    fits = Fits.blank(problem)
    for row, hits in enumerate(all_hits):
        if len(hits.design) > 5:
            try:
                state, covariance = fit_one(hits, row)
            except np.linalg.LinAlgError:
                continue
            fits.state[row], fits.covariance[row] = state, covariance[UPPER]
    return fits


@lean_kernel
def _linearise(hits: Measurements, kappa: float, design: Array, residual: Array) -> None:
    for i in range(len(residual)):
        residual[i], gradient = residual_and_gradient(hits, i, ZERO_VECTOR, kappa)
        store(design[i], 0, gradient)
