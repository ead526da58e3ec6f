"""The classes of hit that each have their own residual mixture, and the grids of the light table.

Model files are tables on these grids, so changing one needs a new model format version.
"""

import math
from enum import IntEnum

import numpy as np

from nemo_reco.kernels.jit import inline
from nemo_reco.kernels.lanes import Lanes, floor, minimum, sqrt
from nemo_reco.kernels.numerics import clip

EARLIEST_NS = -120.0  # a PMT counts as lit if it has a hit with a residual from this
LATEST_NS = 480.0  # to this; its first is the one used
WINDOW_NS = LATEST_NS - EARLIEST_NS


class Kind(IntEnum):
    """What is known of a hit without a track. Its charge includes the hits just after it."""

    ALONE = 0
    """One photoelectron, and none on the module's other PMTs at the same time."""
    LEADING = 1
    """One photoelectron, the first of a coincidence."""
    LEADING_MANY = 2
    FOLLOWING = 3
    DOUBLE = 4
    SEVERAL = 5
    MANY = 6


N_KINDS = len(Kind)
CHARGE_EDGES_PE = (1.9, 3.5, 10.0)
"""Where `Kind.DOUBLE`, `Kind.SEVERAL` and `Kind.MANY` begin."""

BRIGHTNESS_EDGES = np.array([4.0, 20.0, 120.0, 800.0, 6000.0])
DISTANCE_EDGES_M = np.array([6.0, 12.0, 20.0, 30.0, 45.0, 65.0, 90.0, 125.0, 170.0, 230.0, 300.0])
INCIDENCE_EDGES = np.array([-0.25, 0.125, 0.5625])
"""Cosines between a PMT's axis and the way back along the direct light; 1 is head-on."""

N_BRIGHTNESSES = len(BRIGHTNESS_EDGES) + 1
N_PLACES = (len(DISTANCE_EDGES_M) + 1) * (len(INCIDENCE_EDGES) + 1)
CLASS_AXES = ("bundle", "brightness", "kind", "distance", "incidence")
CLASS_SHAPE = (2, N_BRIGHTNESSES, N_KINDS, len(DISTANCE_EDGES_M) + 1, len(INCIDENCE_EDGES) + 1)
N_CLASSES = math.prod(CLASS_SHAPE)

# A cell is a fine step in distance and incidence, by which kernels look everything up.
_CELLS_PER_ROOT_M = 6.0
DISTANCE_CELLS = 128
INCIDENCE_CELLS = 32
N_CELLS = DISTANCE_CELLS * INCIDENCE_CELLS
CELL_DISTANCE_M = ((np.arange(DISTANCE_CELLS) + 0.5) / _CELLS_PER_ROOT_M) ** 2
CELL_INCIDENCE = (np.arange(INCIDENCE_CELLS) + 0.5) * 2 / INCIDENCE_CELLS - 1
PLACE_OF_CELL = np.add.outer(
    np.digitize(CELL_DISTANCE_M, DISTANCE_EDGES_M) * CLASS_SHAPE[-1],
    np.digitize(CELL_INCIDENCE, INCIDENCE_EDGES),
).ravel()

LIGHT_DISTANCES_M = np.array(
    [0.0, 2, 4, 7, 11, 16, 23, 32, 45, 60, 80, 105, 135, 170, 210, 260, 320, 390, 460]
)
LIGHT_INCIDENCES = np.linspace(-1, 1, 9)

RESIDUAL_EDGES_NS = 4.0 * np.sinh(
    np.linspace(math.asinh(EARLIEST_NS / 4.0), math.asinh(LATEST_NS / 4.0), 73)
)
"""Histogram bins: half a nanosecond wide at the peak, and growing with the residual."""
RESIDUAL_CENTRES_NS = (RESIDUAL_EDGES_NS[1:] + RESIDUAL_EDGES_NS[:-1]) / 2


@inline
def distance_step(distance_m: Lanes) -> Lanes:
    return floor(minimum(sqrt(distance_m) * _CELLS_PER_ROOT_M, DISTANCE_CELLS - 1))


@inline
def cell_of(distance_m: Lanes, incidence: Lanes) -> Lanes:
    steps = clip((incidence + 1.0) * (0.5 * INCIDENCE_CELLS), 0.0, INCIDENCE_CELLS - 1.0)
    return distance_step(distance_m) * INCIDENCE_CELLS + floor(steps)


@inline
def first_class(brightness: float, is_bundle: bool) -> int:
    """A hit's class is this, plus its kind times `N_PLACES`, plus its place."""
    group = N_BRIGHTNESSES if is_bundle else 0
    for edge in range(len(BRIGHTNESS_EDGES)):
        group += int(brightness >= BRIGHTNESS_EDGES[edge])
    return group * N_KINDS * N_PLACES
