"""The one iteration by which the search, `likelihood` and `gsf` reach a peak.

Each step turns the hits into Gaussian measurements, and solves for the state and the strings'
offsets. That is Newton's method on the likelihood. For `gsf`, each hit is instead weighed as in the
filter: against the prediction of all the others, with its variance. That is expectation propagation
(Minka, "Expectation propagation for approximate Bayesian inference").
"""

from typing import NamedTuple

from nemo_reco.kernels.jit import compiled
from nemo_reco.kernels.lanes import LANES, block, maximum
from nemo_reco.kernels.symmetric6 import (
    ZEROS,
    Matrix,
    Six,
    blend,
    diagonal,
    dot6,
    inverse,
    load6,
    load_matrix,
    moved6,
    plus_outer,
    store,
    times,
)
from nemo_reco.kernels.vectors import Vector
from nemo_reco.reconstruction.fit.equations import Fits
from nemo_reco.reconstruction.fit.offsets import (
    follow_links,
    has_offsets,
    marginal_information,
    reset_links,
    take_in,
)
from nemo_reco.reconstruction.fit.weights import Densities, gradient_at, summed_information, weigh
from nemo_reco.reconstruction.hypothesis import State
from nemo_reco.reconstruction.measurements.table import Measured, Task

NO_OFFSETS = 0.0, 0.0, 0.0
_COOLING_PER_STEP = 0.6  # the factor on the annealing σ
_COLD_NS = 0.5  # an annealing σ that is too small to matter
_STEP_LIMIT = tuple(sigma**-2.0 for sigma in (30.0, 30.0, 200.0, 0.2, 0.2, 30.0))
"""Keeps a step modest in whatever the hits leave open: σ of each `State`, in m, ns and radians."""
_LARGEST_TILT = 0.9  # the sine of the angle to the start; a step beyond it ends the climb
_LAST_STEP_CHI_SQUARED = 0.02  # a smaller step is the last
_LEAST_LEFT = 0.05
"""The share of the information on its own delay that is left when a hit is taken out."""


class Plan(NamedTuple):
    steps: int
    annealing_ns: float
    """How far off the start may be. It widens every residual, and shrinks from step to step."""
    string_variance: Vector
    is_propagating: bool


@compiled
def climb(task: Task, state: Six, densities: Densities, plan: Plan) -> tuple[Six, float]:
    """Return the last state, and the log-likelihood ratio just before it."""
    log_ratio, annealing_ns, setup = 0.0, plan.annealing_ns, task.setup
    for turn in range(plan.steps):
        log_ratio, score = weigh(task, state, densities, annealing_ns)
        pattern = moved6(
            load6(setup.score, 0), -1.0, times(load_matrix(setup.information, 0), state)
        )
        log_ratio += 0.5 * dot6(moved6(pattern, 1.0, load6(setup.score, 0)), state)
        information, score = _information(
            task, Measured.PRECISION, plan.string_variance, moved6(score, 1.0, pattern)
        )
        covariance = inverse(blend(1.0, information, 1.0, diagonal(_STEP_LIMIT)))
        step = times(covariance, score)
        stepped = moved6(state, 1.0, step)
        if not stepped[State.TILT_X] ** 2 + stepped[State.TILT_Y] ** 2 < _LARGEST_TILT**2:
            break
        state = stepped
        if turn == plan.steps - 1 or (
            annealing_ns < _COLD_NS and dot6(step, score) < _LAST_STEP_CHI_SQUARED
        ):
            break
        predict_hits(task, step, covariance, plan)
        annealing_ns *= _COOLING_PER_STEP
    return state, log_ratio


@compiled
def predict_hits(task: Task, step: Six, covariance: Matrix, plan: Plan) -> None:
    """Prepare the hits for being weighed after a step, whose result has this covariance."""
    hits, is_linked = task.hits, has_offsets(plan.string_variance)
    if is_linked:
        follow_links(task, step)
    elif not plan.is_propagating:
        return
    for first in range(0, task.setup.count, LANES):
        rows = block(first)
        gradient, precision = gradient_at(hits, rows), hits[Measured.PRECISION, rows]
        variance = (
            dot6(gradient, times(covariance, gradient)) + is_linked * hits[Measured.CAVITY, rows]
        )
        cavity = plan.is_propagating * variance / maximum(1.0 - precision * variance, _LEAST_LEFT)
        hits[Measured.CAVITY, rows] = cavity
        hits[Measured.SHIFT, rows] = cavity * (
            hits[Measured.PULL, rows] - precision * dot6(gradient, step)
        )


@compiled
def expected_information(task: Task, string_variance: Vector) -> Matrix:
    """Of hits that have just been weighed: each one's Fisher information, times the probability
    that it is not noise. It is steadier than the curvature of one event."""
    return _information(task, Measured.EXPECTED, string_variance, ZEROS)[0]


@compiled
def _information(
    task: Task, precision: int, string_variance: Vector, score: Six
) -> tuple[Matrix, Six]:
    if has_offsets(string_variance):
        information, score = marginal_information(task, precision, string_variance, score)
    else:
        information = summed_information(task, precision, 0.0)
    return blend(1.0, information, 1.0, load_matrix(task.setup.information, 0)), score


@compiled
def store_covariances(task: Task, densities: Densities, plan: Plan, fits: Fits, row: int) -> None:
    """Of a fit that has just been climbed."""
    perfect = summed_information(task, Measured.EXPECTED, densities.added_variance)
    perfect = blend(1.0, perfect, 1.0, load_matrix(task.setup.information, 0))
    store(fits.perfect[row], 0, inverse(perfect))
    information = expected_information(task, plan.string_variance)
    store(fits.covariance[row], 0, inverse(information))
    fits.by_strings[row] = _variance_by_strings(task, information, plan.string_variance)


@compiled
def _variance_by_strings(task: Task, information: Matrix, string_variance: Vector) -> float:
    """Of the tilts: for each string, the step that it asks for, times the step that the fit takes
    without it. Under the model that sums to the usual variance, and it grows if the strings
    disagree (Bell and McCaffrey, "Bias reduction in standard errors for linear regression with
    multi-stage samples")."""
    covariance, variance = inverse(information), 0.0
    reset_links(task.links, string_variance)
    for link in range(len(task.links)):
        of_string, score = diagonal(ZEROS), ZEROS
        for hit in range(task.setup.count):
            if task.hits[Measured.LINK, hit] == link:
                precision, weighted, slope = take_in(task, hit, Measured.EXPECTED)
                of_string = plus_outer(of_string, precision, slope)
                score = moved6(score, weighted, slope)
        asked = times(covariance, score)
        without = times(inverse(blend(1.0, information, -1.0, of_string)), score)
        variance += (
            asked[State.TILT_X] * without[State.TILT_X]
            + asked[State.TILT_Y] * without[State.TILT_Y]
        )
    return variance
