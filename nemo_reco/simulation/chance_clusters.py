"""Draw the clusters that level-one noise hits form by chance, without waiting for them.

The hits are Poisson processes of rate ρ in each module, so sets of k of them have the density
ρ₁…ρₖ/k!. Any set that triggers lies in a road: a direction of the trigger's grid through one of
its modules, with the other hits within the road's width and within ±w of the muon's time. Roads are
drawn at random and filled with candidates at that density; the trigger's matching thins them.
"""

import math

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, kernel
from nemo_reco.kernels.vectors import Vector, dot, minus, row, set_row
from nemo_reco.simulation.photon_transport import NOMINAL_KAPPA
from nemo_reco.simulation.trigger import DIRECTIONS, POINT_TIME, Criteria, match
from nemo_reco.telescope.cherenkov import NS_PER_M

_CANDIDATES_PER_ROAD = 2.0
"""On average. So few that a road hardly ever holds two clusters, of which one would be lost."""
_SURVEYED_ROADS = 500
"""From so many, the usual number of modules in a road is estimated."""
_MOST_ROADS = 3_000_000
"""For one cluster, before that is given up."""
_MOST_TRIALS = 1e15
"""Sums over thousands of events still fit in 64 bits."""


class ChanceClusters:
    def __init__(
        self,
        centre: Array,
        rate_per_ns: Array,
        trial_ns: float,
        criteria: Criteria,
        rng: np.random.Generator,
    ) -> None:
        self._centre, self._trial_ns, self._criteria = centre, trial_ns, criteria
        highest, size = rate_per_ns.max(), criteria.min_modules
        self._relative_rate = rate_per_ns / (highest or 1.0)
        modules_in_road = _survey_roads(centre, criteria, rng)
        self._mean_choices = float(np.mean(modules_in_road ** (size - 1)))
        density = highest**size * trial_ns * (2 * _half_span_ns(criteria)) ** (size - 1)
        roads = len(DIRECTIONS) * len(centre)
        self.candidates_per_trial = roads * self._mean_choices * density / math.factorial(size)

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array, int]:
        """The next cluster's modules, their times from the start of its trial, and the trials it
        took. There are no modules if the search is given up."""
        trials_per_road = _CANDIDATES_PER_ROAD / self.candidates_per_trial
        most = int(min(_MOST_ROADS, _MOST_TRIALS / trials_per_road))
        size, scale = self._criteria.min_modules, _CANDIDATES_PER_ROAD / self._mean_choices
        modules, points = np.empty(size, np.int32), np.empty((size, POINT_TIME + 1))
        roads = _search(
            self._centre, self._relative_rate, scale, most, self._criteria, modules, points, rng
        )
        if not roads:
            return modules[:0], np.empty(0), int(min(most * trials_per_road, _MOST_TRIALS))
        times_ns = (
            points[:, POINT_TIME] - points[:, POINT_TIME].min() + self._trial_ns * rng.random()
        )
        return modules, times_ns, 1 + int((roads - rng.random()) * trials_per_road)


def _survey_roads(centre: Array, criteria: Criteria, rng: np.random.Generator) -> Array:
    """How many other modules there are in some random roads. This sets only the search's pace."""
    counts = np.empty(_SURVEYED_ROADS)
    for road in range(len(counts)):
        offset = centre - rng.choice(centre)
        across_m2 = np.sum(offset**2, axis=1) - (offset @ rng.choice(DIRECTIONS)) ** 2
        counts[road] = np.count_nonzero(across_m2 <= criteria.road_width_m**2) - 1
    return counts


@compiled
def _half_span_ns(criteria: Criteria) -> float:
    return criteria.road_width_m / 2 * NOMINAL_KAPPA * NS_PER_M + criteria.slack_ns


@kernel
def _search(
    centre: Array,
    relative_rate: Array,
    candidates_per_choice: float,
    most_roads: int,
    criteria: Criteria,
    modules: Array,
    points: Array,
    rng: np.random.Generator,
) -> int:
    """Fill `modules` and `points` with a cluster; return the roads it took, or 0 for none."""
    members = np.empty(len(centre), np.int64)
    for road in range(1, most_roads + 1):
        anchor, heading = int(rng.random() * len(centre)), int(rng.random() * len(DIRECTIONS))
        origin, direction, count = row(centre, anchor), row(DIRECTIONS, heading), 0
        for module in range(len(centre)):
            offset = minus(row(centre, module), origin)
            across_m2 = dot(offset, offset) - dot(offset, direction) ** 2
            members[count] = module
            count += across_m2 <= criteria.road_width_m**2 and module != anchor
        expected = candidates_per_choice * float(count) ** (len(modules) - 1)
        for _ in range(int(expected + rng.random())):
            odds = 1.0
            for hit in range(len(modules)):
                module = members[int(rng.random() * count)] if hit else anchor
                muon_ns = dot(minus(row(centre, module), origin), direction) * NS_PER_M
                delay_ns = (2.0 * rng.random() - 1.0) * _half_span_ns(criteria) if hit else 0.0
                set_row(points, hit, row(centre, module))
                modules[hit], points[hit, POINT_TIME] = module, muon_ns + delay_ns
                odds *= relative_rate[module]
            if rng.random() < odds and _matches_first(points, modules, heading, criteria):
                return road
    return 0


@compiled
def _matches_first(points: Array, modules: Array, heading: int, criteria: Criteria) -> bool:
    """A cluster that matches several directions must count once: for the first of them."""
    if not _all_match(points, modules, row(DIRECTIONS, heading), criteria):
        return False
    for earlier in range(heading):
        if _all_match(points, modules, row(DIRECTIONS, earlier), criteria):
            return False
    return True


@compiled
def _all_match(points: Array, modules: Array, direction: Vector, criteria: Criteria) -> bool:
    for hit in range(len(modules)):
        for other in range(hit):
            if not match(points, modules, hit, other, direction, criteria):
                return False
    return True
