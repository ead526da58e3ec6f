"""The time residuals of a response model, with the densities that describe them."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nemo_reco.graphics.style import add_legend, colour_of, house_style, panels, plain
from nemo_reco.io.atomic import written_aside
from nemo_reco.report.tables import distributions
from nemo_reco.report.tables.rows import Table, column, rows_with
from nemo_reco.response.model import ResponseModel

_PEAK_NS = (-15, 45)


def _residuals(table: Table) -> Figure:
    sensors = list(dict.fromkeys(row["sensor"] for row in table))
    figure, all_axes = panels(2, len(sensors))
    for sensor, peak, whole in zip(sensors, all_axes[::2], all_axes[1::2], strict=True):
        rows = rows_with(table, sensor=sensor)
        _draw_densities(peak, rows)
        _draw_densities(whole, rows)
        measured, n_hits = column(rows, "measured_per_ns"), column(rows, "n_hits").sum()
        peak.set(xlim=_PEAK_NS, ylim=(0, None), title=f"The peak ({plain(sensor)})")
        whole.set(yscale="log", ylim=(measured[measured > 0].min() / 3, measured.max() * 2))
        whole.set_title(f"All {n_hits:,.0f} held-out hits")
    return add_legend(figure)


def write_residuals(model: ResponseModel, path: Path) -> None:
    """For a model that `calibrate` has made."""
    record = {"sensor": model.sensor, "overall": model.overall._asdict(), **model.provenance}
    with house_style(), written_aside(path) as aside:
        _residuals(distributions.residuals(record)).savefig(aside, format="png")


def _draw_densities(axes: Axes, rows: Table) -> None:
    edges = np.append(column(rows, "low_ns"), rows[-1]["high_ns"])
    centres, count = (edges[1:] + edges[:-1]) / 2, rows[0]["n_gaussians"]
    axes.stairs(column(rows, "measured_per_ns"), edges, fill=True, color="#D3D7DC", label="hits")
    # Each fit has the colour of the method that assumes it.
    for name, label, colour, dashes in [
        ("smoothed_per_ns", "smoothed", "black", "-"),
        ("gaussian_per_ns", "one Gaussian", colour_of("kfs"), ":"),
        ("mixture_per_ns", f"mixture of {count}", colour_of("gsf-paper"), "--"),
    ]:
        width = 1.0 if dashes == "-" else 2.0
        axes.plot(centres, column(rows, name), dashes, color=colour, label=label, linewidth=width)
    axes.set(xlabel="Measured − expected time (ns)", ylabel="Density (1/ns)")
