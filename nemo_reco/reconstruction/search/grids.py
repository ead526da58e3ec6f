"""The grid of directions that seeders scan, and the best of a scan."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.vectors import Vector, even_directions, scaled, unit, vector_at


def direction_table(count: int) -> Array:
    return even_directions(count).T.astype(np.float32, order="C")


N_DIRECTIONS = 768  # 7° apart; a multiple of `LANES`
DIRECTIONS = direction_table(N_DIRECTIONS)
GRID_ERROR_RAD = 0.05  # from a direction to the nearest of the grid


@inline
def grid_direction(index: int) -> Vector:
    return unit(scaled(vector_at(DIRECTIONS, 0, index), 1.0))


@compiled
def best_trial(scores: Array) -> int:
    best = 0
    for trial in range(len(scores)):
        best = trial if scores[trial] > scores[best] else best
    return best
