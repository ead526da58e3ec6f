"""A response model as the look-up tables that kernels use: one record, for both sources."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import inline
from nemo_reco.kernels.lanes import LANES, Block, Lanes, floor, sqrt, take, take_runs, where
from nemo_reco.kernels.numerics import GAUSSIAN_HEIGHT, clip
from nemo_reco.kernels.quantities import quantities
from nemo_reco.response import classes, shower_light
from nemo_reco.response.classes import (
    CELL_DISTANCE_M,
    CELL_INCIDENCE,
    DISTANCE_CELLS,
    EARLIEST_NS,
    LATEST_NS,
    LIGHT_DISTANCES_M,
    LIGHT_INCIDENCES,
    N_CELLS,
    Kind,
)
from nemo_reco.response.network import N_GAUSSIANS, WEIGHTS_SHAPE, kernel_weights
from nemo_reco.response.shower_light import EMISSION_STEPS, FINE_EMISSIONS, TYPICAL_STEP

LINE, POINT = range(2)
"""The two sources of light: a muon, and a shower."""


@quantities
class Pdf:
    """What is known of the residuals of a class of hit."""

    WEIGHT = 0  # this and the next two are for each of the Gaussians
    MEAN = N_GAUSSIANS
    VARIANCE = 2 * N_GAUSSIANS
    PEAK = 3 * N_GAUSSIANS  # the mode
    WIDTH = PEAK + 1  # the σ of a Gaussian as high
    INFORMATION = PEAK + 2  # Fisher's, on the arrival time, in 1/ns²
    SIGNAL = PEAK + 3  # how much likelier its charge is for the source's light than for noise
    N_QUANTITIES = PEAK + 4


_NODES_PER_ROOT_NS = 4.0  # of the residuals at which densities are tabulated
_NODE_OF_ZERO = math.ceil(_NODES_PER_ROOT_NS * math.sqrt(-EARLIEST_NS))
_ROOTS = np.arange(-_NODE_OF_ZERO, _NODES_PER_ROOT_NS * math.sqrt(LATEST_NS) + 1)
_NODES_NS = _ROOTS * abs(_ROOTS) / _NODES_PER_ROOT_NS**2
_N_NODES = len(_NODES_NS)
_N_CLASSES = classes.N_CLASSES + shower_light.N_CLASSES
_BLUR_STEPS = 2.5  # the σ of the blur of `log_profile`, in steps of emission

_TABLES = np.dtype(
    [
        # By class, a line's and then a point's: its mixture; and at each node of the residual,
        # the density and the share that comes later.
        ("mixtures", "f4", _N_CLASSES * Pdf.N_QUANTITIES),
        ("shapes", "f4", _N_CLASSES * _N_NODES * 2),
        # The photoelectrons expected: by cell at unit brightness, and by emission and cell for
        # each GeV.
        ("line_light", "f4", N_CELLS),
        ("point_light", "f4", len(FINE_EMISSIONS) * N_CELLS),
        # By source: the most at each step of distance or beyond, and each cell's class.
        ("brightest", "f4", (2, DISTANCE_CELLS)),
        ("place", "f4", (2, N_CELLS)),
        # By steps of distance and emission: ln of a shower's light over that at `TYPICAL_STEP`,
        # blurred for a coarse grid of directions.
        ("log_profile", "f4", DISTANCE_CELLS * EMISSION_STEPS),
        ("network", "f4", WEIGHTS_SHAPE),
        ("has_network", "?"),
    ],
    align=True,
)


class SourceResponse(NamedTuple):
    mixtures: tuple[Array, Array, Array]
    kind_share: Array
    log_light: Array


@inline
def density_and_later(
    response: Record, hit_class: Lanes, residual_ns: Lanes
) -> tuple[Lanes, Lanes]:
    """The density of a residual, good to 2%, and the share of residuals that are larger."""
    residual_ns = clip(residual_ns, EARLIEST_NS, LATEST_NS)
    root = sqrt(abs(residual_ns))
    place = where(residual_ns < 0.0, -root, root) * _NODES_PER_ROOT_NS + _NODE_OF_ZERO
    at = 2.0 * (hit_class * _N_NODES + floor(place))
    below, above = take(response.shapes, at), take(response.shapes, at + 2.0)
    return below + (place - floor(place)) * (above - below), take(response.shapes, at + 1.0)


@inline
def of_class(mixtures: Array, hit_class: Lanes, quantity: int) -> Lanes:
    return take(mixtures, hit_class * Pdf.N_QUANTITIES + quantity)


@inline
def copy_mixtures(mixtures: Array, hit_class: Lanes, table: Array, rows: Block) -> None:
    """The classes' Gaussians and their `PEAK`, to the first quantities of a table."""
    for first in range(0, Pdf.PEAK + 1, LANES):  # sixteen, which fills any lanes
        runs = take_runs(mixtures, hit_class * Pdf.N_QUANTITIES + first)
        for step in range(LANES):
            table[first + step, rows] = runs[step]


