"""The event display as one picture."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D

from nemo_reco.display.panels import TIME_COLOURS, TIME_LABEL, draw_strings, summary_drawers
from nemo_reco.display.view import EventView, Line
from nemo_reco.graphics.style import GREY, OUR_MARK, HouseFigure, house_style, plain

_LARGEST_MARKER_PT = 17.0


def write_picture(view: EventView, path: Path) -> None:
    picture_of(view).savefig(path, metadata=OUR_MARK)


def picture_of(view: EventView) -> Figure:
    with house_style():
        figure = HouseFigure((14, 10))
        heading, body = figure.subfigures(2, 1, squeeze=False, height_ratios=[1.25, 10.5]).flat
        heading.text(0.012, 0.7, plain(view.title), fontsize=19, weight="bold")
        heading.text(0.988, 0.7, view.verdict, fontsize=13, ha="right")
        heading.text(0.012, 0.58, plain("\n".join(view.facts)), va="top", color="#454B53")
        if view.lines and view.strings:
            upper, lower = body.subfigures(2, 1, height_ratios=[2.5, 1], hspace=0.04)
            body, right = upper.subfigures(1, 2, width_ratios=[1.35, 1])
            draw_strings(right, view, 2, 3)
            drawers = summary_drawers(view)
            for axes, draw in zip(lower.subplots(1, len(drawers)), drawers, strict=True):
                draw(axes, view)
        _draw_detector(body, view)
    return figure


def _draw_detector(figure: FigureBase, view: EventView) -> None:
    axes: Any = figure.add_subplot(projection="3d", computed_zorder=False)
    for ends in view.strings.values():
        axes.plot(*ends.T, color="#C9CED5", linewidth=0.6, zorder=1)
    axes.scatter(*view.other_hit_positions.T, s=2, color=GREY, alpha=0.5, linewidths=0, zorder=2)
    lit = view.lit_modules
    low, high = lit.time_range_ns()
    dots = axes.scatter(
        *lit.position.T,
        s=(_LARGEST_MARKER_PT * lit.relative_size()) ** 2,
        c=lit.first_time_ns,
        cmap=TIME_COLOURS,
        vmin=low,
        vmax=high,
        depthshade=False,
        edgecolors="white",
        linewidths=0.3,
        zorder=3,
    )
    for line in view.lines:
        _draw_track(axes, view, line)
    _frame(axes, view)
    figure.colorbar(dots, ax=axes, label=TIME_LABEL, shrink=0.55, pad=0.04, location="left")
    handles = axes.get_legend_handles_labels()[0] + _marker_key(view)
    figure.legend(handles=handles, loc="upper center", ncols=len(handles), fontsize=9.5)


def _draw_track(axes: Any, view: EventView, line: Line) -> None:
    ends = view.ends_of(line)
    dashes = (0, (4, 4)) if line.is_dashed else "-"
    axes.plot(*ends.T, linestyle=dashes, color=line.colour, label=plain(line.label), zorder=4)
    if line is view.lines[0]:
        step = 0.04 * (ends[1] - ends[0])
        axes.quiver(*(ends[1] - step), *step, color=line.colour, arrow_length_ratio=1, zorder=4)


def _marker_key(view: EventView) -> list[Line2D]:
    lit, sizes = view.lit_modules, {"out of time": 2.0}
    if len(lit.position):
        label = f"{lit.charge_pe.max():,.0f} p.e. in a module"
        sizes = {label: _LARGEST_MARKER_PT * lit.relative_size().max()} | sizes
    return [
        Line2D([], [], linestyle="", marker="o", color=GREY, markersize=size, mew=0, label=label)
        for label, size in sizes.items()
    ]


def _frame(axes: Any, view: EventView) -> None:
    for name, limits in zip("xyz", view.box.T, strict=True):
        axes.set(**{f"{name}lim": limits, f"{name}label": f"{name} (m)"})
        getattr(axes, f"{name}axis").set_pane_color("#F6F7F9" if name == "z" else "none")
    axes.grid(False)
    axes.locator_params(nbins=4)
    axes.tick_params(labelsize=9)
    axes.set_box_aspect(np.ptp(view.box, axis=0), zoom=1.05)
    axes.view_init(elev=16, azim=np.degrees(view.camera_azimuth))
