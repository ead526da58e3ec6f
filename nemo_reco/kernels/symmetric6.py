"""Six-vectors and symmetric 6×6 matrices as tuples, which kernels keep in registers.

A matrix is its 21 elements on and above the diagonal, row after row. Elements may be `Lanes`.
"""

import math

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import Lanes, total

Six = tuple[float, ...]
Matrix = tuple[float, ...]

ZEROS: Six = (0.0,) * 6
UPPER = np.triu_indices(6)
"""``full[..., *UPPER]`` is the packed matrix."""
SQUARE = np.zeros((6, 6), int)
"""``packed[..., SQUARE]`` is the full one."""
SQUARE[UPPER] = SQUARE.T[UPPER] = np.arange(21)


@inline
def dot6(a: Six, b: Six) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3] + a[4] * b[4] + a[5] * b[5]


# fmt: off
@inline
def scaled6(a: Six, factor: float) -> Six:
    return (factor * a[0], factor * a[1], factor * a[2],
            factor * a[3], factor * a[4], factor * a[5])


@inline
def moved6(a: Six, step: float, b: Six) -> Six:
    """a + step·b."""
    return (a[0] + step * b[0], a[1] + step * b[1], a[2] + step * b[2],
            a[3] + step * b[3], a[4] + step * b[4], a[5] + step * b[5])


@inline
def totals6(a: tuple[Lanes, ...]) -> Six:
    return total(a[0]), total(a[1]), total(a[2]), total(a[3]), total(a[4]), total(a[5])


@inline
def diagonal(d: Six) -> Matrix:
    return (d[0], 0.0, 0.0, 0.0, 0.0, 0.0,
            d[1], 0.0, 0.0, 0.0, 0.0,
            d[2], 0.0, 0.0, 0.0,
            d[3], 0.0, 0.0,
            d[4], 0.0,
            d[5])


@inline
def times(m: Matrix, v: Six) -> Six:
    return (dot6((m[0], m[1], m[2], m[3], m[4], m[5]), v),
            dot6((m[1], m[6], m[7], m[8], m[9], m[10]), v),
            dot6((m[2], m[7], m[11], m[12], m[13], m[14]), v),
            dot6((m[3], m[8], m[12], m[15], m[16], m[17]), v),
            dot6((m[4], m[9], m[13], m[16], m[18], m[19]), v),
            dot6((m[5], m[10], m[14], m[17], m[19], m[20]), v))


@inline
def plus_outer(m: Matrix, weight: float, v: Six) -> Matrix:
    """m + weight·v·vᵀ."""
    (a, b, c, d, e, f), (p, q, r, s, t, u) = v, scaled6(v, weight)
    return (m[0] + p * a, m[1] + p * b, m[2] + p * c, m[3] + p * d, m[4] + p * e, m[5] + p * f,
            m[6] + q * b, m[7] + q * c, m[8] + q * d, m[9] + q * e, m[10] + q * f,
            m[11] + r * c, m[12] + r * d, m[13] + r * e, m[14] + r * f,
            m[15] + s * d, m[16] + s * e, m[17] + s * f,
            m[18] + t * e, m[19] + t * f,
            m[20] + u * f)


@inline
def blend(p: float, m: Matrix, q: float, n: Matrix) -> Matrix:
    """p·m + q·n."""
    return (moved6(scaled6(m[:6], p), q, n[:6]) + moved6(scaled6(m[6:12], p), q, n[6:12])
            + moved6(scaled6(m[12:18], p), q, n[12:18])
            + moved6(scaled6(m[15:], p), q, n[15:])[3:])


@inline
def totals(m: tuple[Lanes, ...]) -> Matrix:
    return totals6(m[:6]) + totals6(m[6:12]) + totals6(m[12:18]) + totals6(m[15:])[3:]


@compiled
def inverse(m: Matrix) -> Matrix:
    """By Goodnight's sweep operator: each sweep eliminates the first row, and puts it last. All
    NaN unless the matrix is positive definite."""
    for _ in range(6):
        pivot = 1.0 / m[0] if m[0] > 0.0 else math.nan
        n, v = plus_outer(m, -pivot, m[:6]), scaled6(m[:6], pivot)
        m = (n[6], n[7], n[8], n[9], n[10], v[1],
             n[11], n[12], n[13], n[14], v[2],
             n[15], n[16], n[17], v[3],
             n[18], n[19], v[4],
             n[20], v[5],
             -pivot)
    return blend(-1.0, m, 0.0, m)
# fmt: on


@inline
def diagonal_of(m: Matrix) -> Six:
    return m[0], m[6], m[11], m[15], m[18], m[20]


@inline
def load6(a: Array, at: int) -> Six:
    return a[at], a[at + 1], a[at + 2], a[at + 3], a[at + 4], a[at + 5]


@inline
def load_matrix(a: Array, at: int) -> Matrix:
    return load6(a, at) + load6(a, at + 6) + load6(a, at + 12) + load6(a, at + 15)[3:]


@inline
def store(a: Array, at: int, values: tuple[float, ...]) -> None:
    for index in range(len(values)):
        a[at + index] = values[index]
