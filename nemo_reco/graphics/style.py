"""The look of every figure. Colours are Okabe and Ito's and Paul Tol's, which colour-blind readers
can tell apart, and each method also has a marker of its own."""

import io
import textwrap
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import FuncFormatter, LogFormatterSciNotation, LogLocator, NullLocator

from nemo_reco._support.errors import printable

THIN = 0.9
ALARM = "#D55E00"
GREY = "#8A8F98"
_LOOKS = {
    "gsf": ("#0072B2", "o"),
    "likelihood": ("#D55E00", "s"),
    "gsf-paper": ("#009E73", "D"),
    "ekf": ("#E69F00", "^"),
    "kfs": ("#CC79A7", "v"),
    "robust": ("#56B4E9", "P"),
    "trimmed": ("#882255", "X"),
    "broken-line": ("#332288", "<"),
    "prefit": (GREY, ">"),
    "jpp": ("#000000", "*"),
}
_OTHER_LOOK = ("#999933", "h")
_OF_SAMPLES = ("gsf", "likelihood", "gsf-paper", "kfs", "ekf", "robust", "trimmed", "broken-line")
"""Samples that are compared borrow the looks of these methods."""
_FOREMOST = ("gsf", "likelihood", "jpp")
_NOTEBOOK_DPI = 90
_CROWD = 5
"""From this many methods on, only the foremost get bands and bold lines."""
_DASHES = ("-", "--", ":", "-.")
_SETTINGS: dict[Any, Any] = {
    "font.size": 10.5,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#E6E8EB",
    "figure.constrained_layout.w_pad": 0.08,
    "figure.constrained_layout.h_pad": 0.06,
    "legend.frameon": False,
    "lines.markersize": 4.5,
    "lines.linewidth": 1.4,
    "figure.dpi": 130,
    "savefig.dpi": "figure",
}

OUR_MARK = {"Creator": "nemo-reco"}
"""A picture's metadata, which tells it from one of the user's own."""

Look = dict[str, Any]
"""Keywords of `Axes.plot`."""
Looks = Mapping[str, Look]
"""By label."""


def house_style() -> AbstractContextManager[None]:
    """Figures must be made within it."""
    return matplotlib.rc_context(_SETTINGS)


class HouseFigure(Figure):
    """It keeps its style when a user draws it later, and shows itself in a notebook."""

    def __init__(self, figsize: tuple[float, float]) -> None:
        super().__init__(figsize, layout="constrained")

    def draw(self, renderer: Any) -> None:
        with house_style():  # Matplotlib makes the ticks only now
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        self.savefig(png := io.BytesIO(), format="png", dpi=_NOTEBOOK_DPI)
        return png.getvalue()


def colour_of(method: str) -> str:
    return _LOOKS.get(method, _OTHER_LOOK)[0]


def looks_of(methods: Mapping[str, str]) -> Looks:
    """From each label's method. Further runs of one method differ in their dashes."""
    looks, seen = {}, list[tuple[str, str]]()
    for label, method in methods.items():
        colour, marker = look = _LOOKS.get(method, _OTHER_LOOK)
        looks[label] = {
            "color": colour,
            "marker": marker,
            "linestyle": _DASHES[seen.count(look) % len(_DASHES)],
            "label": plain(label),
            "zorder": 4 if method == "gsf" else 3,
            "linewidth": 1.7,
        }
        if len(methods) >= _CROWD and method not in _FOREMOST:
            looks[label] |= {"zorder": 2, "linewidth": THIN, "markersize": 3.5}
        seen.append(look)
    return looks


def looks_of_samples(names: Sequence[str]) -> Looks:
    looks = looks_of(dict(zip(names, cycle(_OF_SAMPLES), strict=False)))
    return {name: look | {"linewidth": 1.7, "markersize": 4.5} for name, look in looks.items()}


def plain(text: str) -> str:
    """A user's text, which Matplotlib must not take for a formula."""
    return printable(text).replace("$", r"\$")


def panels(columns: int, rows: int = 1, **shared: Any) -> tuple[Figure, list[Axes]]:
    width_inches = 7.5 if columns == 1 else 11.5
    figure = HouseFigure((width_inches, 1.3 + 3.2 * rows))
    return figure, list(figure.subplots(rows, columns, squeeze=False, **shared).flat)


def add_legend(figure: Figure) -> Figure:
    """One legend for all panels, beside them."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        figure.legend(list(entries.values()), list(entries), loc="outside right center")
    return figure


def finish(figure: Figure, *lines: str) -> None:
    """Head a figure with these lines, so that it can stand alone on a slide, and lay it out."""
    width = int(14.5 * figure.get_figwidth())
    text = "\n".join(textwrap.fill(line, width) for line in lines)
    figure.suptitle(plain(text), x=0.01, ha="left", fontsize=9.5, color="#454B53")
    ConstrainedLayoutEngine().execute(figure)
    figure.set_layout_engine(None)  # or else each saving lays it out again, and draws twice


def log_scale(axes: Axes, which: str = "y") -> None:
    """Call it after drawing. Short ticks are plain numbers; a narrow range gets more."""
    axis, index = (axes.xaxis, 0) if which == "x" else (axes.yaxis, 1)
    low, high = np.asarray(axes.dataLim.minpos)[index], axes.dataLim.get_points()[1, index]
    if not 0 < low <= high < np.inf:
        return
    axes.set(**{f"{which}scale": "log", f"{which}lim": (low / 1.4, high * 1.4)})
    steps = (1, 1.5, 2, 3, 5, 7) if high < 5 * low else (1, 2, 5) if high < 100 * low else (1,)
    axis.set_major_locator(LogLocator(subs=steps))
    if low > 1e-4 and high < 1e5:
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    else:
        axis.set_major_formatter(LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf)))
    axis.set_minor_locator(NullLocator())
