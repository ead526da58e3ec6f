"""A response model as the look-up tables that kernels use."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import inline
from nemo_reco._support.numerics import f32, gaussian_factor, int32, unsigned
from nemo_reco.response.classes import (
    CELL_DISTANCE_M,
    CELL_INCIDENCE,
    EARLIEST_NS,
    LATEST_NS,
    LIGHT_DISTANCES_M,
    LIGHT_INCIDENCES,
    PLACE_OF_CELL,
    Kind,
)
from nemo_reco.response.network import N_GAUSSIANS, flat_weights

HEIGHT, MEAN, PRECISION, VARIANCE, WEIGHT = range(5)
"""Rows of `ResponseTables.gaussians`. The weight is divided by √(2π), the height also by σ."""

LEVELS = 96
_LOWEST_LOG_LIGHT, _LOG_LIGHT_STEP = -20.0, 0.25
LEVEL_LIGHT = np.exp(_LOWEST_LOG_LIGHT + _LOG_LIGHT_STEP * np.arange(LEVELS))

_NODES_PER_ROOT_NS = 4.0
_NODE_OF_ZERO = math.ceil(_NODES_PER_ROOT_NS * math.sqrt(-EARLIEST_NS))
_ROOTS = np.arange(-_NODE_OF_ZERO, _NODES_PER_ROOT_NS * math.sqrt(LATEST_NS) + 1)
_NODES_NS = _ROOTS * abs(_ROOTS) / _NODES_PER_ROOT_NS**2


class MixtureTables(NamedTuple):
    """What a fit knows of each class of its hits; the fields are as in `ResponseTables`."""

    gaussians: Array
    peak_ns: Array
    width_ns: Array
    information: Array

    @classmethod
    def empty(cls, size: int) -> "MixtureTables":
        return cls(np.empty((size, WEIGHT + 1, N_GAUSSIANS)), *np.empty((3, size)))


class ClassTables(NamedTuple):
    """The fields of `ResponseTables` that go by class of hit."""

    gaussians: Array
    charge_ratio: Array
    peak_ns: Array
    width_ns: Array
    information: Array
    shape: Array


class ResponseTables(NamedTuple):
    gaussians: Array
    """By class, row and component."""
    charge_ratio: Array
    """By class: how much likelier its charge is for the muon's light than for noise."""
    peak_ns: Array
    """By class: the mode of the residuals."""
    width_ns: Array
    """By class: the σ of a Gaussian as high as the peak."""
    information: Array
    """By class: the Fisher information on the arrival time, in 1/ns²."""
    shape: Array
    """By class and node of the residual: the density, and the share that comes later."""
    light: Array
    """By cell: photoelectrons expected at unit brightness."""
    level: Array
    """By cell: the nearest of `LEVEL_LIGHT`."""
    place: Array
    """By cell: its class of distance and incidence."""
    network: Array
    """Its `flat_weights`."""


@inline
def mixture_density(gaussians: Array, hit_class: int, residual_ns: float) -> float:
    density = 0.0
    for k in range(N_GAUSSIANS):
        offset = residual_ns - gaussians[hit_class, MEAN, k]
        chi_squared = offset * offset * gaussians[hit_class, PRECISION, k]
        density += gaussians[hit_class, HEIGHT, k] * gaussian_factor(chi_squared)
    return density


@inline
def looked_up(shape: Array, hit_class: int, residual_ns: float) -> tuple[float, float]:
    """The density and the later share, for a residual in the window. It takes a fifth of the time
    of `mixture_density`, and is good to 2%."""
    root = math.copysign(math.sqrt(abs(f32(residual_ns))), f32(residual_ns))
    place = root * f32(_NODES_PER_ROOT_NS) + f32(_NODE_OF_ZERO)
    row, node = unsigned(hit_class), unsigned(int32(place))
    below, above = shape[row, node, 0], shape[row, node + unsigned(1), 0]
    return below + (place - f32(int32(place))) * (above - below), shape[row, node, 1]