def tabulate(
    line: SourceResponse,
    point: SourceResponse,
    noise_share: Array,
    network: tuple[Array, ...] | None,
) -> Record:
    tables = np.zeros(1, (np.record, _TABLES))[0]
    parts = [_class_tables(source, noise_share) for source in (line, point)]
    tables.mixtures[:], tables.shapes[:] = (
        np.concatenate(columns, axis=None) for columns in zip(*parts, strict=True)
    )
    line_light, point_light = (np.exp(on_fine_grid(source.log_light)) for source in (line, point))
    tables.line_light[:], tables.point_light[:] = line_light.ravel(), point_light.ravel()
    brightest = np.array([line_light[:, -1], point_light.max(axis=(0, 2))])
    tables.brightest[:] = np.maximum.accumulate(brightest[:, ::-1], axis=1)[:, ::-1]
    tables.place[:] = classes.PLACE_OF_CELL, classes.N_CLASSES + shower_light.PLACE_OF_CELL
    tables.log_profile[:] = np.log(_blurred_profile(point_light)).ravel()
    if network is not None:
        tables.network[:], tables.has_network = kernel_weights(network), True
    return tables


def on_fine_grid(nodes: Array) -> Array:
    """A light table by cell and, if it is a shower's, by `FINE_EMISSIONS`."""
    for axis, matrix in enumerate(light_interpolation()[-nodes.ndim :]):
        nodes = np.moveaxis(np.tensordot(matrix, nodes, (1, axis)), 0, axis)
    return nodes


def light_interpolation() -> list[Array]:
    """The matrices that interpolate linearly in emission, in distance and in incidence."""
    return [
        np.stack([np.interp(points, nodes, unit) for unit in np.eye(len(nodes))], axis=1)
        for points, nodes in [
            (FINE_EMISSIONS, shower_light.LIGHT_EMISSIONS),
            (CELL_DISTANCE_M, LIGHT_DISTANCES_M),
            (CELL_INCIDENCE, LIGHT_INCIDENCES),
        ]
    ]


def _blurred_profile(light: Array) -> Array:
    blur = np.exp(-0.5 * (np.subtract.outer(*2 * [np.arange(len(light))]) / _BLUR_STEPS) ** 2)
    profile = (light.sum(axis=2) / light[TYPICAL_STEP].sum(axis=1)).T @ (blur / blur.sum(axis=0))
    return np.asarray((profile[:, :-1] + profile[:, 1:]) / 2)


def _class_tables(source: SourceResponse, noise_share: Array) -> tuple[Array, Array]:
    """Mixtures of fewer than `N_GAUSSIANS` components are filled up with weightless ones."""
    weight, mean, sigma = (values.reshape(-1, values.shape[-1]) for values in source.mixtures)
    missing = [(0, 0), (0, N_GAUSSIANS - weight.shape[1])]
    weight = np.pad(weight, missing)
    mean, sigma = np.pad(mean, missing, "edge"), np.pad(sigma, missing, "edge")
    *summaries, shapes = shape_summaries(weight, mean, sigma)
    charge_ratio = _charge_ratio(source.kind_share, noise_share).ravel()
    return np.column_stack([weight, mean, sigma**2, *summaries, charge_ratio]), shapes


def _charge_ratio(kind_share: Array, noise_share: Array) -> Array:
    """Single photoelectrons are pooled: the hits of a coincidence already count one by one, and
    to favour each for the other's presence would count the coincidence twice."""
    charge_ratio = kind_share / noise_share[:, None, None]
    singles = slice(Kind.DOUBLE)
    pooled = kind_share[:, :, singles].sum(axis=2, keepdims=True) / noise_share[singles].sum()
    charge_ratio[:, :, singles] = pooled
    return charge_ratio


def shape_summaries(weight: Array, mean: Array, sigma: Array) -> tuple[Array, Array, Array, Array]:
    """Of each mixture: its peak, width and information, and its shape at the nodes."""
    grid, steps = _NODES_NS.astype(np.float32), np.gradient(_NODES_NS)
    density, slope = np.zeros((2, len(weight), len(grid)), np.float32)
    gaussians = np.array([GAUSSIAN_HEIGHT * weight / sigma, mean, sigma**-2.0], np.float32)
    for height, centre, precision in gaussians.transpose(2, 0, 1)[..., None]:
        score = (grid - centre) * precision
        term = height * np.exp(np.maximum(-0.5 * (grid - centre) * score, -30))
        density += term
        slope += term * score
    shares = (density[:, :-1] + density[:, 1:]) * np.diff(grid) / 2
    later = 1 - np.cumsum(shares, axis=1) + shares / 2  # midway to the next node
    shape = np.stack([density, np.pad(later.clip(0), [(0, 0), (0, 1)])], axis=-1)
    width = GAUSSIAN_HEIGHT / density.max(axis=1).astype(float)
    information = (slope * (slope / density) * steps).sum(axis=1)
    return _NODES_NS[density.argmax(axis=1)], width, information, shape
