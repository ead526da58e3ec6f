"""Lanes, and the tools that are written in them, as kernels run them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nemo_reco.kernels.jit import lean_kernel
from nemo_reco.kernels.lanes import (
    LANES,
    any_of,
    block,
    count_of,
    floor,
    in_all_lanes,
    maximum,
    minimum,
    new_table,
    packed,
    power_of_two,
    rough_log2,
    row_numbers,
    sqrt,
    take,
    take_runs,
    total,
    where,
)
from nemo_reco.kernels.numerics import (
    clip,
    copy_rows,
    count_below,
    gaussian_factor,
    is_number,
    list_marked,
    quick_exp,
    quick_log,
)

COUNT = 50 * LANES
IN_NUMPY = {
    "sum": lambda a, b: a + b,
    "difference": lambda a, b: a - b,
    "product": lambda a, b: a * b,
    "quotient": lambda a, b: a / b,
    "with numbers": lambda a, b: (2 - a) * 0.5 + 3.0 / b,
    "in place": lambda a, b: (a + b) * b - 1,
    "negative": lambda a, b: -a,
    "root of the absolute": lambda a, b: np.sqrt(abs(a)),
    "floor": lambda a, b: np.floor(a),
    "minimum": np.minimum,
    "maximum": np.maximum,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "and": lambda a, b: (a > 0) & (b > 0),
    "or": lambda a, b: (a > 0) | (b > 0),
    "where": lambda a, b: np.where(a > 1, b, 7),
    "power of two": lambda a, b: 2 ** np.floor(a),
    "row numbers": lambda a, b: np.arange(COUNT),
    "take": lambda a, b: a[::-1],
    "total": lambda a, b: abs(a).reshape(-1, LANES).sum(axis=1).repeat(LANES),
    "any": lambda a, b: (a > 7).reshape(-1, LANES).any(axis=1).repeat(LANES),
    "block at any row": lambda a, b: np.append(a[3:], [0, 0, 0]),
    "count": lambda a, b: (a > 0).reshape(-1, LANES).sum(axis=1).repeat(LANES),
    "packed": lambda a, b: np.concatenate(
        [
            np.append(x[y > 0], 0 * x[y <= 0])
            for x, y in zip(*np.reshape([a, b], (2, -1, LANES)), strict=True)
        ]
    ),
    "third of a run": lambda a, b: a[np.arange(COUNT) // 2 + 2],
    "last of a run": lambda a, b: a[np.arange(COUNT) // 2 + LANES - 1],
}
CLIPPED, IS_NUMBER, EXP, LOG, ROUGH_LOG2, GAUSSIAN = range(len(IN_NUMPY), len(IN_NUMPY) + 6)


@lean_kernel
def _operate(inputs, out):
    for first in range(0, COUNT, LANES):
        rows = block(first)
        a, b = inputs[0, rows], inputs[1][rows]
        out[0, rows], out[1, rows], out[2, rows], out[3, rows] = a + b, a - b, a * b, a / b
        out[4, rows] = (2 - a) * 0.5 + 3.0 / b
        own = a
        own += b
        own *= b
        own -= 1
        out[5, rows], out[6, rows], out[7, rows], out[8, rows] = own, -a, sqrt(abs(a)), floor(a)
        out[9, rows], out[10, rows] = minimum(a, b), maximum(a, b)
        out[11, rows], out[12, rows], out[13, rows], out[14, rows] = a < b, a <= b, a > b, a >= b
        out[15, rows], out[16, rows] = (a > 0) & (b > 0), (a > 0) | (b > 0)
        out[17, rows], out[18, rows] = where(a > 1, b, 7), power_of_two(floor(a))
        out[19, rows] = row_numbers(rows)
        out[20, rows] = take(inputs[0], COUNT - 1 - row_numbers(rows))
        out[21, rows], out[22, rows] = in_all_lanes(total(abs(a))), any_of(a > 7)
        out[23, rows] = inputs[0, block(first + 3)]
        out[24, rows], out[25, rows] = in_all_lanes(count_of(a > 0)), packed(a, b > 0)
        runs = take_runs(inputs[0], floor(row_numbers(rows) / 2))
        out[26, rows], out[27, rows] = runs[2], runs[LANES - 1]
        out[CLIPPED, rows], out[IS_NUMBER, rows] = clip(a, -1.0, 2.0), is_number(inputs[0, first])
        out[EXP, rows], out[LOG, rows] = quick_exp(a), quick_log(a)
        out[ROUGH_LOG2, rows], out[GAUSSIAN, rows] = rough_log2(a), gaussian_factor(a)


def operated(a, b=1.0):
    inputs, out = new_table(2, COUNT), new_table(GAUSSIAN + 1, COUNT)
    inputs[0, :COUNT], inputs[1, :COUNT] = a, b
    _operate(inputs, out)
    return out[:, :COUNT]


@pytest.mark.parametrize(("row", "name"), list(enumerate(IN_NUMPY)))
def test_an_operation_on_lanes_gives_what_numpy_does(row, name):
    a, b = np.random.default_rng(0).normal(0, 5, (2, COUNT)).astype("f4")
    a[::7] = b[::7]
    np.testing.assert_allclose(operated(a, b)[row], IN_NUMPY[name](a, b), rtol=1e-6, atol=1e-6)


def test_whatever_is_clipped_is_within_its_limits():
    values = np.repeat([np.nan, np.inf, -np.inf, 0.5, 1e30], COUNT // 5)
    out = operated(values)
    np.testing.assert_array_equal(out[CLIPPED], np.repeat([-1, 2, -1, 0.5, 2], COUNT // 5))
    np.testing.assert_array_equal(out[IS_NUMBER], np.isfinite(values))


def test_single_precision_logarithms():
    power = np.linspace(-60, 60, COUNT, dtype="f4").astype(float)
    np.testing.assert_allclose(operated(power)[EXP], np.exp(power), rtol=2e-5)
    out = operated(np.exp(power))
    np.testing.assert_allclose(out[LOG], power, rtol=0, atol=2e-5)
    np.testing.assert_allclose(out[ROUGH_LOG2] * np.log(2), power, rtol=0, atol=0.06)
    whole = np.arange(COUNT) % 100 - 50
    np.testing.assert_array_equal(operated(2.0**whole)[ROUGH_LOG2], whole)


def test_the_quick_gaussian_is_good_to_three_sigma_and_then_levels_off():
    squared = np.linspace(0, 3, COUNT) ** 2
    np.testing.assert_allclose(operated(squared)[GAUSSIAN], np.exp(-squared / 2), rtol=1e-4)
    far = operated(np.geomspace(100, 1e30, COUNT))[GAUSSIAN]
    assert 1e-16 < far.min() == far.max() < 1e-14


@lean_kernel
def _keep_marked(marks, count, rows, source, target):
    n_listed = list_marked(marks, count, rows)
    copy_rows(source, rows, n_listed, target)
    return n_listed


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize(
    ("count", "share"), [(0, 1), (5, 1), (64, 1), (61, 0.5), (99, 0.05), (9, 0)]
)
def test_marked_rows_are_listed_and_copied_in_order(count, share, in_place):
    rng = np.random.default_rng(count)
    source = rng.normal(size=(3, count + LANES)).astype("f4")
    marks = np.append(rng.random(count) < share, np.ones(LANES)).astype("f4")  # the end is not ours
    wanted = np.flatnonzero(marks[:count])
    expected = source[:, wanted]
    rows, target = (marks, source) if in_place else (0 * marks, 0 * source)
    assert _keep_marked(marks, count, rows, source, target) == len(wanted)
    np.testing.assert_array_equal(target[:, : len(wanted)], expected)
    listed = np.append(wanted, wanted[-1:].repeat(-len(wanted) % LANES))
    np.testing.assert_array_equal(rows[: len(listed)], listed)


@given(st.lists(st.integers(0, 20), max_size=40), st.integers(-1, 21))
def test_values_below_are_counted_as_numpy_does(values, value):
    rising = np.sort(values).astype(float)
    assert count_below(rising, value) == np.searchsorted(rising, value)
