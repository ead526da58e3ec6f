"""Figures of the detector's state, and of data against a simulation."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator
from pandas import DataFrame

from nemo_reco._support.arrays import Array
from nemo_reco.graphics.style import (
    ALARM,
    GREY,
    HouseFigure,
    Looks,
    add_legend,
    colour_of,
    panels,
    plain,
)
from nemo_reco.report.figures.conditions import time_axis
from nemo_reco.report.figures.curves import bin_centres, curves_of, name_x_axis

_MOST_TICKS = 18


def occupancy(table: DataFrame, looks: Looks) -> Figure:
    figure, (axes,) = panels(1)
    ids, string = np.unique(table["string_id"], return_inverse=True)
    floor = table["floor"].to_numpy(int)
    image = np.full((floor.max(), len(ids)), np.nan)
    image[floor - 1, string] = table["over_median"].clip(0.25).where(table["n_hits"] > 0, 0.01)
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


def string_offsets(table: DataFrame, looks: Looks) -> Figure:
    figure, (axes,) = panels(1)
    offset_ns, errors = table[["offset_ns", "offset_ns_error"]].to_numpy(float).T
    is_far, place = table["is_mistimed"].to_numpy() & (abs(offset_ns) > 5), np.arange(len(table))
    reach_ns = max(1.3 * abs(offset_ns[~is_far]).max(initial=0), 5.0)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.errorbar(
        place[~is_far], offset_ns[~is_far], errors[~is_far], fmt="o", color=colour_of("gsf")
    )
    for x, ns in zip(place[is_far], offset_ns[is_far], strict=True):
        y = np.clip(ns, -0.9 * reach_ns, 0.9 * reach_ns)
        axes.plot(x, y, "^" if ns > 0 else "v", color=ALARM, markersize=9)
        axes.annotate(f"  {ns:+.0f} ns", (x, y), color=ALARM, va="center")
    _name_strings(axes, table["string_id"].to_numpy())
    axes.set(ylabel="Time offset (ns)", ylim=(-reach_ns, reach_ns), xlim=(-0.5, len(table) - 0.5))
    return figure


def rate_by_time(table: DataFrame, looks: Looks) -> Figure:
    figure, (axes,) = panels(1)
    start_s, end_s = table[["start_utc_s", "end_utc_s"]].to_numpy().T
    label, unit_s = time_axis(start_s[0], end_s[-1])
    x = ((start_s + end_s) / 2 - start_s[0]) / unit_s
    axes.errorbar(x, table["rate_hz"], table["rate_hz_error"], fmt="o", color=colour_of("gsf"))
    axes.set(xlabel=label, ylabel="Events (Hz)")
    axes.set_ylim(bottom=0)
    return figure


def _name_strings(axes: Axes, ids: Array) -> None:
    ticks = np.arange(0, len(ids), 1 + (len(ids) - 1) // _MOST_TICKS)
    axes.set_xticks(ticks, [f"{string:.0f}" for string in ids[ticks]])
    axes.set_xlabel("String")


def compared(table: DataFrame, looks: Looks) -> Figure:
    """Under each histogram, the first sample over each of the others."""
    variables, first = table.groupby("variable", sort=False), next(iter(looks))
    n_rows = -(-len(variables) // 3)
    figure = HouseFigure((11.5, 1.0 + 3.6 * n_rows))
    grid = figure.add_gridspec(2 * n_rows, 3, height_ratios=[2.5, 1] * n_rows)
    for number, (variable, histograms) in enumerate(variables):
        upper = figure.add_subplot(grid[2 * (number // 3), number % 3])
        lower = figure.add_subplot(grid[2 * (number // 3) + 1, number % 3], sharex=upper)
        name_x_axis(lower, variable)
        for rows, look in curves_of(histograms, looks):
            x = bin_centres(rows, variable)
            width = (rows["high"] - rows["low"]).astype(float) if variable == "residual_ns" else 1.0
            style = {"fmt": "o", "markersize": 3, "color": look["color"], "elinewidth": 1}
            values, errors = rows["value"] / width, rows["value_error"] / width
            upper.errorbar(x, values.where(values > 0), errors, label=look["label"], **style)
            if look is not looks[first]:
                lower.errorbar(x, rows["ratio"], rows["ratio_error"], **style)
        unit = "Hz in each bin" if histograms["unit"].iloc[0] == "Hz" else "Share in each bin"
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
