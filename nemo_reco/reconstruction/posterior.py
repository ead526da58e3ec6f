"""The posterior that an event's several fitted hypotheses make."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, vectors
from nemo_reco.reconstruction.evidence.light_profile import LightProfile
from nemo_reco.reconstruction.fit.registry import Fitted
from nemo_reco.reconstruction.uncertainty import Rivals, containment_radius, probabilities
from nemo_reco.response.model import RivalOdds
from nemo_reco.telescope.coordinates import angle_between

MOST_SOLUTIONS = 4
_SAME_RADII = 2.5
"""A hypothesis within so many of a better one's uncalibrated 68% radii is that one again."""
_LEAST_WEIGHT = 1e-4  # a less probable solution is dropped


class Posterior(NamedTuple):
    """Each event's distinct solutions, the likeliest first."""

    solutions: Array
    weight: Array
    first: Array
    """The row of each event's best."""
    best: Array
    profile: LightProfile
    rivals: Rivals
    """These three are of the best."""

    @classmethod
    def of(cls, fitted: Fitted, odds: RivalOdds) -> "Posterior":
        hypotheses = fitted.hypotheses
        event = hypotheses["event"]
        log_ratio = hypotheses["log_ratio"]
        direction = vectors(hypotheses, "dir")
        rows = np.lexsort([-log_ratio, event])
        reach = _SAME_RADII * containment_radius(hypotheses["covariance"])
        rows = rows[_are_distinct(event[rows], direction[rows], reach[rows])]
        rows = rows[_places(event[rows])[2] < MOST_SOLUTIONS]
        weights = probabilities(_by_event(event[rows], log_ratio[rows], -np.inf), odds)
        rows = rows[weights[_places(event[rows])[1:]] > _LEAST_WEIGHT]
        first, group, place = _places(event[rows])
        ratios = _by_event(event[rows], log_ratio[rows], -np.inf)
        angle = angle_between(direction[rows], direction[rows[first[group]]])
        weights = probabilities(ratios, odds)
        rivals = Rivals(_by_event(event[rows], angle, 0.0), weights, ratios)
        return cls(
            hypotheses.take(rows), weights[group, place], first, *fitted.take(rows[first]), rivals
        )

    def with_best(self, refined: Fitted) -> "Posterior":
        """The weights stay."""
        solutions = self.solutions.copy()
        solutions.put(self.first, refined.hypotheses)
        return self._replace(solutions=solutions, best=refined.hypotheses, profile=refined.profile)

    def sums(self, values: Array) -> Array:
        """For each event, over its solutions."""
        return np.bincount(_places(self.solutions["event"])[1], values, len(self.first))


def _places(event: Array) -> tuple[Array, Array, Array]:
    """The first row of each event; and of each row, its event's number and its place there."""
    is_first = np.diff(event, prepend=-1) > 0
    first, group = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    return first, group, np.arange(len(event)) - first[group]


def _by_event(event: Array, values: Array, missing: float) -> Array:
    first, group, place = _places(event)
    table = np.full((len(first), MOST_SOLUTIONS), missing)
    table[group, place] = values
    return table


def _are_distinct(event: Array, direction: Array, reach: Array) -> Array:
    is_new = np.ones(len(event), bool)
    for lag in range(1, np.bincount(event).max(initial=0)):
        rows = np.flatnonzero(event[lag:] == event[:-lag])
        is_new[rows + lag] &= ~(angle_between(direction[rows + lag], direction[rows]) < reach[rows])
    return is_new
