"""A response model as the look-up tables that kernels use."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import inline
from nemo_reco._support.numerics import gaussian_factor
from nemo_reco.response.classes import (
    CELL_DISTANCE_M,
    CELL_INCIDENCE,
    LIGHT_DISTANCES_M,
    LIGHT_INCIDENCES,
    PLACE_OF_CELL,
    RESIDUAL_CENTRES_NS,
    RESIDUAL_EDGES_NS,
    Kind,
)

N_GAUSSIANS = 5
HEIGHT, MEAN, PRECISION, VARIANCE, WEIGHT = range(5)
"""Rows of `ResponseTables.gaussians`. The weight is divided by √(2π), the height also by σ."""

LEVELS = 96
_LOWEST_LOG_LIGHT, _LOG_LIGHT_STEP = -20.0, 0.25
LEVEL_LIGHT = np.exp(_LOWEST_LOG_LIGHT + _LOG_LIGHT_STEP * np.arange(LEVELS))


class ClassTables(NamedTuple):
    """The fields of `ResponseTables` that go by class of hit."""

    gaussians: Array
    charge_ratio: Array
    peak_ns: Array
    width_ns: Array
    information: Array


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
    light: Array
    """By cell: photoelectrons expected at unit brightness."""
    level: Array
    """By cell: the nearest of `LEVEL_LIGHT`."""
    place: Array
    """By cell: its class of distance and incidence."""


@inline
def mixture_density(gaussians: Array, hit_class: int, residual_ns: float) -> float:
    density = 0.0
    for k in range(N_GAUSSIANS):
        offset = residual_ns - gaussians[hit_class, MEAN, k]
        chi_squared = offset * offset * gaussians[hit_class, PRECISION, k]
        density += gaussians[hit_class, HEIGHT, k] * gaussian_factor(chi_squared)
    return density


@inline
def later_share(gaussians: Array, hit_class: int, residual_ns: float) -> float:
    """Of the mixture, roughly: a sigmoid without an exponential stands in for each Gaussian's."""
    share = 0.0
    for k in range(N_GAUSSIANS):
        z = (residual_ns - gaussians[hit_class, MEAN, k]) * math.sqrt(
            gaussians[hit_class, PRECISION, k]
        )
        z *= 0.8 + 0.25 * z * z
        share += gaussians[hit_class, WEIGHT, k] * (1.0 - z / math.sqrt(1.0 + z * z))
    return share * math.sqrt(0.5 * math.pi)


def tabulate(
    weight: Array,
    mean: Array,
    sigma: Array,
    kind_share: Array,
    noise_share: Array,
    log_light: Array,
) -> ResponseTables:
    fine_log_light = light_by_cell(log_light)
    level = np.round((fine_log_light - _LOWEST_LOG_LIGHT) / _LOG_LIGHT_STEP)
    return ResponseTables(
        *class_tables(weight, mean, sigma, kind_share, noise_share),
        light=np.exp(fine_log_light),
        level=np.clip(level, 0, LEVELS - 1).astype(np.uint8),
        place=PLACE_OF_CELL.astype(np.uint8),
    )


def class_tables(
    weight: Array, mean: Array, sigma: Array, kind_share: Array, noise_share: Array
) -> ClassTables:
    gaussians = gaussian_rows(weight, mean, sigma)
    charge_ratio = _charge_ratio(kind_share, noise_share).ravel()
    return ClassTables(gaussians, charge_ratio, *_shape_summaries(gaussians))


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


def _shape_summaries(gaussians: Array) -> tuple[Array, Array, Array]:
    grid = RESIDUAL_CENTRES_NS
    rows = gaussians.astype(np.float32)[..., None]
    offset = grid.astype(np.float32) - rows[:, MEAN]
    score = offset * rows[:, PRECISION]
    terms = rows[:, HEIGHT] * np.exp(np.maximum(-0.5 * offset * score, -40))
    density, slope = terms.sum(axis=1, dtype=float), (terms * score).sum(axis=1, dtype=float)
    width = 1 / (np.sqrt(2 * np.pi) * density.max(axis=1))
    return grid[density.argmax(axis=1)], width, slope**2 / density @ np.diff(RESIDUAL_EDGES_NS)
