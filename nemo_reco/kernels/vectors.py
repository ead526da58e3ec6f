"""Three-vectors as tuples, which kernels keep in registers."""

import math

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import inline
from nemo_reco.kernels.lanes import Block

Vector = tuple[float, float, float]


@inline
def row(table: Array, index: int) -> Vector:
    return float(table[index, 0]), float(table[index, 1]), float(table[index, 2])


@inline
def vector_at(table: Array, quantity: int, rows: Block) -> Vector:
    """Of a table by quantity and row."""
    return table[quantity, rows], table[quantity + 1, rows], table[quantity + 2, rows]


@inline
def set_row(table: Array, index: int, a: Vector) -> None:
    table[index, 0], table[index, 1], table[index, 2] = a


@inline
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def scaled(a: Vector, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@inline
def moved(a: Vector, step: float, direction: Vector) -> Vector:
    """a + step·direction."""
    return a[0] + step * direction[0], a[1] + step * direction[1], a[2] + step * direction[2]


@inline
def combined(weights: Vector, a: Vector, b: Vector, c: Vector) -> Vector:
    """The vector whose components along a, b and c are `weights`."""
    return moved(moved(scaled(a, weights[0]), weights[1], b), weights[2], c)


@inline
def length(a: Vector) -> float:
    return math.sqrt(dot(a, a))


@inline
def unit(a: Vector) -> Vector:
    return scaled(a, 1.0 / max(length(a), 1e-30))


@inline
def perpendiculars(direction: Vector) -> tuple[Vector, Vector]:
    """The unit vectors along which the polar angle and the azimuth of `direction` grow."""
    x, y, z = direction
    flat = math.sqrt(x * x + y * y)
    cos, sin = (x / flat, y / flat) if flat > 0.0 else (1.0, 0.0)
    return (z * cos, z * sin, -flat), (-sin, cos, 0.0)


@inline
def deflected(direction: Vector, cos_angle: float, azimuth: float) -> Vector:
    first, second = perpendiculars(direction)
    sin_angle = math.sqrt(max(1.0 - cos_angle * cos_angle, 0.0))
    weights = sin_angle * math.cos(azimuth), sin_angle * math.sin(azimuth), cos_angle
    return combined(weights, first, second, direction)


def even_directions(count: int) -> Array:
    """Unit vectors spread evenly over the sphere on a Fibonacci spiral; shape (count, 3)."""
    z = 1 - (2 * np.arange(count) + 1) / count
    azimuth = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    flat = np.sqrt(1 - z * z)
    return np.stack([flat * np.cos(azimuth), flat * np.sin(azimuth), z], axis=1)
