"""Running medians of equidistant data, which remove spikes and keep steps.

Source: Blobel, "Smoothing, or fitting without a parametrization", after Tukey and Siegel.
"""

import re
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from nemo_reco._support.arrays import Array


def running_median(values: ArrayLike, recipe: str = "4253H", twice: bool = True) -> Array:
    """Smooth a series by running medians, which remove spikes and keep steps.

    Parameters
    ----------
    values : array_like
        Finite and equidistant.
    recipe : str
        Such as "4253H" (recommended), "3RSSH" or "353QH". The operations are 3 and 5 (medians), 42
        (a median of 4, recentred by one of 2), 3R (3 until nothing changes), S (splitting), Q
        (rounding of flat tops), H (hanning) and G (conditional H).
    twice : bool
        Smooth the residuals the same way, and add them back.

    Returns
    -------
    ndarray
        As long as `values`.

    Examples
    --------
    >>> from nemo_reco import estimation
    >>> estimation.running_median([1, 1, 9, 1, 1], "3")
    array([1., 1., 1., 1., 1.])
    """
    names = re.findall("42|3R|.", recipe.upper())
    if not set(names) <= _OPERATIONS.keys():
        raise ValueError(f"cannot read the recipe {recipe!r}; use {', '.join(_OPERATIONS)}")
    data = _series(values)
    smooth = data
    if len(data) < 3:
        return smooth
    for name in names:
        smooth = _OPERATIONS[name](smooth)
    return smooth + running_median(data - smooth, recipe, twice=False) if twice else smooth


def repeated_median(values: ArrayLike, half_width: int = 2) -> Array:
    """Siegel's running median, which first takes out the local slope and so follows a trend.

    The ends lie on the lines of the first and the last window.

    Parameters
    ----------
    values : array_like
        Finite and equidistant.
    half_width : int
        The points on each side of the window.

    Returns
    -------
    ndarray
        As long as `values`.

    Examples
    --------
    >>> from nemo_reco import estimation
    >>> estimation.repeated_median([0, 1, 2, 30, 4, 5, 6])
    array([0., 1., 2., 3., 4., 5., 6.])
    """
    if half_width < 1:
        raise ValueError(f"the half width must be at least 1, not {half_width}")
    data = _series(values)
    if len(data) < 3:
        return data
    width = min(2 * half_width + 1, len(data))
    windows, places = sliding_window_view(data, width), np.arange(width)
    others = (places[:, None] + places[1:]) % width
    slopes = (windows[:, others] - windows[:, :, None]) / (others - places[:, None])
    slope = np.median(np.median(slopes, axis=2), axis=1)
    start = np.median(windows - slope[:, None] * places, axis=1)
    points = np.arange(len(data))
    window = np.clip(points - half_width, 0, len(windows) - 1)
    return start[window] + slope[window] * (points - window)


def _series(values: ArrayLike) -> Array:
    data = np.array(values, float)
    if data.ndim != 1 or not np.isfinite(data).all():
        raise ValueError("a running median needs a one-dimensional series of finite values")
    return data


def _middle(a: Array, b: Array, c: Array) -> Array:
    return np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))


def _with_inner(data: Array, inner: Array) -> Array:
    return np.concatenate([data[:1], inner, data[-1:]])


def _inner_median_3(data: Array) -> Array:
    return _with_inner(data, _middle(data[:-2], data[1:-1], data[2:]))


def _with_smooth_ends(data: Array) -> Array:
    """Tukey's rule: y₁ = median(y₁, y₂, 3y₂ − 2y₃), and its mirror image."""
    smooth, second, third = data.copy(), data[[1, -2]], data[[2, -3]]
    smooth[[0, -1]] = _middle(data[[0, -1]], second, 3 * second - 2 * third)
    return smooth


def _median_3(data: Array) -> Array:
    return _with_smooth_ends(_inner_median_3(data))


def _median_3_until_stable(data: Array) -> Array:
    while not np.array_equal(smooth := _inner_median_3(data), data):
        data = smooth
    return _with_smooth_ends(data)


def _median_5(data: Array) -> Array:
    """The window shrinks towards the ends."""
    smooth = _inner_median_3(data)
    if len(data) >= 5:
        smooth[2:-2] = np.median(sliding_window_view(data, 5), axis=1)
    return smooth


def _median_4_then_2(data: Array) -> Array:
    between = (data[:-1] + data[1:]) / 2
    if len(data) >= 4:
        between[1:-1] = np.median(sliding_window_view(data, 4), axis=1)
    return _with_inner(data, (between[:-1] + between[1:]) / 2)


def _hanning(data: Array) -> Array:
    return _with_inner(data, (data[:-2] + 2 * data[1:-1] + data[2:]) / 4)


def _conditional_hanning(data: Array) -> Array:
    """Hanning only where three successive values are not monotone."""
    steps = np.diff(data)
    return np.where(np.pad(steps[:-1] * steps[1:] < 0, 1), _hanning(data), data)


def _split(data: Array) -> Array:
    """Cut between equal neighbours, smooth each piece by 3R, and polish the whole by 3."""
    pieces = np.split(data, np.flatnonzero(np.diff(data) == 0) + 1)
    pieces = [_median_3_until_stable(piece) if len(piece) >= 3 else piece for piece in pieces]
    return _median_3(np.concatenate(pieces))


def _round_flats(data: Array) -> Array:
    """Move the middle of a flat peak or valley of three onto the parabola through its sides."""
    smooth = data.copy()
    if len(data) >= 5:
        far_left, left, _, right, far_right = (sliding_window_view(data, 5) - data[2:-2, None]).T
        is_flat_extreme = (left == 0) & (right == 0) & (far_left * far_right > 0)
        smooth[2:-2] -= is_flat_extreme * (far_left + far_right) / 6
    return smooth


_OPERATIONS: dict[str, Callable[[Array], Array]] = {
    "3": _median_3,
    "3R": _median_3_until_stable,
    "42": _median_4_then_2,
    "5": _median_5,
    "G": _conditional_hanning,
    "H": _hanning,
    "Q": _round_flats,
    "S": _split,
}
