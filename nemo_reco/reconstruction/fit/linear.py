"""The fitters that linearise the problem about its start: `prefit`, `trimmed` and `broken-line`."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.broken_line import fit_broken_line
from nemo_reco.estimation.mixture import Gaussian
from nemo_reco.estimation.trimmed_fit import fit_trimmed
from nemo_reco.kernels.symmetric6 import SQUARE, UPPER, ZEROS
from nemo_reco.reconstruction.fit.equations import Fits
from nemo_reco.reconstruction.hypothesis import MIN_HITS
from nemo_reco.reconstruction.measurements.table import Measured, Problem, mixture
from nemo_reco.reconstruction.sources import arrival_and_gradient
from nemo_reco.response.model import ResponseModel
from nemo_reco.response.tables import LINE, Pdf
from nemo_reco.settings.reconstruction import ReconstructionSettings, Scattering, offset_variances
from nemo_reco.tables.tracks import DELAY, OFFSETS
from nemo_reco.telescope.cherenkov import emission_point
from nemo_reco.telescope.water import SCATTERING_GEV2_PER_M

_MOST_PROMPT_HITS = 300
_WIDEST_PULL = 6.0  # in widths from its mixture's peak, of a prompt hit
_NODE_SPACING_M = 60.0  # of `broken-line`
_DOWNWEIGHTINGS = 3  # its rounds of Cauchy weights

_GEV_PER_BRIGHTNESS = 700.0  # of the light beyond the next, which comes from radiative losses
_BRIGHTNESS_WITHOUT_RADIATION = 2.0


class Linearised(NamedTuple):
    """Hits as measurements of a line's five parameters."""

    fit: Array
    """The row of their setup."""
    module: Array
    design: Array
    residual_ns: Array
    """To the direct light of the start."""
    peak_ns: Array
    sigma_ns: Array
    signal_ns: Array
    emission_m: Array

    def take(self, rows: Array | slice) -> "Linearised":
        return Linearised(*(column[rows] for column in self))


def linearise(problem: Problem) -> Linearised:
    """All the problem's hits, fit after fit."""
    fit, rows = problem.rows()
    hits = problem.measurements[:, rows].astype(float)
    x, y, z = hits[: Measured.TIME]
    arrival_ns, gradient = arrival_and_gradient(LINE, ZEROS, 0.0, (x, y, z), problem.optics)
    return Linearised(
        fit,
        hits[Measured.MODULE].astype(int),
        np.column_stack(gradient[:5]),
        hits[Measured.TIME] - arrival_ns,
        hits[mixture(LINE, Pdf.PEAK)],
        hits[mixture(LINE, Pdf.WIDTH)],
        hits[mixture(LINE, Pdf.SIGNAL)],
        emission_point(z, np.hypot(x, y), problem.optics.cot_cherenkov),
    )


def prompt_hits(problem: Problem) -> list[Linearised]:
    """Each fit's best hits, less those far from their mixture's peak, with residuals to it."""
    hits = linearise(problem)
    hits.residual_ns[:] -= hits.peak_ns
    near = np.flatnonzero(abs(hits.residual_ns) < _WIDEST_PULL * hits.sigma_ns)
    ends = np.searchsorted(hits.fit[near], np.arange(len(problem.setups)), "right")
    return [hits.take(rows[:_MOST_PROMPT_HITS]) for rows in np.split(near, ends)[:-1]]


def keep_the_start(
    problem: Problem, model: ResponseModel, settings: ReconstructionSettings
) -> Fits:
    """The search's own track, with the covariance that its hits would give."""
    covariance = np.linalg.inv(problem.setups["expected"][:, SQUARE])[:, *UPPER]
    fits = Fits.blank(len(covariance))
    fits.state[:], fits.covariance[:], fits.perfect[:] = 0.0, covariance, covariance
    return fits


