"""Figures that need no truth."""

import erfa
import numpy as np
from matplotlib.figure import Figure

from nemo_reco.graphics.style import GREY, Looks, add_legend, colour_of, looks_of, panels
from nemo_reco.report.figures.curves import draw_cumulative, draw_histograms
from nemo_reco.report.tables.rows import Table, column, rows_with


def tracks(table: Table, looks: Looks) -> Figure:
    figure, all_axes = panels(3, 2)
    variables = list(dict.fromkeys(row["variable"] for row in table))
    for axes, variable in zip(all_axes, variables, strict=False):
        draw_histograms(axes, table, variable, looks)
    for axes in all_axes[len(variables) :]:
        axes.remove()
    return add_legend(figure)


def agreement(table: Table, looks: Looks) -> Figure:
    figure, (axes,) = panels(1)
    main = next(label for label in looks if not rows_with(table, method=label))
    draw_cumulative(axes, table, looks, f"Angle to the track of {looks[main]['label']} (°)")
    return add_legend(figure)


def zeniths(table: Table, looks: Looks) -> Figure:
    figure, (axes,) = panels(1)
    draw_histograms(axes, table, "cos_zenith", looks)
    return add_legend(figure)


def sky(table: Table, looks: Looks) -> Figure:
    """As astronomers draw it, with right ascension growing to the left."""
    figure = Figure(figsize=(9.5, 5.0), layout="constrained")
    axes = figure.add_subplot(projection="mollweide")
    ra, dec = erfa.g2icrs(np.linspace(0, 2 * np.pi, 361), 0.0)
    order = np.argsort(ra)
    axes.plot(np.pi - ra[order], dec[order], color="#454B53", linewidth=0.8, label="Galactic plane")
    x, y = np.radians([180 - column(table, "ra_deg"), column(table, "dec_deg")])
    size = np.clip(1500 / len(table), 4, 40)
    for is_candidate, colour, label in [
        (0, GREY, "other tracks"),
        (1, colour_of("gsf"), "neutrino candidates"),
    ]:
        if (rows := column(table, "is_candidate") == is_candidate).any():
            axes.scatter(x[rows], y[rows], size, colour, linewidths=0, label=label, zorder=3)
    ticks_deg = np.arange(60, 360, 60)
    axes.set_xticks(np.radians(180 - ticks_deg), [f"{one}°" for one in ticks_deg])
    axes.set_yticks(np.radians([-60, -30, 0, 30, 60]))
    axes.set(xlabel="Right ascension", ylabel="Declination", axisbelow=False)
    return add_legend(figure)


def residuals(table: Table, looks: Looks) -> Figure:
    """Only a run's first method has any, and that need not be one of `looks`."""
    figure, (peak, whole) = panels(2)
    own_looks = looks_of({row["method"]: row["method"] for row in table})
    for label, look in {**own_looks, **looks}.items():
        if rows := rows_with(table, method=label):
            edges = np.append(column(rows, "low_ns"), rows[-1]["high_ns"])
            line = {key: value for key, value in look.items() if not key.startswith("marker")}
            for axes in (peak, whole):
                axes.stairs(column(rows, "measured_per_ns"), edges, baseline=None, **line)
                axes.set(xlabel="Measured − expected time (ns)", ylabel="Density (1/ns)")
    peak.set(xlim=(-20, 45), ylim=(0, None))
    whole.set_yscale("log")
    return add_legend(figure)
