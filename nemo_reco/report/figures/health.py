"""Figures of the detector's state, and of data against a simulation."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from nemo_reco._support.arrays import Array
from nemo_reco.analysis.origin import date_text
from nemo_reco.graphics.style import GREY, Looks, add_legend, colour_of, panels, plain
from nemo_reco.report.figures.curves import name_x_axis
from nemo_reco.report.tables.rows import Table, column, rows_with

_MOST_TICKS, _ALARM = 18, "#D55E00"


def occupancy(table: Table, looks: Looks) -> Figure:
    figure, (axes,) = panels(1)
    ids, string = np.unique(column(table, "string_id"), return_inverse=True)
    floor = column(table, "floor").astype(int)
    image = np.full((floor.max(), len(ids)), np.nan)
    image[floor - 1, string] = np.where(
        column(table, "n_hits") > 0, column(table, "over_median").clip(0.25), 0.01
    )
    colours = colormaps["RdYlBu_r"].with_extremes(under="black", bad="white")
    extent = -0.5, len(ids) - 0.5, 0.5, floor.max() + 0.5
    drawn = axes.imshow(
        image,
        colours,
        LogNorm(0.25, 4),
        aspect="auto",
        origin="lower",
        extent=extent,
        interpolation="nearest",
    )
    bar = figure.colorbar(
        drawn, extend="both", label="Hits on a PMT, over the median; black is silent"
    )
    bar.set_ticks([0.25, 0.5, 1, 2, 4], labels=["¼", "½", "1", "2", "4"])
    bar.ax.yaxis.set_minor_locator(NullLocator())
    _name_strings(axes, ids)
    axes.set_ylabel("Floor")
    axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.grid(False)
    return figure


def string_offsets(table: Table, looks: Looks) -> Figure:
    figure, (axes,) = panels(1)
    offset_ns, is_out = column(table, "offset_ns"), column(table, "is_left_out") > 0
    reach_ns, place = max(1.3 * abs(offset_ns[~is_out]).max(initial=0), 5.0), np.arange(len(table))
    axes.axhline(0, color=GREY, linewidth=0.8)
    errors = column(table, "offset_ns_error")[~is_out]
    axes.errorbar(place[~is_out], offset_ns[~is_out], errors, fmt="o", color=colour_of("gsf"))
    for x, ns in zip(place[is_out], offset_ns[is_out], strict=True):
        y = np.clip(ns, -0.9 * reach_ns, 0.9 * reach_ns)
        axes.plot(x, y, "^" if ns > 0 else "v", color=_ALARM, markersize=9)
        axes.annotate(f"  {ns:+.0f} ns, left out", (x, y), color=_ALARM, va="center")
    _name_strings(axes, column(table, "string_id"))
    axes.set(
        ylabel="Time offset (ns)",
        ylim=(-reach_ns, reach_ns),
        xlim=(-0.5, len(table) - 0.5),
    )
    return figure


def rate_by_time(table: Table, looks: Looks) -> Figure:
    figure, (axes,) = panels(1)
    start_s, end_s = column(table, "start_utc_s"), column(table, "end_utc_s")
    span_s = end_s[-1] - start_s[0]
    unit, unit_s = (
        ("Hours", 3600) if span_s > 1e4 else ("Minutes", 60) if span_s > 300 else ("Seconds", 1)
    )
    x = ((start_s + end_s) / 2 - start_s[0]) / unit_s
    rate_hz, errors = column(table, "rate_hz"), column(table, "rate_hz_error")
    axes.errorbar(x, rate_hz, errors, fmt="o", color=colour_of("gsf"))
    axes.set(xlabel=f"{unit} since {date_text(start_s[0], 's')} UTC", ylabel="Events (Hz)")
    axes.set_ylim(bottom=0)
    return figure


def _name_strings(axes: Axes, ids: Array) -> None:
    ticks = np.arange(0, len(ids), 1 + (len(ids) - 1) // _MOST_TICKS)
    axes.set_xticks(ticks, [f"{one:.0f}" for one in ids[ticks]])
    axes.set_xlabel("String")


def compared(table: Table, looks: Looks) -> Figure:
    """Under each histogram, the first sample over each of the others."""
    variables, first = list(dict.fromkeys(row["variable"] for row in table)), next(iter(looks))
    n_rows = -(-len(variables) // 3)
    figure = Figure(figsize=(11.5, 1.0 + 3.6 * n_rows), layout="constrained")
    grid = figure.add_gridspec(2 * n_rows, 3, height_ratios=[2.5, 1] * n_rows)
    for number, variable in enumerate(variables):
        upper = figure.add_subplot(grid[2 * (number // 3), number % 3])
        lower = figure.add_subplot(grid[2 * (number // 3) + 1, number % 3], sharex=upper)
        name_x_axis(lower, variable)
        for name, look in looks.items():
            rows = rows_with(table, method=name, variable=variable)
            low, high = column(rows, "low"), column(rows, "high")
            x = np.sqrt(low * high) if lower.get_xscale() == "log" else (low + high) / 2
            width = high - low if variable == "residual_ns" else 1.0
            style = {"fmt": "o", "markersize": 3, "color": look["color"], "elinewidth": 1}
            values, errors = (column(rows, key) / width for key in ("value", "value_error"))
            upper.errorbar(
                x, np.where(values > 0, values, np.nan), errors, label=look["label"], **style
            )
            if name != first:
                lower.errorbar(x, column(rows, "ratio"), column(rows, "ratio_error"), **style)
        unit = "Hz in each bin" if rows[0]["unit"] == "Hz" else "Share in each bin"
        upper.set(
            yscale="log", ylabel="Share of hits (1/ns)" if variable == "residual_ns" else unit
        )
        upper.tick_params(labelbottom=False)
        lower.axhline(1, color=GREY, linewidth=0.8)
        lower.set(ylabel="Ratio", ylim=(0, min(max(lower.get_ylim()[1], 2), 5)))
        if lower.get_xscale() == "log" and np.ptp(np.log10(lower.get_xlim())) < 2:
            lower.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            lower.xaxis.set_major_formatter("{x:g}")
        if variable == "residual_ns":
            lower.set_xscale("symlog", linthresh=10)
    figure.supxlabel(plain(f"A ratio is {first} over the other sample."), fontsize=9.5)
    return add_legend(figure)
