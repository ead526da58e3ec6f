"""The errors that the hits of a string share, as further parameters of one fit.

A hit measures the delay τ = H·x + G·u. Here x is the state, and u holds the time offset and the two
leans of the hit's string. Given x the strings are independent, so the joint Gaussian is kept as

    x ~ N(x̂, C),    and a *link*  u | x ~ N(a + B·x, D)  for each string,

and a hit updates only x and its own link. That equals a Kalman filter on all the parameters at
once, and x̂ and C are at every step those with the offsets marginalised. A module's own offset only
widens its hits.
"""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.symmetric6 import (
    ZEROS,
    Matrix,
    Six,
    diagonal,
    dot6,
    load6,
    moved6,
    plus_outer,
    store,
)
from nemo_reco.kernels.vectors import Vector, combined, dot, moved, row, set_row
from nemo_reco.reconstruction.fit.weights import gradient_at
from nemo_reco.reconstruction.measurements.table import Measured, Task


class Delay(NamedTuple):
    """What a link says of one of its hits: τ | x ~ N(mean + slope·x, variance)."""

    mean: float
    slope: Six
    variance: float
    cross_covariance: Vector
    """D·Gᵀ."""


@inline
def has_offsets(variance: Vector) -> bool:
    return variance[0] + variance[1] > 0.0


@compiled
def reset_links(links: Array, variance: Vector) -> None:
    """To the prior, with these variances of a string's time (ns²) and leans (m²)."""
    for link in links:
        for k in range(3):
            store(link.slope[k], 0, ZEROS)
            set_row(link.covariance, k, (0.0, 0.0, 0.0))
            link.mean[k], link.covariance[k, k] = 0.0, variance[k]


@inline
def delay_of(link: Record, hits: Array, hit: int) -> Delay:
    lever = 1.0, np.float64(hits[Measured.LEVER_X, hit]), np.float64(hits[Measured.LEVER_Y, hit])
    slope = moved6(load6(link.slope[0], 0), 1.0, gradient_at(hits, hit))
    for k in (1, 2):
        slope = moved6(slope, lever[k], load6(link.slope[k], 0))
    cross = combined(
        lever, row(link.covariance, 0), row(link.covariance, 1), row(link.covariance, 2)
    )
    mean = dot(lever, (link.mean[0], link.mean[1], link.mean[2]))
    return Delay(mean, slope, dot(lever, cross), cross)


@inline
def update_link(
    link: Record, delay: Delay, precision: float, weighted: float
) -> tuple[float, float]:
    """With a measurement of τ that has this precision, and this value times it. Return the same
    two for slope·x, which is what the measurement says of the state."""
    shrink = 1.0 / (1.0 + precision * delay.variance)
    precision, weighted = shrink * precision, shrink * (weighted - precision * delay.mean)
    for k in range(3):
        cross = delay.cross_covariance[k]
        link.mean[k] += cross * weighted
        store(link.slope[k], 0, moved6(load6(link.slope[k], 0), -cross * precision, delay.slope))
        set_row(
            link.covariance,
            k,
            moved(row(link.covariance, k), -cross * precision, delay.cross_covariance),
        )
    return precision, weighted


@inline
def take_in(task: Task, hit: int, quantity: int) -> tuple[float, float, Six]:
    """Update a hit's link, with this of its precisions. Return as `update_link`, and the slope."""
    hits = task.hits
    link, of_hit = task.links[int(hits[Measured.LINK, hit])], 1.0 * hits[quantity, hit]
    delay = delay_of(link, hits, hit)
    precision, weighted = update_link(
        link, delay, of_hit, hits[Measured.PULL, hit] + of_hit * hits[Measured.DELAY, hit]
    )
    return precision, weighted, delay.slope


@compiled
def marginal_information(
    task: Task, quantity: int, variance: Vector, score: Six
) -> tuple[Matrix, Six]:
    """As `summed_information`, with the offsets marginalised; and what becomes of the score. The
    links are left as functions of the state's step."""
    hits, information = task.hits, diagonal(ZEROS)
    reset_links(task.links, variance)
    for hit in range(task.setup.count):
        precision, weighted, slope = take_in(task, hit, quantity)
        information = plus_outer(information, precision, slope)
        score = moved6(
            moved6(score, weighted, slope), -hits[Measured.PULL, hit], gradient_at(hits, hit)
        )
    return information, score


@compiled
def follow_links(task: Task, step: Six) -> None:
    """Give each hit the delay that its link has after this step of the state. Its gradient, its
    pull and its cavity's variance become those with the offsets following the state."""
    hits = task.hits
    for hit in range(task.setup.count):
        delay = delay_of(task.links[int(hits[Measured.LINK, hit])], hits, hit)
        hits[Measured.PULL, hit] -= hits[Measured.PRECISION, hit] * (
            delay.mean - hits[Measured.DELAY, hit]
        )
        hits[Measured.DELAY, hit] = delay.mean + dot6(
            moved6(delay.slope, -1.0, gradient_at(hits, hit)), step
        )
        hits[Measured.CAVITY, hit] = delay.variance
        for index in range(6):
            hits[Measured.GRADIENT + index, hit] = delay.slope[index]
