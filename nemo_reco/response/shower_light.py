"""The classes of hit and the grids of the light table for a shower.

Distances and angles count from the centre of the shower's light. As for muons, model files are
tables on these grids.
"""

import math

import numpy as np

from nemo_reco.kernels.jit import inline
from nemo_reco.kernels.lanes import Lanes, floor
from nemo_reco.kernels.numerics import clip
from nemo_reco.response.classes import (
    CELL_DISTANCE_M,
    CELL_INCIDENCE,
    LIGHT_DISTANCES_M,
    LIGHT_INCIDENCES,
    N_KINDS,
)

EMISSION_EDGES = np.array([-0.2, 0.35, 0.64, 0.84])
"""Cosines between the shower's axis and the way to the PMT; light peaks at 0.74."""
EXPECTED_EDGES_PE = np.array([0.3, 3.0])
DISTANCE_EDGES_M = np.array([15.0, 35.0, 70.0, 125.0, 200.0])
INCIDENCE_EDGES = np.array([-0.125, 0.4375])
N_PLACES = (len(DISTANCE_EDGES_M) + 1) * (len(INCIDENCE_EDGES) + 1)
CLASS_SHAPE = (
    len(EMISSION_EDGES) + 1,
    len(EXPECTED_EDGES_PE) + 1,
    N_KINDS,
    len(DISTANCE_EDGES_M) + 1,
    len(INCIDENCE_EDGES) + 1,
)
"""Emission and expected light stand where a muon's classes have bundle and brightness."""
N_CLASSES = math.prod(CLASS_SHAPE)
PLACE_OF_CELL = np.add.outer(
    np.digitize(CELL_DISTANCE_M, DISTANCE_EDGES_M) * CLASS_SHAPE[-1],
    np.digitize(CELL_INCIDENCE, INCIDENCE_EDGES),
).ravel()

LIGHT_EMISSIONS = np.cos(np.radians([180, 135, 110, 92, 78, 66, 57, 50, 45, 42, 38, 32, 22, 0]))
LIGHT_SHAPE = len(LIGHT_EMISSIONS), len(LIGHT_DISTANCES_M), len(LIGHT_INCIDENCES)
EMISSION_STEPS = 64
FINE_EMISSIONS = np.linspace(-1, 1, EMISSION_STEPS + 1)
TYPICAL_STEP = 3 * EMISSION_STEPS // 4
"""At 60° from the axis a shower is about as bright as on average."""


@inline
def emission_step(cosine: Lanes) -> tuple[Lanes, Lanes]:
    """The one of `FINE_EMISSIONS` below the cosine, and how far it is to the next."""
    place = clip((cosine + 1.0) * (0.5 * EMISSION_STEPS), 0.0, EMISSION_STEPS - 1e-3)
    return floor(place), place - floor(place)


@inline
def first_shower_class(cosine: Lanes, expected_pe: Lanes) -> Lanes:
    """A hit's class is this, plus its kind times `N_PLACES`, plus its place."""
    group = 0.0 * cosine
    for edge in range(len(EMISSION_EDGES)):
        group += (cosine >= EMISSION_EDGES[edge]) * CLASS_SHAPE[1]
    for edge in range(len(EXPECTED_EDGES_PE)):
        group += expected_pe >= EXPECTED_EDGES_PE[edge]
    return group * (N_KINDS * N_PLACES)
