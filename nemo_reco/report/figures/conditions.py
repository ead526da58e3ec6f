"""The current, the clocks, the efficiency and the water against time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nemo_reco._support.arrays import Array
from nemo_reco.graphics.style import ALARM, GREY, HouseFigure, Looks, plain
from nemo_reco.telescope.dates import date_text

_BLUE, _GREEN = "#0072B2", "#009E73"
_PAUSE_FACTOR = (
    5.0  # a period that seems to last so many times as long as its events ends in a pause
)
_MOST_MARKS = 12  # that are written out
_LINEAR_NS = 10.0  # beyond this, clocks are drawn on a logarithmic scale


def against_time(table: Any, looks: Looks | None = None) -> Figure:
    """`table` is a `timeline_of`, as columns or as a data frame."""
    columns = {name: np.asarray(table[name]) for name in table}
    figure = HouseFigure((11.5, 8.0))
    marks, current, clocks, efficiency, water = figure.subplots(
        5, sharex=True, height_ratios=[1, 3, 3, 3, 3]
    )
    starts, ends, label = _spans(columns["utc_s"].astype(float), columns["n_events"])
    x = np.column_stack([starts, ends, ends]).ravel()
    is_pause = np.append(starts[1:] > ends[:-1], False)

    def steps(values: Array) -> Array:
        return np.column_stack([values, values, np.where(is_pause, np.nan, values)]).ravel()

    def draw(axes: Axes, name: str, error: str, colour: str, label: str | None = None) -> None:
        value, spread = (steps(columns[key].astype(float)) for key in (name, error))
        axes.plot(x, np.where(np.isnan(spread), np.nan, value), color=colour, label=label)
        axes.fill_between(x, value - spread, value + spread, color=colour, alpha=0.2, linewidth=0)

    draw(current, "bend_x_m", "bend_x_error_m", _BLUE, "along x")
    draw(current, "bend_y_m", "bend_y_error_m", _GREEN, "along y")
    typical = steps(columns["typical_clock_ns"])
    clocks.fill_between(
        x, -typical, typical, color=_BLUE, alpha=0.3, linewidth=0, label="68% of the strings"
    )
    clocks.plot(
        x, steps(columns["latest_clock_ns"]), color=_BLUE, label="the latest and the earliest"
    )
    clocks.plot(x, steps(columns["earliest_clock_ns"]), color=_BLUE)
    if max(columns["latest_clock_ns"].max(), -columns["earliest_clock_ns"].min()) > 10 * _LINEAR_NS:
        clocks.set_yscale("symlog", linthresh=_LINEAR_NS)
    draw(efficiency, "efficiency", "efficiency_error", _BLUE, "all PMTs")
    if np.isfinite(columns["upward_efficiency_error"].astype(float)).any():
        draw(
            efficiency,
            "upward_efficiency",
            "upward_efficiency_error",
            _GREEN,
            "upward PMTs / all PMTs",
        )
    draw(water, "absorption_scale", "absorption_scale_error", _BLUE)
    for axes, title, usual, least, error in [
        (current, "Current: move of\nthe tops (m)", 0, 1.0, "bend_x_error_m"),
        (clocks, "Clocks of the\nstrings (ns)", 0, 3.0, "bend_x_error_m"),
        (efficiency, "Efficiency over\nthe stated one", 1, 0.2, "efficiency_error"),
        (water, "Absorption length\nover the stated one", 1, 0.2, "absorption_scale_error"),
    ]:
        low, high = (
            axes.get_ylim()
            if axes.has_data() and np.isfinite(axes.dataLim.ymin)
            else (usual, usual)
        )
        axes.axhline(usual, color=GREY, linewidth=0.8, zorder=1)
        axes.set(ylabel=title, ylim=(min(low, usual - least), max(high, usual + least)))
        if np.isnan(columns[error].astype(float)).all():
            axes.text(
                0.5, 0.7, "too little to measure", transform=axes.transAxes, ha="center", color=GREY
            )
        if axes is not water:
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    _mark_faults(figure.axes, starts, columns["faults"])
    marks.axis("off")
    water.set(xlabel=label, xlim=(0, max(ends[-1], 1e-9)))
    return figure


def time_axis(start_s: float, end_s: float) -> tuple[str, float]:
    """Its label, and the seconds in its unit."""
    units = [("Days", 86400), ("Hours", 3600), ("Minutes", 60)]
    unit, unit_s = next((pair for pair in units if end_s - start_s > 3 * pair[1]), ("Seconds", 1))
    return f"{unit} since {date_text(start_s, 's')} UTC", unit_s


def _spans(utc_s: Array, n_events: Array) -> tuple[Array, Array, str]:
    """Where each period starts and ends: in time if that is known, and else in events."""
    if len(utc_s) < 2 or not np.all(np.diff(utc_s) >= 0) or np.ptp(utc_s) == 0:
        return np.cumsum(n_events) - n_events, np.cumsum(n_events), "Events"
    gaps_s = np.append(np.diff(utc_s), np.inf)
    lasts_s = n_events * np.median(gaps_s[:-1] / n_events[:-1])
    ends_s = np.where(gaps_s > _PAUSE_FACTOR * lasts_s, utc_s + lasts_s, np.append(utc_s[1:], 0))
    label, unit_s = time_axis(utc_s[0], ends_s[-1])
    return (utc_s - utc_s[0]) / unit_s, (ends_s - utc_s[0]) / unit_s, label


def _mark_faults(panels: list[Axes], starts: Array, faults: Array) -> None:
    """The first panel is for their names."""
    rows = [row for row, text in enumerate(faults) if text]
    for number, row in enumerate(rows):
        for axes in panels[1:]:
            axes.axvline(starts[row], color=ALARM, linestyle="--", linewidth=1)
        if len(rows) - number <= _MOST_MARKS:
            height, text = 0.75 - 0.3 * (number % 4), faults[row]
            panels[0].plot(
                [starts[row]] * 2, [-0.3, height], color=ALARM, linestyle="--", linewidth=1
            )
            label = plain(text if len(text) < 50 else f"{text[:48]}…")
            panels[0].annotate(
                f" {label}", (starts[row], height), color=ALARM, fontsize=9, va="center"
            ).set_in_layout(False)
    panels[0].set_ylim(-0.3, 0.9)
