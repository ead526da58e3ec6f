"""What PMTs see of a shower: classes of hit, the table of light, and the odds of being lit.

Distances and angles count from the centre of the shower's light. As for muons, model files are
tables on these grids.
"""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import inline
from nemo_reco._support.numerics import f32, int32, quick_exp, quick_log, unsigned
from nemo_reco.response.classes import (
    CELL_DISTANCE_M,
    CELL_INCIDENCE,
    LIGHT_DISTANCES_M,
    LIGHT_INCIDENCES,
    N_KINDS,
)
from nemo_reco.response.tables import (
    ClassTables,
    class_tables,
    interpolation,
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
_BLUR_STEPS = 2.5

_DEAD_SHARE = 0.02
"""However bright the shower, this share of the PMTs may stay dark."""
_FAINT_PE, _BLINDING_PE = 0.05, 30.0


class ShowerTables(NamedTuple):
    classes: ClassTables
    light: Array
    """By `FINE_EMISSIONS` and cell: the photoelectrons expected for each GeV."""
    brightest: Array
    """By distance cell."""
    profile: Array
    """By distance cell and `emission_step`: the light over that at `TYPICAL_STEP`, and its
    logarithm. It is blurred, for a coarse grid of directions."""
    place: Array
    """By cell."""


def tabulate(
    weight: Array,
    mean: Array,
    sigma: Array,
    kind_share: Array,
    noise_share: Array,
    log_light: Array,
) -> ShowerTables:
    fine = log_light
    for axis, matrix in enumerate(light_interpolation()):
        fine = np.moveaxis(np.tensordot(matrix, fine, (1, axis)), 0, axis)
    light = np.exp(fine).astype(np.float32, order="C")
    blur = np.exp(-0.5 * (np.subtract.outer(*2 * [np.arange(len(light))]) / _BLUR_STEPS) ** 2)
    profile = (light.sum(axis=2) / light[TYPICAL_STEP].sum(axis=1)).T @ (blur / blur.sum(axis=0))
    profile = (profile[:, :-1] + profile[:, 1:]) / 2
    return ShowerTables(
        class_tables(weight, mean, sigma, kind_share, noise_share),
        light.reshape(len(FINE_EMISSIONS), -1),
        light.max(axis=(0, 2)),
        np.stack([profile, np.log(profile)], axis=-1).astype(np.float32),
        PLACE_OF_CELL.astype(np.uint8),
    )


def light_interpolation() -> list[Array]:
    """From the nodes of each axis to its fine grid."""
    return [
        interpolation(FINE_EMISSIONS, LIGHT_EMISSIONS),
        interpolation(CELL_DISTANCE_M, LIGHT_DISTANCES_M),
        interpolation(CELL_INCIDENCE, LIGHT_INCIDENCES),
    ]


@inline
def emission_step(cosine: float) -> tuple[int, float]:
    """The row of `ShowerTables.light` below the cosine, and how far it is to the next."""
    place = (f32(cosine) + f32(1)) * f32(0.49999 * EMISSION_STEPS)
    step = int32(place) & (EMISSION_STEPS - 1)  # also a NaN has to give a row
    return unsigned(step), place - f32(step)


@inline
def light_and_rise(light: Array, step: int, beyond: float, cell: int) -> tuple[float, float]:
    """For each GeV; and its derivative by the cosine of emission."""
    below, above = light[step, cell], light[step + unsigned(1), cell]
    return below + beyond * (above - below), (above - below) * f32(0.5 * EMISSION_STEPS)


@inline
def first_class(cosine: float, expected_pe: float) -> int:
    """A hit's class is this, plus its kind times `N_PLACES`, plus its place."""
    group = 0
    for edge in range(len(EMISSION_EDGES)):
        group += CLASS_SHAPE[1] * int(cosine >= EMISSION_EDGES[edge])
    for edge in range(len(EXPECTED_EDGES_PE)):
        group += int(expected_pe >= EXPECTED_EDGES_PE[edge])
    return group * N_KINDS * N_PLACES


class Visibility(NamedTuple):
    odds: float
    """That a PMT sees the light: o."""
    cost: float
    """ln(1 + o), which is −ln of its staying dark."""
    slope: float
    """Of the cost, by ln of the light."""


@inline
def visibility(expected_pe: float) -> Visibility:
    """A shower's light is steady, so the count is Poisson."""
    expected, alive = f32(expected_pe), f32(1 - _DEAD_SHARE)
    unlit, cost = alive * quick_exp(-min(expected, f32(_BLINDING_PE))), alive * expected
    dark = f32(_DEAD_SHARE) + unlit
    faint = Visibility(cost * (f32(1) + f32(0.5) * cost), cost, cost)
    bright = Visibility(f32(1) / dark - f32(1), -quick_log(dark), expected * unlit / dark)
    return faint if expected < f32(_FAINT_PE) else bright
