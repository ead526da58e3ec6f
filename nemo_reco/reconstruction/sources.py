"""A source answers two questions about a PMT: how much light it gets, and when.

Direct light from a line reaches a PMT at l along it and d across it after (l + κ·d)/c; see
`cherenkov`. That from a point at the distance R takes n_g·R/c.
"""

from typing import NamedTuple

from nemo_reco._support.arrays import Record
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import Lanes, in_all_lanes, maximum, sqrt, take
from nemo_reco.kernels.symmetric6 import Six
from nemo_reco.kernels.vectors import Vector, dot, minus, moved, scaled
from nemo_reco.reconstruction.hits.detector_tables import Optics
from nemo_reco.reconstruction.hypothesis import track_of
from nemo_reco.reconstruction.straight_track import Track, advanced
from nemo_reco.response.classes import CELL_DISTANCE_M, DISTANCE_CELLS, N_CELLS
from nemo_reco.response.shower_light import EMISSION_STEPS, emission_step
from nemo_reco.response.tables import LINE, POINT
from nemo_reco.telescope.cherenkov import NS_PER_M, arrival_time, emission_point

FAINTEST_PE = 0.01
"""A source's reach ends where no PMT expects more."""


class Source(NamedTuple):
    kind: int
    """`LINE` or `POINT`."""
    track: Track
    """A point is at its reference point."""
    strength: float
    """A line's brightness, or a point's GeV; 0 if it is absent."""


class View(NamedTuple):
    """How a source is seen from some places."""

    distance_m: Lanes
    back: Vector
    """The way to where the direct light came from."""
    emission: Lanes
    """Metres along a line. For a point, the cosine to its axis."""
    arrival_ns: Lanes


@compiled
def source_of(hypothesis: Record, kind: int) -> Source:
    if kind == LINE:
        return Source(kind, track_of(hypothesis), hypothesis.brightness)
    return Source(kind, advanced(track_of(hypothesis), hypothesis.flash_m), hypothesis.shower_gev)


@inline
def kinds_of(hypothesis: Record) -> range:
    """Of the sources that a hypothesis has."""
    first = POINT if hypothesis.brightness == 0.0 else LINE
    last = POINT if hypothesis.shower_gev > 0.0 else LINE
    return range(first, last + 1)


@compiled
def reach_m(response: Record, source: Source, faintest_pe: float) -> float:
    step, stride = 0, DISTANCE_CELLS // 2
    while stride:  # by bisection, since the light falls with distance
        if source.strength * response.brightest[source.kind, step + stride] >= faintest_pe:
            step += stride
        stride //= 2
    return float(CELL_DISTANCE_M[step])


@inline
def view(kind: int, track: Track, place: Vector, optics: Optics) -> View:
    offset = minus(place, track.position)
    along = dot(offset, track.direction)
    if kind == LINE:
        aside = moved(offset, -along, track.direction)
        across, sine = sqrt(dot(aside, aside) + 1e-6), optics.sin_cherenkov
        back = moved(scaled(aside, -sine / across), -sine * optics.cot_cherenkov, track.direction)
        arrival_ns = track.time + arrival_time(along, across, optics.kappa)
        return View(across, back, emission_point(along, across, optics.cot_cherenkov), arrival_ns)
    distance_m = sqrt(dot(offset, offset) + 1e-6)
    arrival_ns = track.time + distance_m * (optics.group_index * NS_PER_M)
    return View(distance_m, scaled(offset, -1.0 / distance_m), along / distance_m, arrival_ns)


@inline
def light_of(response: Record, kind: int, cell: Lanes, emission: Lanes) -> tuple[Lanes, Lanes]:
    """The photoelectrons at unit strength, and the slope of their logarithm by `emission`."""
    if kind == LINE:
        return take(response.line_light, cell), in_all_lanes(0.0)
    step, beyond = emission_step(emission)
    below = take(response.point_light, step * N_CELLS + cell)
    rise = take(response.point_light, (step + 1.0) * N_CELLS + cell) - below
    light = below + beyond * rise
    return light, rise * (0.5 * EMISSION_STEPS) / (light + 1e-20)


@inline
def arrival_and_gradient(
    kind: int, state: Six, flash_m: float, place: Vector, optics: Optics
) -> tuple[Lanes, Six]:
    """The arrival time at a place of the fit's frame, and its derivatives by the state. At the
    state zero, the point's light leaves from z = `flash_m`."""
    x, y, time, ux, uy, shift_m = state
    uz = sqrt(maximum(1.0 - ux * ux - uy * uy, 1e-8))
    direction, offset = (ux, uy, uz), minus(place, (x, y, 0.0))
    if kind == LINE:
        along = dot(offset, direction)
        aside = moved(offset, -along, direction)
        across = sqrt(dot(aside, aside) + 1e-8)
        slope = optics.kappa / across
        time_ns = time + arrival_time(along, across, optics.kappa)
        by_place = scaled(moved(direction, slope, aside), -NS_PER_M)
        by_direction, by_shift = scaled(aside, (1.0 - slope * along) * NS_PER_M), 0.0 * along
    else:
        lever_m, light_ns_per_m = flash_m + shift_m, optics.group_index * NS_PER_M
        ray = moved(offset, -lever_m, direction)
        distance_m = sqrt(dot(ray, ray) + 1e-8)
        time_ns = time + lever_m * NS_PER_M + distance_m * light_ns_per_m
        by_place = scaled(ray, -light_ns_per_m / distance_m)
        by_direction, by_shift = scaled(by_place, lever_m), NS_PER_M + dot(by_place, direction)
    by_ux, by_uy, _ = moved(by_direction, by_direction[2] * (-1.0 / uz), direction)
    return time_ns, (by_place[0], by_place[1], 1.0 + 0.0 * by_ux, by_ux, by_uy, by_shift)
