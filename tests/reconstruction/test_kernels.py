"""The fitters' kernels against FilterPy, SciPy, exact posteriors and the general filters."""

import itertools

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from reconstruction.problems import (
    MODEL,
    POOR,
    SETTINGS,
    arrival_ns,
    assert_agree,
    cost_of,
    covariance_in,
    derivatives,
    fitted_muons,
    hits_in,
    linear_model,
    made_problem,
    mixtures_in,
    posed,
    pulls_from_the_peak,
)

from nemo_reco import estimation
from nemo_reco.estimation import Gaussian, Mixture, Step
from nemo_reco.kernels.symmetric6 import SQUARE, UPPER
from nemo_reco.reconstruction.fit import gsf, likelihood
from nemo_reco.reconstruction.fit.climb import Plan
from nemo_reco.reconstruction.fit.equations import Fits, load_component
from nemo_reco.reconstruction.fit.linear import linearise
from nemo_reco.reconstruction.fit.parallel_filter import Rules, run_filter
from nemo_reco.reconstruction.fit.registry import FITTERS
from nemo_reco.reconstruction.fit.weights import mixtures_with
from nemo_reco.reconstruction.measurements.table import Measured
from nemo_reco.reconstruction.sources import arrival_and_gradient
from nemo_reco.response.tables import LINE
from nemo_reco.settings.reconstruction import REDUCTIONS, offset_variances

TWO_GAUSSIANS = np.array([[0.7, 0.3], [0.0, 6.0], [9.0, 200.0]])
INFLATION = SETTINGS.prior_inflation
MISCALIBRATED = SETTINGS.updated({"calibration_error": POOR})
with_and_without_offsets = pytest.mark.parametrize(
    "settings", [SETTINGS, MISCALIBRATED], ids=["calibrated", "with offsets"]
)
of_every_topology = pytest.mark.parametrize(
    "kinds", [range(1), range(1, 2), range(2)], ids=["line", "point", "both"]
)


@pytest.fixture(scope="module")
def fitted(muons):
    return fitted_muons(muons[:30])


@pytest.fixture(scope="module")
def pose(fitted):
    """The problem of one well measured muon, with a given number of hits."""
    batch, found = fitted
    return lambda count: posed(batch, found[:1].copy(), count)


def prior_of(problem):
    (setup,) = problem.setups
    information = setup.expected / INFLATION + setup.information
    return Gaussian(np.zeros(6), np.linalg.inv(information[SQUARE]))


def result_of(fits):
    return fits.state[0], covariance_in(fits)


def one_gaussian(problem, mean, gate_sigma):
    return run_filter(problem, 1.0, mean, np.array([25.0]), Rules(1, 0, gate_sigma, INFLATION))


def test_ekf_matches_filterpy(pose):
    problem, ekf = pose(40), ExtendedKalmanFilter(6, 1)
    ekf.x, ekf.P = prior_of(problem)
    for *place, time in hits_in(problem)[: Measured.TIME + 1].T.astype(float):
        expected, gradient = arrival_and_gradient(LINE, tuple(ekf.x), 0.0, place, problem.optics)
        ekf.update(
            time - 2.0,
            lambda _, g=gradient: np.array([g]),
            lambda _, e=expected: np.array([e]),
            R=25.0,
        )
    assert_agree(*result_of(one_gaussian(problem, 2.0, 1e6)), Gaussian(ekf.x, ekf.P), 1e-7)


def test_gate_skips_an_outlier(pose):
    problem = pose(20)
    shorter = problem._replace(setups=problem.setups.copy())
    shorter.setups["count"] = 19
    without = one_gaussian(shorter, 0.0, 3.0).state
    hits_in(problem)[Measured.TIME, 19] += 100
    np.testing.assert_array_equal(one_gaussian(problem, 0.0, 3.0).state, without)
    assert not np.allclose(
        one_gaussian(problem, 0.0, 1e6).state, one_gaussian(shorter, 0.0, 1e6).state
    )


