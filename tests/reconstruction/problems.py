"""Problems for the fitters, and their answers in plain NumPy."""

import numpy as np
from scipy.optimize import minimize
from scipy.stats import norm

from nemo_reco.io.model_file import default_model
from nemo_reco.kernels.lanes import LANES
from nemo_reco.kernels.symmetric6 import SQUARE, UPPER
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.evidence.assessment import assess_all
from nemo_reco.reconstruction.fit.problem import pose_problem
from nemo_reco.reconstruction.fit.registry import fit_hypotheses
from nemo_reco.reconstruction.hits.detector_tables import Optics
from nemo_reco.reconstruction.hypothesis import hypotheses
from nemo_reco.reconstruction.measurements.table import (
    VAGUE_INFORMATION,
    Measured,
    empty_problem,
    mixture,
)
from nemo_reco.response.network import N_GAUSSIANS
from nemo_reco.response.tables import LINE, Pdf, shape_summaries
from nemo_reco.settings.reconstruction import ReconstructionSettings, offset_variances
from nemo_reco.tables.tracks import Tracks
from nemo_reco.telescope.cherenkov import C_M_PER_NS, SEA_WATER, expected_time

MODEL, SETTINGS = default_model("pmt10"), ReconstructionSettings()
POOR = {"string_ns": 3, "module_ns": 1, "lean_m": 1}
OPTICS = Optics(SEA_WATER.group_index, SEA_WATER.kappa, SEA_WATER.sin_angle, SEA_WATER.cot_angle)
TAILED = np.array([[0.45, 0.2, 0.2, 0.1, 0.05], [0, 2, 12, 40, 150], [1.5, 3, 7, 25, 90]])
"""The weights, means and σ of a typical hit's residual."""


def prepared(events):
    chain = Reconstructor(events.detector, MODEL, SETTINGS)
    return chain.prepare(events), chain.frame


def given_in(events, position, direction, time=0.0, brightness=10.0, shower_gev=0.0):
    """The first event's batch, and an assessed hypothesis."""
    batch, frame = prepared(events)
    # In place of what so few hits would measure.
    batch.prepared.noise_per_ns[:] = batch.prepared.noise_by_kind[:] = 4e-5
    event, tracks = np.zeros(1, int), Tracks(position[None], direction[None], np.array([time]))
    table = hypotheses(event, frame.inward(batch, event, tracks), brightness, shower_gev)
    assess_all(batch, table)
    return batch, table


def fitted_muons(events):
    """The batch, and the fits that start from the truth; the sharpest first."""
    (batch, frame), event = prepared(events), np.arange(len(events))
    starts = hypotheses(event, frame.inward(batch, event, Tracks.of(events.truth)), 100.0)
    assess_all(batch, starts)
    found = fit_hypotheses(batch, starts, "gsf", MODEL, SETTINGS).hypotheses
    return batch, found.take(np.argsort(found["angular_error"]))


def posed(batch, starts, count):
    return pose_problem(batch, starts, SETTINGS.updated({"max_hits": count}))


def made_problem(count, seed=0, kinds=range(LINE, LINE + 1), n_strings=4):
    """Hits of `TAILED` light about the state zero, which owe nothing to a shipped model."""
    rng, problem = np.random.default_rng(seed), empty_problem(1, count + LANES, n_strings, OPTICS)
    setup, hits = problem.setups[0], problem.measurements
    setup.count, setup.n_links, setup.flash_m = count, n_strings, -20.0
    setup.first_kind, setup.end_kind = kinds.start, kinds.stop
    setup.information[:] = np.diag(VAGUE_INFORMATION)[UPPER]
    problem.links["string"] = np.arange(n_strings)
    across, bearing = rng.uniform(30, 90, hits.shape[1]), rng.uniform(0, 2 * np.pi, hits.shape[1])
    hits[:2] = across * np.cos(bearing), across * np.sin(bearing)
    hits[2] = rng.uniform(-200, 200, hits.shape[1])
    hits[Measured.MODULE, :count] = np.arange(count)
    hits[Measured.LINK, :count] = np.arange(count) % n_strings
    hits[[Measured.LEVER_X, Measured.LEVER_Y], :count] = rng.normal(0, 1.5, (2, count))
    set_mixtures(problem, *TAILED, signal_ns=3000.0)
    gaussian = rng.choice(N_GAUSSIANS, count, p=TAILED[0])
    arrivals = np.array([arrival_ns(problem, np.zeros(6), kind) for kind in kinds])
    hits[Measured.TIME, :count] = arrivals[np.arange(count) % len(kinds), np.arange(count)]
    hits[Measured.TIME, :count] += rng.normal(*TAILED[1:, gaussian])
    return problem


def set_mixtures(problem, weight, mean, sigma, signal_ns):
    _, width, information, _ = shape_summaries(*np.array([[weight], [mean], [sigma]], float))
    values = {Pdf.WEIGHT: weight, Pdf.MEAN: mean, Pdf.VARIANCE: np.square(sigma)}
    for kind in kinds_in(problem):
        for first, own in (values | {Pdf.WIDTH: width, Pdf.INFORMATION: information}).items():
            problem.measurements[mixture(kind, first) + np.arange(len(own))] = np.c_[own]
        hits_in(problem)[mixture(kind, Pdf.SIGNAL)] = signal_ns


