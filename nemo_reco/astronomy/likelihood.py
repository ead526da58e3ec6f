"""The likelihood of a source or a shadow.

Events arrive with the background's density times 1 + a·s. The shape s of an event is large if its
direction and errors let it come from the place, and the strength a is negative for a shadow. This
is the likelihood of Braun et al., "Methods for point source analysis in high energy neutrino
telescopes", in its extended form.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.reconstruction.uncertainty import COVERAGE, WIDE_COVERAGE

NOTHING_NEAR = -1e4
"""The least test statistic."""
_POWERS = np.geomspace(15, 0.5, 60)
_NEWTON_STEPS, _TOLERANCE = 50, 1e-4


class King(NamedTuple):
    """King's profile, or Student's t: the spread of a direction, with its long tail."""

    width2: Array
    power: Array

    @classmethod
    def of(cls, radius_68: Array, radius_90: Array) -> "King":
        """The one that has both radii."""
        ratios = np.sqrt(_reach2(WIDE_COVERAGE, _POWERS) / _reach2(COVERAGE, _POWERS))
        power = np.interp(radius_90 / radius_68, ratios, _POWERS)
        return cls(radius_68**2 / _reach2(COVERAGE, power), power)


@inline
def share_within(distance2: Any, width2: Any, power: Any) -> Any:
    """A distance is the chord between unit vectors, so a cone's solid angle is π·distance²."""
    return 1 - (1 + distance2 / width2) ** -power


@inline
def density_at(distance2: Any, width2: Any, power: Any) -> Any:
    """Per steradian."""
    return power / (math.pi * width2) * (1 + distance2 / width2) ** -(power + 1)


@compiled
def log_ratio(strength: float, shapes: Array, expected: float) -> float:
    """To the background alone, under which the shapes' sum has the mean `expected`."""
    return float(np.log1p(strength * shapes).sum() - strength * expected)


@compiled
def best_excess(shapes: Array, expected: float) -> tuple[float, float]:
    """The test statistic 2·`log_ratio`, and the strength that gives it. Where no excess fits, the
    statistic is negative, and tells by how much. Or else half of all p-values would be 1."""
    if shapes.sum() <= expected:
        return (math.log(shapes.sum() / expected) if shapes.any() else NOTHING_NEAR), 0.0
    strength = 0.0
    for _ in range(
        _NEWTON_STEPS
    ):  # on the inverse of the slope, which is concave and nearly linear
        first = second = 0.0
        for shape in shapes:
            term = shape / (1 + strength * shape)
            first, second = first + term, second + term * term
        step = first * (first / expected - 1) / second
        strength += step
        if step < _TOLERANCE * strength:
            break
    return max(2 * log_ratio(strength, shapes, expected), 0.0), strength


def _reach2(share: float, power: Array) -> Array:
    return np.asarray((1 - share) ** (-1 / power) - 1)
