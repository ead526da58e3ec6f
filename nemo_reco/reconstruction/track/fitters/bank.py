"""The state components of `gsf`, stored for the vector unit.

The bank is one flat array that holds one quantity after another, each for all components (lanes).
A loop over lanes then reads neighbouring numbers, and compiles to vector instructions.
"""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import inline
from nemo_reco._support.numerics import unsigned
from nemo_reco._support.symmetric5 import ZERO_VECTOR, Five, Matrix
from nemo_reco.reconstruction.settings import MAX_GSF_COMPONENTS
from nemo_reco.reconstruction.track.fitters.equations import Component, Prediction
from nemo_reco.response.density_terms import DensityTerms

_LANES = MAX_GSF_COMPONENTS
COMPONENT_WEIGHT, _STATE, _COVARIANCE, _INNOVATION, _VARIANCE, _CROSS_COVARIANCE = (
    0,
    1,
    6,
    21,
    22,
    23,
)
PROMPT, LATE, MERGE_COST, _END = 28, 31, 34, 35
"""Where each quantity starts: a component, its prediction, and the weights of its children."""


def empty_bank() -> Array:
    return np.zeros(_END * _LANES)


@inline
def start_bank(bank: Array, prior: Matrix) -> None:
    for lane in range(_LANES):
        set_component(bank, lane, Component(1.0 if lane == 0 else 0.0, ZERO_VECTOR, prior))


@inline
def cell(quantity: int, lane: int) -> int:
    return unsigned(quantity * _LANES + lane)


@inline
def get_component(bank: Array, lane: int) -> Component:
    covariance = (
        _get_five(bank, _COVARIANCE, lane)
        + _get_five(bank, _COVARIANCE + 5, lane)
        + _get_five(bank, _COVARIANCE + 10, lane)
    )
    return Component(bank[cell(COMPONENT_WEIGHT, lane)], _get_five(bank, _STATE, lane), covariance)


@inline
def set_component(bank: Array, lane: int, component: Component) -> None:
    bank[cell(COMPONENT_WEIGHT, lane)] = component.weight
    _set_five(bank, _STATE, lane, component.state)
    _set_five(bank, _COVARIANCE, lane, component.covariance[:5])
    _set_five(bank, _COVARIANCE + 5, lane, component.covariance[5:10])
    _set_five(bank, _COVARIANCE + 10, lane, component.covariance[10:])


@inline
def get_prediction(bank: Array, lane: int) -> Prediction:
    innovation, variance = bank[cell(_INNOVATION, lane)], bank[cell(_VARIANCE, lane)]
    return Prediction(innovation, variance, _get_five(bank, _CROSS_COVARIANCE, lane))


@inline
def set_prediction(bank: Array, lane: int, prediction: Prediction) -> None:
    bank[cell(_INNOVATION, lane)] = prediction.innovation
    bank[cell(_VARIANCE, lane)] = prediction.variance
    _set_five(bank, _CROSS_COVARIANCE, lane, prediction.cross_covariance)


@inline
def get_children(bank: Array, group: int, lane: int) -> DensityTerms:
    """The summed weights of the `PROMPT` or the `LATE` children."""
    at = cell(group, lane), cell(group + 1, lane), cell(group + 2, lane)
    return DensityTerms(bank[at[0]], bank[at[1]], bank[at[2]])


@inline
def set_children(bank: Array, group: int, lane: int, terms: DensityTerms) -> None:
    bank[cell(group, lane)], bank[cell(group + 1, lane)], bank[cell(group + 2, lane)] = terms


@inline
def _get_five(bank: Array, first: int, lane: int) -> Five:
    a, b, c, d, e = _five_cells(first, lane)
    return bank[a], bank[b], bank[c], bank[d], bank[e]


@inline
def _set_five(bank: Array, first: int, lane: int, values: tuple[float, ...]) -> None:
    a, b, c, d, e = _five_cells(first, lane)
    bank[a], bank[b], bank[c], bank[d], bank[e] = values


@inline
def _five_cells(first: int, lane: int) -> tuple[int, int, int, int, int]:
    a, b, c = cell(first, lane), cell(first + 1, lane), cell(first + 2, lane)
    return a, b, c, cell(first + 3, lane), cell(first + 4, lane)
