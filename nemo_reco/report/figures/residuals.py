"""The time residuals of a response model, with the densities that describe them."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pandas import DataFrame

from nemo_reco.graphics.style import OUR_MARK, add_legend, colour_of, house_style, panels, plain
from nemo_reco.io.atomic import Kind, written_aside
from nemo_reco.io.model_file import model_record
from nemo_reco.report.figures.curves import AXIS_LABELS
from nemo_reco.report.tables import distributions
from nemo_reco.response.model import ResponseModel

_PEAK_NS = (-15, 45)


def write_residuals(model: ResponseModel, path: Path) -> None:
    """For a model that `calibrate` has made."""
    with house_style(), written_aside(path, Kind.DISPLAY, overwrite=True) as aside:
        figure = densities(distributions.residuals(model_record(model)))
        figure.savefig(aside, format="png", metadata=OUR_MARK)


def densities(table: DataFrame) -> Figure:
    measured, (figure, (peak, whole)) = table["measured_per_ns"], panels(2)
    _draw_densities(peak, table)
    _draw_densities(whole, table)
    peak.set(xlim=_PEAK_NS, ylim=(0, None), title=f"The peak ({plain(table['sensor'].iloc[0])})")
    whole.set(yscale="log", ylim=(measured[measured > 0].min() / 3, measured.max() * 2))
    whole.set_title(f"All {table['n_hits'].sum():,.0f} held-out hits")
    return add_legend(figure)


def _draw_densities(axes: Axes, rows: DataFrame) -> None:
    edges = np.append(rows["low_ns"], rows["high_ns"].iloc[-1])
    centres, count = (edges[1:] + edges[:-1]) / 2, rows["n_gaussians"].iloc[0]
    axes.stairs(rows["measured_per_ns"], edges, fill=True, color="#D3D7DC", label="hits")
    # Each fit has the colour of the method that assumes it.
    for name, label, colour, dashes in [
        ("smoothed_per_ns", "smoothed", "black", "-"),
        ("gaussian_per_ns", "one Gaussian", colour_of("kfs"), ":"),
        ("mixture_per_ns", f"mixture of {count}", colour_of("gsf-paper"), "--"),
    ]:
        if name in rows:
            width = 1.0 if dashes == "-" else 2.0
            axes.plot(centres, rows[name], dashes, color=colour, label=label, linewidth=width)
    axes.set(xlabel=AXIS_LABELS["residual_ns"], ylabel="Density (1/ns)")
