"""Figures that need no truth."""

import erfa
import numpy as np
from matplotlib.figure import Figure
from pandas import DataFrame

from nemo_reco.graphics.style import (
    GREY,
    HouseFigure,
    Looks,
    add_legend,
    colour_of,
    looks_of,
    panels,
)
from nemo_reco.report.figures.curves import AXIS_LABELS, cumulative, curves_of, draw_steps


def agreement(table: DataFrame, looks: Looks) -> Figure:
    main = next(label for label in looks if label not in set(table["method"]))
    return cumulative(table, looks, f"the track of {looks[main]['label']}")


def sky(table: DataFrame, looks: Looks) -> Figure:
    """As astronomers draw it, with right ascension growing to the left."""
    figure = HouseFigure((9.5, 5.0))
    axes = figure.add_subplot(projection="mollweide")
    ra, dec = erfa.g2icrs(np.linspace(0, 2 * np.pi, 361), 0.0)
    order = np.argsort(ra)
    axes.plot(np.pi - ra[order], dec[order], color="#454B53", linewidth=0.8, label="Galactic plane")
    x, y = np.radians([180 - table["ra_deg"], table["dec_deg"]])
    size = np.clip(1500 / len(table), 4, 40)
    for is_candidate, colour, label in [
        (False, GREY, "other tracks"),
        (True, colour_of("gsf"), "neutrino candidates"),
    ]:
        if (rows := table["is_candidate"] == is_candidate).any():
            axes.scatter(x[rows], y[rows], size, colour, linewidths=0, label=label, zorder=3)
    ticks_deg = np.arange(60, 360, 60)
    axes.set_xticks(np.radians(180 - ticks_deg), [f"{tick}°" for tick in ticks_deg])
    axes.set_yticks(np.radians([-60, -30, 0, 30, 60]))
    axes.set(xlabel="Right ascension", ylabel="Declination", axisbelow=False)
    return add_legend(figure)


def residuals(table: DataFrame, looks: Looks) -> Figure:
    """Only a run's first method has any, and that need not be one of `looks`."""
    figure, (peak, whole) = panels(2)
    looks = {**looks_of({method: method for method in table["method"]}), **looks}
    for axes in (peak, whole):
        for rows, look in curves_of(table, looks):
            draw_steps(axes, rows["measured_per_ns"], rows["low_ns"], rows["high_ns"], look)
        axes.set(xlabel=AXIS_LABELS["residual_ns"], ylabel="Density (1/ns)")
    peak.set(xlim=(-20, 45), ylim=(0, None))
    whole.set_yscale("log")
    return add_legend(figure)