def fit_by_trimming(
    problem: Problem, model: ResponseModel, settings: ReconstructionSettings
) -> Fits:
    def fit_one(hits: Linearised, row: int) -> Gaussian:
        fit = fit_trimmed(hits.design, hits.residual_ns, hits.sigma_ns, settings.trimmed.threshold)
        return Gaussian(fit.parameters, fit.covariance)

    return _fit_each(problem, fit_one)


def fit_with_kinks(
    problem: Problem, model: ResponseModel, settings: ReconstructionSettings
) -> Fits:
    """The result is the straight line that the muon follows where its light begins."""
    scattering = angle_variance_per_m(problem.setups["brightness"], settings.scattering)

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
            downweightings=_DOWNWEIGHTINGS,
        )
        x, y, slope_x, slope_y, time = np.eye(5)  # the line's parameters, at its first node
        line.covariance[:] += variances[0] / 3 * np.diag(slope_x + slope_y)
        to_state = np.array([x - first * slope_x, y - first * slope_y, time, slope_x, slope_y])
        return Gaussian(to_state @ line.parameters, to_state @ line.covariance @ to_state.T)

    return _fit_each(problem, fit_one)


def _fit_each(problem: Problem, fit_one: Callable[[Linearised, int], Gaussian]) -> Fits:
    fits = Fits.blank(len(problem.setups))
    for row, hits in enumerate(prompt_hits(problem)):
        if len(hits.design) > MIN_HITS:
            with suppress(np.linalg.LinAlgError):
                put_line(fits, row, fit_one(hits, row))
    return fits


def put_line(fits: Fits, rows: Array | int, line: Gaussian) -> None:
    """Of five parameters. The sixth stays at zero, with unit variance."""
    sixth = [(0, 0)] * (line.mean.ndim - 1) + [(0, 1)]
    covariance = np.pad(line.covariance, [*sixth, (0, 1)]) + np.diag([0, 0, 0, 0, 0, 1])
    fits.state[rows], fits.covariance[rows] = np.pad(line.mean, sixth), covariance[..., *UPPER]
    fits.perfect[rows] = fits.covariance[rows]


def offset_spread(problem: Problem, settings: ReconstructionSettings) -> Array:
    """How far the detector's offsets throw fits of a new problem that take no account of them.

    A fit with weights w moves by C·Σ w·Hᵀ·δ when its hits are delayed by δ. Each offset gives one
    such move, and they add in quadrature to a packed covariance.
    """
    (fit, rows), hits, setups = problem.rows(), linearise(problem), problem.setups
    of_module, of_string = offset_variances(settings.calibration_error)
    weight, link, *levers = problem.measurements[
        [Measured.EXPECTED, Measured.LINK, Measured.LEVER_X, Measured.LEVER_Y]
    ][:, rows]
    pulls = np.pad(weight[:, None] * hits.design, [(0, 0), (0, 1)])
    link = setups["first_link"][fit] + link.astype(int)
    spread = np.zeros((len(setups), 6, 6))
    for group, lever, variance in [
        (fit * (hits.module.max(initial=0) + 1) + hits.module, np.ones(len(fit)), of_module),
        *zip(3 * [link], [np.ones(len(fit)), *levers], of_string, strict=True),
    ]:
        _, first, member = np.unique(group, return_index=True, return_inverse=True)
        sums = np.column_stack([np.bincount(member, lever * pull) for pull in pulls.T])
        np.add.at(spread, fit[first], variance * sums[:, :, None] * sums[:, None])
    covariance = np.linalg.inv(setups["expected"][:, SQUARE])
    return np.asarray((covariance @ spread @ covariance)[:, *UPPER])


def angle_variance_per_m(brightness: Array, settings: Scattering) -> Array:
    """Of a muon's projected angle. Below a TeV light hardly tells the energy, so a setting does."""
    energy_gev = _GEV_PER_BRIGHTNESS * (brightness - _BRIGHTNESS_WITHOUT_RADIATION)
    return SCATTERING_GEV2_PER_M / np.maximum(energy_gev, settings.lowest_energy_gev) ** 2