@pytest.mark.parametrize(
    ("components", "reduction", "reduce"),
    [
        (256, "heaviest", None),
        (6, "heaviest", estimation.keep_heaviest),
        (4, "kullback-leibler", estimation.merge_closest),
        (1, "kullback-leibler", estimation.merge_closest),
    ],
)
def test_parallel_filter_matches_the_general_one(pose, components, reduction, reduce):
    """Times are shrunk until the kernel's relinearisation at every hit changes nothing."""
    problem, shrink = pose(8), 1e-3
    hits_in(problem)[Measured.TIME] -= (1 - shrink) * linearise(problem).residual_ns
    problem.setups["expected"] /= shrink**2
    problem.setups["information"] /= shrink**2
    weight, mean, variance = TWO_GAUSSIANS * shrink ** np.arange(3)[:, None]
    rules = Rules(components, REDUCTIONS.index(reduction), 1e6, INFLATION)
    hits, noise = linearise(problem), Mixture.scalar(weight, mean, np.sqrt(variance))
    steps = map(Step, hits.residual_ns, np.pad(hits.design, [(0, 0), (0, 1)]), [noise] * 8)
    general = estimation.gaussian_sum_filter(
        prior_of(problem), list(steps), reduce and components, reduce
    )
    fits = run_filter(problem, weight, mean, variance, rules)
    assert_agree(*result_of(fits), general.estimate, 1e-3)


def test_resampling_approaches_the_unreduced_filter(pose):
    problem, resampling = pose(9), REDUCTIONS.index("resampling")
    exact = run_filter(problem, *TWO_GAUSSIANS, Rules(512, 0, 1e6, INFLATION))
    drawn = run_filter(problem, *TWO_GAUSSIANS, Rules(100, resampling, 1e6, INFLATION))
    assert not np.array_equal(drawn.state, exact.state)
    assert_agree(*result_of(drawn), Gaussian(*result_of(exact)), 0.15)


def with_a_prior(problem):
    """One that leaves each hit's time open by about 10 ns, which is where its mixture matters."""
    problem.setups["information"] = np.diag(np.array([1.5, 1.5, 5, 0.01, 0.01, 1]) ** -2.0)[UPPER]
    return problem


def hit_by_hit(problem, settings, components):
    """The state before the updates with all hits, and the first component. It starts from the
    problem's prior alone."""
    own = {"components": components, "branching_hits": 100}
    branching = gsf.Branching.of(problem, settings.updated({"gsf": own}))._replace(inflation=1e12)
    (of_module, of_string), fits = offset_variances(settings.calibration_error), Fits.blank(1)
    plan = Plan(0, 0.0, of_string, True)
    gsf._filter_all(problem, mixtures_with(of_module), plan, branching, fits)
    return fits.state[0], load_component(branching.components[0])


def mixtures_with_noise(problem, settings):
    """Noise is a very wide Gaussian, whose density is 1."""
    weight, mean, variance = mixtures_in(problem)
    variance += offset_variances(settings.calibration_error)[0]
    noise = 1e6 * np.sqrt(2 * np.pi), 0.0, 1e12
    return [
        np.pad(own, [(0, 0), (0, 1)], constant_values=last)
        for own, last in zip((weight, mean, variance), noise, strict=True)
    ]


def exact_posterior(problem, settings):
    """The state's moments, from every way of giving each hit one of its Gaussians."""
    values, design, prior = linear_model(problem, settings)
    choices = np.array(list(itertools.product(range(6), repeat=len(values))))
    weight, mean, variance = (
        own[np.arange(len(values)), choices] for own in mixtures_with_noise(problem, settings)
    )
    precision = np.linalg.inv(design @ prior @ design.T + variance[:, None] * np.eye(len(values)))
    scores = np.einsum("cij,cj->ci", precision, values - mean)
    chance = weight.prod(axis=1) * np.sqrt(np.linalg.det(precision))
    chance *= np.exp(-0.5 * np.sum(scores * (values - mean), axis=1))
    cross = (prior @ design.T)[:6]
    within = prior[:6, :6] - cross @ np.average(precision, axis=0, weights=chance) @ cross.T
    between = np.cov(cross @ scores.T, aweights=chance, ddof=0)
    return Gaussian(cross @ np.average(scores, axis=0, weights=chance), within + between)


def chi_squared(state, exact):
    return (state - exact.mean) @ np.linalg.solve(exact.covariance, state - exact.mean)


@with_and_without_offsets
def test_gsf_gives_the_exact_moments_after_one_hit(settings):
    problem = with_a_prior(made_problem(1))
    hits_in(problem)[Measured.TIME] += 9
    state, (_, _, covariance) = hit_by_hit(problem, settings, 1)
    exact = exact_posterior(problem, settings)
    assert_agree(state, np.array(covariance)[SQUARE], exact, 1e-3)
    assert chi_squared(hit_by_hit(problem, settings, 4)[0], exact) < 1e-6 < chi_squared(0, exact)


@with_and_without_offsets
def test_gsf_with_one_component_is_the_general_filter_merged_at_every_hit(settings):
    problem = with_a_prior(made_problem(30))
    values, design, prior = linear_model(problem, settings)
    weight, mean, variance = mixtures_with_noise(problem, settings)
    steps = list(map(Step, values, design, map(Mixture.scalar, weight, mean, np.sqrt(variance))))
    general = estimation.robust_filter(Gaussian(np.zeros(len(prior)), prior), steps)
    state, (_, _, covariance) = hit_by_hit(problem, settings, 1)
    assert_agree(state, np.array(covariance)[SQUARE], general.estimate, 0.003)


