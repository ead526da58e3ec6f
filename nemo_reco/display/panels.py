"""The flat panels of the event display. They need a track."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from nemo_reco._support.arrays import Array
from nemo_reco.display.direction_map import draw_sky_map
from nemo_reco.display.view import IN_TIME_NS, EventView
from nemo_reco.graphics.style import GREY, log_scale, plain
from nemo_reco.telescope.cherenkov import emission_point

TIME_COLOURS = "plasma"
TIME_LABEL = "Time (ns)"
_PALE = "#C5CAD1"
_ALONG_LABEL = "Distance along the track (m)"
_SEGMENT_M = 50.0


def draw_strings(figure: FigureBase, view: EventView, rows: int, columns: int) -> None:
    """Height against time, for the strings with the most light in time with the track."""
    string_of_hit = view.event.detector.string_id[view.event.pmt]
    charge = view.event.charge * view.is_in_time
    ranked = sorted(view.strings, key=lambda string: -charge[string_of_hit == string].sum())
    ranked = [string for string in ranked if charge[string_of_hit == string].any()] or ranked[:1]
    all_axes = figure.subplots(rows, columns, sharey=True, squeeze=False)
    for axes, string in zip(all_axes.flat, ranked, strict=False):
        _draw_string(axes, view, string, string_of_hit == string)
    for axes in all_axes.flat[len(ranked) :]:
        axes.remove()
    for axes in all_axes[:, 0]:
        axes.set_ylabel("Height z (m)")
    for axes in all_axes.flat[: len(ranked)][-columns:]:
        axes.set_xlabel(TIME_LABEL)


def summary_drawers(view: EventView) -> Sequence[Callable[[Axes, EventView], None]]:
    drawers = [_draw_residuals, _draw_light_by_angle if view.lines[0].is_shower else _draw_light]
    if len(view.loss_profile.get("distance", [])):
        drawers.append(_draw_losses)
    if view.hypotheses is not None:
        drawers.append(draw_sky_map)
    return drawers


def _draw_string(axes: Axes, view: EventView, string: int, is_on_string: Array) -> None:
    foot, top = view.strings[string]
    points = np.linspace(foot, top, 200)
    for line in view.lines:
        arrival = view.expected_ns(points, line) - view.start_ns
        dashes = "--" if line.is_dashed else "-"
        axes.plot(arrival, points[:, 2], dashes, color=line.colour, linewidth=1.1, zorder=1)
    time, height = view.event.time - view.start_ns, view.position[:, 2]
    lit, rest = is_on_string & view.is_in_time, is_on_string & ~view.is_in_time
    axes.scatter(time[rest], height[rest], s=5, color=_PALE, linewidths=0, rasterized=True)
    low, high = view.lit_modules.time_range_ns()
    sizes = 9 * np.clip(view.event.charge[lit], 0.5, 60) ** 0.5
    axes.scatter(
        time[lit], height[lit], sizes, time[lit], cmap=TIME_COLOURS, vmin=low, vmax=high, lw=0
    )
    earliest = view.expected_ns(points, view.lines[0]).min() - view.start_ns
    latest = time[lit].max(initial=earliest + 300)
    axes.set_xlim(earliest - 0.12 * (latest - earliest), latest + 0.15 * (latest - earliest))
    axes.locator_params(axis="x", nbins=3)
    offset = points - view.lines[0].position
    offset = offset if view.lines[0].is_shower else np.cross(offset, view.lines[0].direction)
    nearest_m = np.linalg.norm(offset, axis=1).min()
    axes.set_title(f"String {string}, at {nearest_m:.0f} m", fontsize=10)


def _draw_residuals(axes: Axes, view: EventView) -> None:
    """A bright muon's later pulses hide the peak, so each PMT's first is drawn apart."""
    edges = np.arange(-50.0, IN_TIME_NS[1] + 1, 5.0)
    hits = np.flatnonzero(view.is_near & (view.residual_ns >= edges[0]))
    hits = hits[np.argsort(view.event.time[hits])]
    first = hits[np.unique(view.event.pmt[hits], return_index=True)[1]]
    for rows, colour, label in [
        (hits, _PALE, "all hits nearby"),
        (first, view.lines[0].colour, "first on each PMT"),
    ]:
        counts = np.histogram(view.residual_ns[rows], edges)[0]
        axes.stairs(counts, edges, fill=True, color=colour, label=label)
    axes.set(xlabel="Measured − expected time (ns)", ylabel="Hits per 5 ns")
    axes.set_title(f"Residuals to {plain(view.lines[0].label)}")
    axes.legend(fontsize=9)


def _draw_light(axes: Axes, view: EventView) -> None:
    emission = emission_point(*view.along_and_across_m, view.medium.cot_angle)[view.is_in_time]
    first, last = emission.min(initial=0) // _SEGMENT_M, emission.max(initial=0) // _SEGMENT_M
    edges = _SEGMENT_M * np.arange(first, last + 2)
    light = np.histogram(emission, edges, weights=view.event.charge[view.is_in_time])[0]
    axes.stairs(light, edges, fill=True, color=view.lines[0].colour)
    axes.set(xlabel=_ALONG_LABEL, ylabel=f"Photoelectrons per {_SEGMENT_M:g} m")
    axes.set_title("Light seen, by where it left the track")


def _draw_light_by_angle(axes: Axes, view: EventView) -> None:
    along, across = (values[view.is_in_time] for values in view.along_and_across_m)
    edges, charge = np.linspace(0, 180, 19), view.event.charge[view.is_in_time]
    light = np.histogram(np.degrees(np.arctan2(across, along)), edges, weights=charge)[0]
    axes.stairs(light, edges, fill=True, color=view.lines[0].colour)
    axes.set(xlabel="Angle to the shower's axis (°)", ylabel="Photoelectrons per 10°")
    axes.set_title("Light seen, by where it went")


def _draw_losses(axes: Axes, view: EventView) -> None:
    profile, colour = view.loss_profile, view.lines[0].colour
    axes.plot(profile["distance"], profile["loss"], "o", color=colour, label="each segment")
    axes.plot(profile["distance"], profile["smoothed_loss"], color=GREY, label="running median")
    axes.set(xlabel=_ALONG_LABEL, ylabel="Energy loss (GeV/m)", title="Estimated energy loss")
    log_scale(axes)
    axes.legend(fontsize=9)
