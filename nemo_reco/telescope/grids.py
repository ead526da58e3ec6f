"""Places for strings, seen from above. Neighbours are 1 apart, about the origin."""

import math
from itertools import combinations

import numpy as np

from nemo_reco._support.arrays import Array

GRIDS = ("square", "hexagonal", "penrose")


def rectangle(kind: str, along_x: int, along_y: int) -> Array:
    column, row = np.indices((along_x, along_y)).reshape(2, -1)
    x, y = column - (along_x - 1) / 2, row - (along_y - 1) / 2
    if kind == "hexagonal":
        x, y = x + (row - along_y // 2) % 2 / 2, y * math.sqrt(3) / 2
    return np.column_stack([x, y])


def round_patch(kind: str, count: int) -> Array:
    reach = math.ceil(math.sqrt(count))
    places = _penrose(reach) if kind == "penrose" else rectangle(kind, *2 * [2 * reach + 1])
    return places[np.sort(np.argsort(np.hypot(*places.T).round(9), kind="stable")[:count])]


def _penrose(reach: int) -> Array:
    """The corners of rhombs, one for each crossing of five sets of lines. The thin ones are 0.62
    across. De Bruijn, "Algebraic theory of Penrose's non-periodic tilings of the plane"."""
    angles, shift = 0.4 * np.pi * np.arange(5), 0.2
    axes, corners = np.column_stack([np.cos(angles), np.sin(angles)]), []
    lines = np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach
    for pair in map(list, combinations(range(5), 2)):
        crossings = np.linalg.solve(axes[pair], (lines - shift).T).T
        strips = np.ceil(crossings @ axes.T + shift).astype(int)
        for side in np.ndindex(2, 2):
            strips[:, pair] = lines + side
            corners.append(strips.copy())
    return np.asarray((np.unique(np.concatenate(corners), axis=0) @ axes).round(12) + 0.0)