@with_and_without_offsets
def test_gsf_branches_towards_the_exact_posterior(settings):
    misses = []
    for seed in range(12):
        problem = with_a_prior(made_problem(5, seed, n_strings=2))
        exact = exact_posterior(problem, settings)
        misses.append([chi_squared(hit_by_hit(problem, settings, n)[0], exact) for n in (1, 16)])
    merged, branched = np.mean(misses, axis=0)
    assert branched < 0.5 * merged


@with_and_without_offsets
def test_the_result_of_gsf_depends_on_its_components_only_while_it_branches(fitted, settings):
    batch, found = fitted
    problem = posed(batch, found.copy(), 600)

    def differs(branching_hits):
        own = settings.updated({"gsf": {"branching_hits": branching_hits}})
        merged, branched = (
            gsf.fit(problem, MODEL, own.updated({"gsf": {"components": n}})).state for n in (1, 4)
        )
        return (merged != branched).any(axis=1)

    assert differs(32).mean() > 0.5
    assert not differs(0).any()


@with_and_without_offsets
def test_gsf_agrees_with_itself_if_every_hit_may_branch(pose, settings):
    problem = pose(150)
    slow = gsf.fit(problem, MODEL, settings.updated({"gsf": {"branching_hits": 150}}))
    assert_agree(*result_of(gsf.fit(problem, MODEL, settings)), Gaussian(*result_of(slow)), 0.6)


def moved_off(problem):
    """Its hits are those of a track a few σ from the start."""
    state = np.array([0.4, -0.3, 1.0, 2e-3, -2e-3, 0.0])
    kind = problem.setups[0].first_kind
    hits_in(problem)[Measured.TIME] += arrival_ns(problem, state, kind) - arrival_ns(
        problem, 0 * state, kind
    )
    return problem


@with_and_without_offsets
@of_every_topology
@pytest.mark.parametrize("method", ["gsf", "likelihood"])
def test_a_fit_ends_at_the_peak_that_scipy_finds(settings, kinds, method):
    """`gsf` aims at the posterior's mean, which a tail of late light puts a little off its peak."""
    problem = moved_off(made_problem(200, kinds=kinds))
    if kinds.stop == 2:  # what the pattern of a point's light tells
        problem.setups[0].information[SQUARE[[3, 4], [3, 4]]] += 1e4
        problem.setups[0].score[3:5] = 30.0, -20.0
    fits = FITTERS[method](problem, MODEL, settings)
    assert chi_squared(0, Gaussian(*result_of(fits))) > 4
    within = 0.2 if method == "gsf" else 0.1 if settings is MISCALIBRATED else 0.05
    assert abs(pulls_from_the_peak(problem, settings, fits)).max() < within


def test_likelihood_finds_the_maximum_that_scipy_does(pose):
    problem = pose(300)
    fits = likelihood.fit(problem, MODEL, SETTINGS.updated({"likelihood": {"starts": 1}}))
    assert abs(pulls_from_the_peak(problem, SETTINGS, fits)).max() < 0.05


@pytest.mark.parametrize("method", ["gsf", "likelihood"])
def test_the_covariance_is_the_inverse_curvature_of_many_hits(method):
    """It is the curvature that is expected, about which that of a few hits scatters."""
    problem = made_problem(3000)
    fits = FITTERS[method](problem, MODEL, SETTINGS)
    (cost, _), (state, covariance) = cost_of(problem, SETTINGS), result_of(fits)
    root, none = np.linalg.cholesky(covariance), np.zeros(0)

    def slope(at):
        return derivatives(lambda pulls: cost(state + root @ pulls, none), at, 0.15)

    np.testing.assert_allclose(derivatives(slope, np.zeros(6), 0.15), np.eye(6), atol=0.15)


@pytest.mark.parametrize("method", ["gsf", "likelihood", "gsf-paper"])
def test_a_fit_rounds_alike_wherever_it_lies_among_others(fitted, method):
    batch, found = fitted
    alone, among = (
        FITTERS[method](posed(batch, found.take(rows), 101), MODEL, MISCALIBRATED)
        for rows in ([0], [2, 0, 1, 0])
    )
    assert np.isfinite(alone[0]).all() and np.isfinite(alone[1]).all()
    for one, others in zip(alone, among, strict=True):
        np.testing.assert_array_equal(others[[1, 3]], one[[0, 0]])
