"""Draw a table's rows as a curve or a histogram for each method."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import (
    LogFormatterSciNotation,
    LogLocator,
    MaxNLocator,
    NullLocator,
    PercentFormatter,
)

from nemo_reco._support.arrays import Array
from nemo_reco.graphics.style import THIN, Looks
from nemo_reco.report.tables.rows import Table, column, rows_with

_FEWEST_IN_BIN = 20
_AXIS_LABELS = {
    "energy_gev": "True muon energy (GeV)",
    "neutrino_energy_gev": "Neutrino energy (GeV)",
    "cos_zenith": "cos(zenith), −1 is up-going",
    "azimuth_deg": "Azimuth (°)",
    "sin_declination": "sin(declination)",
    "quality": "Quality (log-likelihood ratio)",
    "stated_error_deg": "Stated angular error (°)",
    "n_hits_used": "Hits used",
    "estimate_gev": "Reconstructed energy (GeV)",
    "residual_ns": "Measured − expected time (ns)",
    "zenith_error_deg": "Fitted − true zenith (°)",
    "x_error_m": "Fitted − true X (m)",
    "position_pull": "Vertical shift: error / stated σ",
    "time_pull": "Time: error / stated σ",
    "direction_pull": "Zenith: error / stated σ",
}
_LOGARITHMIC = (
    "energy_gev",
    "neutrino_energy_gev",
    "quality",
    "stated_error_deg",
    "n_hits_used",
    "estimate_gev",
)


def draw_profile(axes: Axes, table: Table, name: str, looks: Looks, label: str) -> None:
    """The column `name` in each bin, with a band that holds 68%. Bins of few events are left out,
    unless the others have not many more."""
    variable = table[0]["variable"]
    fewest = min(_FEWEST_IN_BIN, column(table, "n_events").max() / 4)
    table = [row for row in table if row["n_events"] >= fewest]
    name_x_axis(axes, variable)
    for method, look in looks.items():
        rows = rows_with(table, method=method)
        low, high, values = (column(rows, key) for key in ("low", "high", name))
        if not np.isfinite(values).any():
            continue
        x = np.sqrt(low * high) if variable in _LOGARITHMIC else (low + high) / 2
        values = np.where(np.isfinite(values), values, np.nan)
        axes.plot(x, values, **look)
        if look.get("linewidth") != THIN:
            _draw_band(axes, x, rows, name, look["color"])
    axes.set_ylabel(label)
    low, high = column(table, "low").min(), column(table, "high").max()
    if variable in _LOGARITHMIC and low < high:
        axes.set_xlim(low, high)
        if high < 30 * low:
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 11 * low else (1, 3)))
            axes.xaxis.set_major_formatter(
                LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf))
            )


def _draw_band(axes: Axes, x: Array, rows: Table, name: str, colour: str) -> None:
    """It does not stretch the axes: that of a tail quantile can reach very far."""
    values, errors = column(rows, name), column(rows, f"{name}_error")
    low, high = column(rows, f"{name}_low"), column(rows, f"{name}_high")
    if np.isnan(low).all():  # a share, or a bias, on a linear axis
        with np.errstate(invalid="ignore"):
            low, high = values - errors, values + errors
    limits = axes.dataLim.frozen()
    axes.fill_between(x, low, high, color=colour, alpha=0.13, linewidth=0)
    axes.dataLim, axes.ignore_existing_data_limits = limits, False


def draw_histograms(axes: Axes, table: Table, variable: str, looks: Looks) -> None:
    name_x_axis(axes, variable)
    for method, look in looks.items():
        if rows := rows_with(table, method=method, variable=variable):
            edges = np.append(column(rows, "low"), rows[-1]["high"])
            line = {key: value for key, value in look.items() if not key.startswith("marker")}
            axes.stairs(100 * column(rows, "share"), edges, baseline=None, **line)
    axes.set_ylabel("Events per bin (%)")
    axes.set_ylim(bottom=0)


def draw_cumulative(axes: Axes, table: Table, looks: Looks, label: str) -> None:
    for number, (method, look) in enumerate(looks.items()):
        if rows := rows_with(table, method=method):
            x, y = column(rows, "angle_deg"), column(rows, "share_within")
            axes.plot(x, y, markevery=(number, 12), **look)
    axes.set(xscale="log", xlabel=label, ylabel="Events within the angle", xlim=(1e-3, 180))
    axes.xaxis.set_major_formatter("{x:g}")
    show_percent(axes)


def show_percent(axes: Axes) -> None:
    axes.set_ylim(0, 1.03)
    axes.yaxis.set_major_formatter(PercentFormatter(1.0))


def name_x_axis(axes: Axes, variable: str) -> None:
    axes.set_xlabel(_AXIS_LABELS[variable])
    if variable in _LOGARITHMIC:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    elif variable in ("cos_zenith", "sin_declination"):
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5]))
