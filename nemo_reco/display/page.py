"""The event display as a page on which the detector turns. It needs no network."""

import io
import math
from html import escape
from pathlib import Path

import numpy as np
import plotly.graph_objects as go
from matplotlib.figure import Figure

from nemo_reco._support.arrays import Array
from nemo_reco.display.panels import TIME_COLOURS, TIME_LABEL, draw_strings, summary_drawers
from nemo_reco.display.view import EventView, Line
from nemo_reco.graphics import markup
from nemo_reco.graphics.markup import element, enclosed
from nemo_reco.graphics.style import GREY, house_style

_LARGEST_MARKER_PX = 34.0
_CAMERA_DISTANCE = 1.6
_CONFIG = {"displaylogo": False, "showSendToCloud": False, "responsive": True}

_STYLE = """
html, body { height: 100%; margin: 0; }
body { display: grid; grid-template: auto minmax(0, 1fr) auto / minmax(0, 1fr) minmax(0, 30%); }
header { grid-column: 1 / 3; padding: .6rem 1rem; border-bottom: 1px solid #D3D7DC; }
header h1 { display: inline; font-size: 1.3rem; margin-right: 1rem; }
header b { padding: .15rem .7rem; border-radius: 1rem; color: white; background: #0072B2; }
header p { margin: .1rem 0; font-size: .9rem; color: #454B53; }
main { grid-area: 2 / 1; overflow: hidden; }
main > div { height: 100%; }
aside { grid-area: 2 / 2 / 4; overflow-y: auto; border-left: 1px solid #D3D7DC; }
footer { grid-area: 3 / 1; }
footer { display: flex; gap: .8rem; align-items: center; padding: .5rem 1rem; font-size: .85rem; }
footer input { flex: 1; }
footer button, footer output { width: 4.5rem; }
"""
_PLAYER = """
const scene = document.getElementById("detector"), [button, slider, clock] =
  ["button", "input", "output"].map(tag => document.querySelector(`footer ${tag}`));
const hits = scene.data.findIndex(trace => trace.uid === "hits");
const {size, color: times} = scene.data[hits].marker;
let isPlaying = false;
async function show(now) {
  slider.value = now;
  clock.value = `${Math.round(now)} ns`;
  const sizes = size.map((own, index) => times[index] <= now ? own : 0);
  await Plotly.restyle(scene, {"marker.size": [sizes]}, [hits]);
}
async function play() {
  const end = Number(slider.max), first = slider.value >= end ? 0 : Number(slider.value);
  for (const began = performance.now(); isPlaying; await new Promise(requestAnimationFrame)) {
    const now = Math.min(first + end * (performance.now() - began) / 5000, end);
    await show(now);
    isPlaying &&= now < end;
  }
  button.textContent = "Play";
}
button.onclick = () => {
  if (isPlaying = !isPlaying) { button.textContent = "Pause"; play(); }
};
slider.oninput = () => { isPlaying = false; show(Number(slider.value)); };
"""


def write_page(view: EventView, path: Path) -> None:
    scene = _scene(view).to_html(
        full_html=False, include_plotlyjs=True, div_id="detector", config=_CONFIG
    )
    heading = [element("h1", view.title), element("b", view.verdict)]
    end_ns = str(math.ceil(view.lit_modules.first_time_ns.max(initial=1.0)))
    controls = [
        element("button", "Play"),
        f'<input type="range" aria-label="{TIME_LABEL}" min="0" max="{end_ns}" value="{end_ns}">',
        element("output", f"{end_ns} ns"),
        element("span", "Drag to turn. A ball is a module: its first hit, and its charge."),
    ]
    blocks = [
        enclosed("header", *heading, *(element("p", fact) for fact in view.facts)),
        enclosed("footer", *controls),
        enclosed("aside", _flat_panels(view) if view.lines and view.strings else ""),
        enclosed("main", scene),  # last, since Plotly takes the size that it finds
        enclosed("script", _PLAYER),
    ]
    path.write_text(markup.document(view.title, _STYLE, blocks), encoding="utf-8")


def _flat_panels(view: EventView) -> str:
    drawers = summary_drawers(view)[::-1]
    with house_style(), io.BytesIO() as png:
        figure = Figure(figsize=(4.6, 3 * len(drawers) + 7), layout="constrained")
        upper, lower = figure.subfigures(
            2, 1, squeeze=False, height_ratios=[3 * len(drawers), 7]
        ).flat
        for axes, draw in zip(upper.subplots(len(drawers)), drawers, strict=True):
            draw(axes, view)
        draw_strings(lower, view, 3, 2)
        figure.savefig(png, format="png", dpi=170)
        return markup.image(png.getvalue(), "The light, the residuals and the brightest strings")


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
