"""The event display as a page on which the detector turns. It needs no network."""

import io
import math
from html import escape
from pathlib import Path

import numpy as np
import plotly.graph_objects as go

from nemo_reco._support.arrays import Array
from nemo_reco.display.panels import TIME_COLOURS, TIME_LABEL, draw_strings, summary_drawers
from nemo_reco.display.view import EventView, Line
from nemo_reco.graphics.markup import render
from nemo_reco.graphics.style import GREY, HouseFigure, house_style

_LARGEST_MARKER_PX = 34.0
_CAMERA_DISTANCE = 1.6
_CONFIG = {"displaylogo": False, "showSendToCloud": False, "responsive": True}


def write_page(view: EventView, path: Path) -> None:
    scene = _scene(view).to_html(
        full_html=False, include_plotlyjs=True, div_id="detector", config=_CONFIG
    )
    page = render(
        "display/page.html",
        title=view.title,
        view=view,
        scene=scene,
        panels_png=_flat_panels(view) if view.lines and view.strings else None,
        time_label=TIME_LABEL,
        end_ns=math.ceil(view.lit_modules.first_time_ns.max(initial=1.0)),
    )
    path.write_text(page, encoding="utf-8")


def _flat_panels(view: EventView) -> bytes:
    drawers = summary_drawers(view)[::-1]
    with house_style(), io.BytesIO() as png:
        figure = HouseFigure((4.6, 3 * len(drawers) + 7))
        upper, lower = figure.subfigures(
            2, 1, squeeze=False, height_ratios=[3 * len(drawers), 7]
        ).flat
        for axes, draw in zip(upper.subplots(len(drawers)), drawers, strict=True):
            draw(axes, view)
        draw_strings(lower, view, 3, 2)
        figure.savefig(png, format="png", dpi=170)
        return png.getvalue()


def _scene(view: EventView) -> go.Figure:
    gap = np.full((1, 3), np.nan)
    strings = np.vstack([gap, *(np.vstack([ends, gap]) for ends in view.strings.values())])
    traces = [
        _trace(strings, "strings", mode="lines", line={"color": "#C9CED5", "width": 1.5}),
        _trace(
            view.other_hit_positions,
            "out of time",
            mode="markers",
            marker={"color": GREY, "size": 1.8, "opacity": 0.5},
        ),
        _lit_modules(view),
        *(_track(view, line) for line in view.lines),
    ]
    sides = np.ptp(view.box, axis=0)
    eye = _CAMERA_DISTANCE * np.array(
        [np.cos(view.camera_azimuth), np.sin(view.camera_azimuth), 0.3]
    )
    axes = {
        f"{name}axis": {"title": f"{name} (m)", "range": limits, "showspikes": False}
        for name, limits in zip("xyz", view.box.T.tolist(), strict=True)
    }
    camera = {"eye": _xyz(eye), "center": {"z": -0.12}}
    layout = {
        "template": "plotly_white",
        "uirevision": 1,  # the camera stays while the hits play
        "margin": dict.fromkeys("lrtb", 0),
        "legend": {"orientation": "h", "y": 1, "itemsizing": "constant"},
        "scene": axes | {"aspectratio": _xyz(sides / sides.max()), "camera": camera},
    }
    return go.Figure(traces, layout)


def _lit_modules(view: EventView) -> go.Scatter3d:
    lit = view.lit_modules
    low, high = lit.time_range_ns()
    marker = {
        "size": (_LARGEST_MARKER_PX * lit.relative_size()).tolist(),
        "color": lit.first_time_ns.tolist(),
        "colorscale": TIME_COLOURS,
        "cmin": low,
        "cmax": high,
        "opacity": 1,
        "line": {"width": 0},
        "colorbar": {"title": TIME_LABEL, "len": 0.6, "thickness": 14},
    }
    labels = [
        f"{time:.0f} ns, {charge:.1f} p.e."
        for time, charge in zip(lit.first_time_ns, lit.charge_pe, strict=True)
    ]
    trace = _trace(lit.position, "hits", mode="markers", marker=marker, text=labels)
    return trace.update(hoverinfo="text", uid="hits")


def _track(view: EventView, line: Line) -> go.Scatter3d:
    """A diamond marks the end that the muon leaves by."""
    return _trace(
        view.ends_of(line),
        line.label,
        mode="lines+markers",
        line={"color": line.colour, "width": 5, "dash": "dash" if line.is_dashed else "solid"},
        marker={"color": line.colour, "size": [0, 12], "symbol": "diamond"},
    )


def _trace(points: Array, name: str, **look: object) -> go.Scatter3d:
    """Plotly reads tags in a name."""
    return go.Scatter3d(**_xyz(points.T), name=escape(name), hoverinfo="skip", **look)


def _xyz(values: Array) -> dict[str, object]:
    return dict(zip("xyz", values.tolist(), strict=True))