def tabulate(
    weight: Array,
    mean: Array,
    sigma: Array,
    kind_share: Array,
    noise_share: Array,
    log_light: Array,
    network: tuple[Array, ...] | None,
) -> ResponseTables:
    fine_log_light = light_by_cell(log_light)
    level = np.round((fine_log_light - _LOWEST_LOG_LIGHT) / _LOG_LIGHT_STEP)
    return ResponseTables(
        *class_tables(weight, mean, sigma, kind_share, noise_share),
        light=np.exp(fine_log_light),
        level=np.clip(level, 0, LEVELS - 1).astype(np.uint16),
        place=PLACE_OF_CELL.astype(np.uint8),
        network=flat_weights(network),
    )


def class_tables(
    weight: Array, mean: Array, sigma: Array, kind_share: Array, noise_share: Array
) -> ClassTables:
    gaussians = gaussian_rows(weight, mean, sigma)
    charge_ratio = _charge_ratio(kind_share, noise_share).ravel()
    return ClassTables(gaussians, charge_ratio, *shape_summaries(gaussians))


def gaussian_rows(weight: Array, mean: Array, sigma: Array) -> Array:
    """Mixtures of fewer than `N_GAUSSIANS` components are filled up with weightless ones."""
    weight, mean, sigma = (values.reshape(-1, values.shape[-1]) for values in (weight, mean, sigma))
    missing = [(0, 0), (0, N_GAUSSIANS - weight.shape[1])]
    mean, sigma = np.pad(mean, missing, "edge"), np.pad(sigma, missing, "edge")
    weight = np.pad(weight, missing) / np.sqrt(2 * np.pi)
    return np.stack([weight / sigma, mean, sigma**-2, sigma**2, weight], axis=1)


def light_by_cell(log_light: Array) -> Array:
    by_distance, by_incidence = light_interpolation()
    return (by_distance @ log_light @ by_incidence.T).ravel()


def light_interpolation() -> tuple[Array, Array]:
    """The matrices that interpolate linearly from the light table's nodes to the cells."""
    by_distance = interpolation(CELL_DISTANCE_M, LIGHT_DISTANCES_M)
    return by_distance, interpolation(CELL_INCIDENCE, LIGHT_INCIDENCES)


def interpolation(points: Array, nodes: Array) -> Array:
    return np.stack([np.interp(points, nodes, unit) for unit in np.eye(len(nodes))], axis=1)


def _charge_ratio(kind_share: Array, noise_share: Array) -> Array:
    """Single photoelectrons are pooled: the hits of a coincidence already count one by one, and
    to favour each for the other's presence would count the coincidence twice."""
    charge_ratio = kind_share / noise_share[:, None, None]
    singles = slice(Kind.DOUBLE)
    pooled = kind_share[:, :, singles].sum(axis=2, keepdims=True) / noise_share[singles].sum()
    charge_ratio[:, :, singles] = pooled
    return charge_ratio


def shape_summaries(gaussians: Array) -> tuple[Array, Array, Array, Array]:
    """The last four fields of `ClassTables`."""
    grid, steps = _NODES_NS.astype(np.float32), np.gradient(_NODES_NS)
    density, slope = np.zeros((2, len(gaussians), len(grid)), np.float32)
    for rows in gaussians.astype(np.float32).T[..., None]:
        offset = grid - rows[MEAN]
        score = offset * rows[PRECISION]
        term = rows[HEIGHT] * np.exp(np.maximum(-0.5 * offset * score, -40))
        density += term
        slope += term * score
    shares = (density[:, :-1] + density[:, 1:]) * np.diff(grid) / 2
    later = 1 - np.cumsum(shares, axis=1) + shares / 2  # midway to the next node
    shape = np.stack([density, np.pad(later.clip(0), [(0, 0), (0, 1)])], axis=-1)
    width = 1 / (np.sqrt(2 * np.pi) * density.max(axis=1).astype(float))
    information = (slope * (slope / density) * steps).sum(axis=1)
    return _NODES_NS[density.argmax(axis=1)], width, information, shape
