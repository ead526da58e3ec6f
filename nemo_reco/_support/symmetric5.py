"""Five-vectors and symmetric 5×5 matrices as tuples, which kernels keep in registers.

A matrix is its 15 elements on and above the diagonal, row after row.
"""

import math

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline

Five = tuple[float, float, float, float, float]
Matrix = tuple[float, ...]

ZERO_VECTOR: Five = (0.0, 0.0, 0.0, 0.0, 0.0)
ZERO_MATRIX: Matrix = (0.0,) * 15
SQUARE = np.array(
    [[0, 1, 2, 3, 4], [1, 5, 6, 7, 8], [2, 6, 9, 10, 11], [3, 7, 10, 12, 13], [4, 8, 11, 13, 14]]
)
"""``packed[..., SQUARE]`` is the full matrix."""
UPPER = np.triu_indices(5)
"""``full[..., *UPPER]`` is the packed one."""


@inline
def dot5(a: Five, b: Five) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3] + a[4] * b[4]


@inline
def moved5(a: Five, step: float, b: Five) -> Five:
    """a + step·b."""
    return (
        a[0] + step * b[0],
        a[1] + step * b[1],
        a[2] + step * b[2],
        a[3] + step * b[3],
        a[4] + step * b[4],
    )


# fmt: off
@inline
def diagonal(d: Five) -> Matrix:
    return (d[0], 0.0, 0.0, 0.0, 0.0,
            d[1], 0.0, 0.0, 0.0,
            d[2], 0.0, 0.0,
            d[3], 0.0,
            d[4])


@inline
def times(m: Matrix, v: Five) -> Five:
    return (dot5((m[0], m[1], m[2], m[3], m[4]), v),
            dot5((m[1], m[5], m[6], m[7], m[8]), v),
            dot5((m[2], m[6], m[9], m[10], m[11]), v),
            dot5((m[3], m[7], m[10], m[12], m[13]), v),
            dot5((m[4], m[8], m[11], m[13], m[14]), v))


@inline
def plus_outer(m: Matrix, weight: float, v: Five) -> Matrix:
    """m + weight·v·vᵀ."""
    a, b, c, d, e = v
    wa, wb, wc, wd, we = weight * a, weight * b, weight * c, weight * d, weight * e
    return (m[0] + wa * a, m[1] + wa * b, m[2] + wa * c, m[3] + wa * d, m[4] + wa * e,
            m[5] + wb * b, m[6] + wb * c, m[7] + wb * d, m[8] + wb * e,
            m[9] + wc * c, m[10] + wc * d, m[11] + wc * e,
            m[12] + wd * d, m[13] + wd * e,
            m[14] + we * e)


@inline
def blend(p: float, m: Matrix, q: float, n: Matrix) -> Matrix:
    """p·m + q·n."""
    return (p * m[0] + q * n[0], p * m[1] + q * n[1], p * m[2] + q * n[2],
            p * m[3] + q * n[3], p * m[4] + q * n[4], p * m[5] + q * n[5],
            p * m[6] + q * n[6], p * m[7] + q * n[7], p * m[8] + q * n[8],
            p * m[9] + q * n[9], p * m[10] + q * n[10], p * m[11] + q * n[11],
            p * m[12] + q * n[12], p * m[13] + q * n[13], p * m[14] + q * n[14])


@inline
def load_matrix(a: Array, at: int) -> Matrix:
    return (a[at], a[at + 1], a[at + 2], a[at + 3], a[at + 4],
            a[at + 5], a[at + 6], a[at + 7], a[at + 8], a[at + 9],
            a[at + 10], a[at + 11], a[at + 12], a[at + 13], a[at + 14])
# fmt: on


@inline
def diagonal_of(m: Matrix) -> Five:
    return m[0], m[5], m[9], m[12], m[14]


@inline
def load_vector(a: Array, at: int) -> Five:
    return a[at], a[at + 1], a[at + 2], a[at + 3], a[at + 4]


@inline
def store(a: Array, at: int, values: tuple[float, ...]) -> None:
    for index in range(len(values)):
        a[at + index] = values[index]


@compiled
def inverse(m: Matrix) -> Matrix:
    """By the factorisation L·D·Lᵀ. All NaN unless the matrix is positive definite."""
    r0 = 1.0 / m[0]
    l10, l20, l30, l40 = m[1] * r0, m[2] * r0, m[3] * r0, m[4] * r0
    a21, a31, a41 = m[6] - l10 * m[2], m[7] - l10 * m[3], m[8] - l10 * m[4]
    r1 = 1.0 / (m[5] - l10 * m[1])
    l21, l31, l41 = a21 * r1, a31 * r1, a41 * r1
    a32, a42 = m[10] - l20 * m[3] - l21 * a31, m[11] - l20 * m[4] - l21 * a41
    r2 = 1.0 / (m[9] - l20 * m[2] - l21 * a21)
    l32, l42 = a32 * r2, a42 * r2
    a43 = m[13] - l30 * m[4] - l31 * a41 - l32 * a42
    r3 = 1.0 / (m[12] - l30 * m[3] - l31 * a31 - l32 * a32)
    l43 = a43 * r3
    r4 = 1.0 / (m[14] - l40 * m[4] - l41 * a41 - l42 * a42 - l43 * a43)
    if not (r0 > 0.0 and r1 > 0.0 and r2 > 0.0 and r3 > 0.0 and r4 > 0.0):
        return blend(math.nan, m, 0.0, m)
    # The inverse is the sum over the rows v of L⁻¹ of v·vᵀ/d.
    v20, v31, v42 = l21 * l10 - l20, l32 * l21 - l31, l43 * l32 - l42
    v30, v41 = -l30 - l10 * v31 + l20 * l32, -l41 - l21 * v42 + l31 * l43
    v40 = -l40 - l10 * v41 - l20 * v42 + l30 * l43
    result = plus_outer(diagonal((r0, 0.0, 0.0, 0.0, 0.0)), r1, (-l10, 1.0, 0.0, 0.0, 0.0))
    result = plus_outer(result, r2, (v20, -l21, 1.0, 0.0, 0.0))
    result = plus_outer(result, r3, (v30, v31, -l32, 1.0, 0.0))
    return plus_outer(result, r4, (v40, v41, v42, -l43, 1.0))