def kinds_in(problem):
    return range(problem.setups[0].first_kind, problem.setups[0].end_kind)


def hits_in(problem):
    return problem.measurements[:, : problem.setups[0].count]


def mixtures_in(problem, kind=LINE):
    """Each hit's weights times its signal, its means and its variances."""
    hits = hits_in(problem).astype(float)
    weight, mean, variance = (
        hits[mixture(kind, first) + np.arange(N_GAUSSIANS)].T
        for first in (Pdf.WEIGHT, Pdf.MEAN, Pdf.VARIANCE)
    )
    return weight * hits[mixture(kind, Pdf.SIGNAL), :, None], mean, variance


def arrival_at(places, state, kind, flash_m):
    x, y, time, ux, uy, shift_m = state
    position, direction = np.array([x, y, 0.0]), np.array([ux, uy, np.sqrt(1 - ux**2 - uy**2)])
    if kind == LINE:
        return expected_time(places, position, direction, time, SEA_WATER)
    way_m = np.linalg.norm(places - position - (flash_m + shift_m) * direction, axis=-1)
    return time + (flash_m + shift_m + SEA_WATER.group_index * way_m) / C_M_PER_NS


def arrival_ns(problem, state, kind=LINE):
    places = hits_in(problem)[: Measured.TIME].T.astype(float)
    return arrival_at(places, state, kind, problem.setups[0].flash_m)


def derivatives(function, at, step=1e-6):
    """Numerical, on the last axis."""
    steps = step * np.eye(len(at))
    return np.stack([function(at + one) - function(at - one) for one in steps], -1) / (2 * step)


def linear_model(problem, settings, state=(0.0,) * 6):
    """A line's hits as measurements of the state and of all strings' offsets: their values, their
    design and the prior's covariance."""
    hits, state = hits_in(problem).astype(float), np.array(state)
    design = derivatives(lambda at: arrival_ns(problem, at), state)
    values = hits[Measured.TIME] - arrival_ns(problem, state) + design @ state
    by_offsets, variance = string_design(problem, settings)
    prior = np.diag(np.append(np.zeros(6), variance))
    prior[:6, :6] = np.linalg.inv(problem.setups[0].information[SQUARE])
    return values, np.hstack([design, by_offsets]), prior


def string_design(problem, settings):
    """The hits' delays by each offset that is not known to be zero, and its variance."""
    hits, n_links = hits_in(problem).astype(float), problem.setups[0].n_links
    levers = np.column_stack(
        [np.ones(hits.shape[1]), hits[Measured.LEVER_X], hits[Measured.LEVER_Y]]
    )
    design = (hits[Measured.LINK, :, None] == np.arange(n_links))[:, :, None] * levers[:, None]
    variance = np.tile(offset_variances(settings.calibration_error)[1], n_links)
    return design.reshape(len(levers), -1)[:, variance > 0], variance[variance > 0]


def cost_of(problem, settings):
    """−ln of the posterior, as a function of the state and of the offsets over their σ."""
    setup, time = problem.setups[0], hits_in(problem)[Measured.TIME].astype(float)
    design, variance = string_design(problem, settings)
    mixtures = {kind: mixtures_in(problem, kind) for kind in kinds_in(problem)}
    of_module = offset_variances(settings.calibration_error)[0]

    def cost(state, pulls):
        ratio, on_time = 1.0, time - design @ (pulls * np.sqrt(variance))
        for kind, (weight, mean, own) in mixtures.items():
            offset = (on_time - arrival_ns(problem, state, kind))[:, None] - mean
            terms = weight * np.exp(-0.5 * offset**2 / (own + of_module)) / np.sqrt(own + of_module)
            ratio += norm.pdf(0) * terms.sum(axis=1)
        prior = state @ setup.information[SQUARE] @ state + pulls @ pulls
        return prior / 2 - setup.score @ state - np.log(ratio).sum()

    return cost, len(variance)


def pulls_from_the_peak(problem, settings, fits):
    """How many of its own errors a fit is from the peak that SciPy finds."""
    (cost, n_offsets), root = cost_of(problem, settings), np.linalg.cholesky(covariance_in(fits))
    best = minimize(
        lambda at: cost(root @ at[:6], at[6:]), np.zeros(6 + n_offsets), options={"gtol": 1e-3}
    )
    return np.linalg.solve(root, fits.state[0]) - best.x[:6]


def covariance_in(fits):
    return fits.covariance[0][SQUARE]


def assert_agree(state, covariance, expected, within):
    """In units of the expected errors."""
    mean, wanted = expected.mean[:6], expected.covariance[:6, :6]
    sigma = np.sqrt(np.diag(wanted))
    assert abs((state - mean) / sigma).max() < within
    assert abs((covariance - wanted) / np.outer(sigma, sigma)).max() < within
