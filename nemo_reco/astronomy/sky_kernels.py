"""The compiled loops of a search: scramble the events, find those near a place, and fit it."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.astronomy.likelihood import NOTHING_NEAR, best_excess, density_at
from nemo_reco.astronomy.window import Window
from nemo_reco.kernels.jit import inline, kernel
from nemo_reco.kernels.vectors import Vector, dot

SECTOR = math.radians(15)
"""A scramble draws an event's azimuth anew within its sector. A new date alone would leave the
events at a pole of the sky where they are. The middle of a sector is on the meridian."""


class Peaks(NamedTuple):
    """Those of one event follow each other."""

    event: Array
    origin: Array
    weight: Array
    width2: Array
    power: Array
    in_sector: Array
    """The azimuth of its event, from the sector's edge."""


class Sky(NamedTuple):
    """Peaks in ICRS, sorted into the cells of a cube around the sphere. It has no pole or seam."""

    reach: float
    """Farther from a place, an event does not count. No cell is smaller."""
    peak: Array
    position: Array
    cell_start: Array


@kernel
def scrambled(peaks: Peaks, window: Window, rng: np.random.Generator) -> tuple[Array, Array]:
    """The peaks whose new dates fall into the window, and their positions. Zeniths are kept."""
    rows, position, count = np.empty(len(peaks.event), np.int64), np.empty_like(peaks.origin), 0
    axes, precession = window.detector_axes, window.precession
    is_inside, spin, turn = False, 0j, 0j
    for row in range(len(rows)):
        if row == 0 or peaks.event[row] != peaks.event[row - 1]:
            quantile = rng.random() / window.share
            is_inside = quantile < 1
            if is_inside:
                turn = window.turns[int(quantile * len(window.turns))]
                spin = cmath.rect(1.0, SECTOR * rng.random() - peaks.in_sector[row])
        if is_inside:
            flat, up = spin * complex(*_row(peaks.origin, row)[:2]), peaks.origin[row, 2]
            of_date = turn * complex(flat.imag * axes[1, 0] + up * axes[2, 0], flat.real)
            polar = flat.imag * axes[1, 2] + up * axes[2, 2]
            for axis in range(3):
                x, y, z = _row(precession, axis)
                position[count, axis] = x * of_date.real + y * of_date.imag + z * polar
            rows[count], count = row, count + 1
    return rows[:count], position[:count]


@kernel
def sorted_sky(rows: Array, position: Array, reach: float) -> Sky:
    side = _side(reach)
    cells, start = np.empty(len(rows), np.int64), np.zeros(side**3 + 2, np.int64)
    for k in range(len(rows)):
        x, y, z = _row(position, k)
        cells[k] = (_step(x, reach) * side + _step(y, reach)) * side + _step(z, reach)
        start[cells[k] + 2] += 1
    start, peak, placed = np.cumsum(start), np.empty_like(rows), np.empty_like(position)
    for k in range(len(rows)):
        slot = start[cells[k] + 1]
        start[cells[k] + 1], peak[slot] = slot + 1, rows[k]
        placed[slot, 0], placed[slot, 1], placed[slot, 2] = _row(position, k)
    return Sky(reach, peak, placed, start)


@kernel
def statistics_at(places: Array, sky: Sky, peaks: Peaks, odds: Array, expected: Array) -> Array:
    """Each place's test statistic, for its best spectrum. `odds` are by event and spectrum, and
    `expected` by place and spectrum."""
    best, near = np.full(len(places), NOTHING_NEAR), np.empty(len(odds), np.int64)
    density, shapes = np.zeros(len(odds)), np.empty(len(odds))
    for row in range(len(places)):
        count = _gather(_row(places, row), sky, peaks, near, density)
        for spectrum in range(odds.shape[1]):
            if expected[row, spectrum] > 0:
                for k in range(count):
                    shapes[k] = density[near[k]] * odds[near[k], spectrum]
                best[row] = max(best[row], best_excess(shapes[:count], expected[row, spectrum])[0])
        for k in range(count):
            density[near[k]] = 0.0
    return best


@kernel
def densities_at(place: Array, sky: Sky, peaks: Peaks, n_events: int) -> Array:
    """Of each event's posterior; 0 beyond the reach."""
    density = np.zeros(n_events)
    _gather((place[0], place[1], place[2]), sky, peaks, np.empty(n_events, np.int64), density)
    return density


@kernel
def band_shares(places: Array, zeniths: Array, n_bands: int) -> Array:
    """For each place, the share of the zeniths that put it into each equal step of the cosine."""
    shares = np.zeros((len(places), n_bands))
    for row in range(len(places)):
        for k in range(len(zeniths)):
            cosine = dot(_row(places, row), _row(zeniths, k))
            shares[row, min(int((cosine + 1) / 2 * n_bands), n_bands - 1)] += 1 / len(zeniths)
    return shares


@inline
def _gather(place: Vector, sky: Sky, peaks: Peaks, near: Array, density: Array) -> int:
    """List the events within reach, and add their peaks to `density`."""
    (x, y, z), reach, side, count = place, sky.reach, _side(sky.reach), 0
    for column in range(9):
        cell = (_step(x, reach) + column // 3 - 1) * side + _step(y, reach) + column % 3 - 1
        cell = cell * side + _step(z, reach)
        for slot in range(sky.cell_start[cell - 1], sky.cell_start[cell + 2]):
            at = _row(sky.position, slot)
            distance2 = (at[0] - x) ** 2 + (at[1] - y) ** 2 + (at[2] - z) ** 2
            if distance2 < reach**2:
                peak = sky.peak[slot]
                event = peaks.event[peak]
                if density[event] == 0:
                    near[count], count = event, count + 1
                of_peak = density_at(distance2, peaks.width2[peak], peaks.power[peak])
                density[event] += peaks.weight[peak] * of_peak + 1e-200  # 0 would mean not listed
    return count


@inline
def _row(table: Array, row: int) -> Vector:
    return table[row, 0], table[row, 1], table[row, 2]


@inline
def _side(reach: float) -> int:
    """With an empty cell at each end."""
    return int(2 / reach) + 4


@inline
def _step(coordinate: float, reach: float) -> int:
    return int((coordinate + 1) / reach) + 1
