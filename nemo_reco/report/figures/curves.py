"""Draw a table's rows as a curve or a histogram for each method."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import (
    LogFormatterSciNotation,
    LogLocator,
    MaxNLocator,
    NullLocator,
    PercentFormatter,
)
from pandas import DataFrame, Series

from nemo_reco._support.arrays import Array
from nemo_reco.graphics.style import THIN, Look, Looks, add_legend, log_scale, panels, plain

_FEWEST_IN_BIN = 20
AXIS_LABELS = {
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


def curves_of(table: DataFrame, looks: Looks) -> Iterator[tuple[DataFrame, Look]]:
    """The rows and the look of each method that has both, in the order of `looks`."""
    for method, look in looks.items():
        if len(rows := table[table["method"] == method]):
            yield rows, look


def with_reference(looks: Looks, table: DataFrame, name: str, label: str, dashes: str) -> Looks:
    """Add a curve that is no method: in black, or in the colour of each compared sample."""
    present, line = set(table["method"]), {"linestyle": dashes, "linewidth": 1.2}
    added = {name: line | {"color": "black", "label": label}} | {
        f"{sample}, {name}": line | {"color": look["color"], "label": plain(f"{sample}: {label}")}
        for sample, look in looks.items()
    }
    return {**looks, **{key: look for key, look in added.items() if key in present}}


def draw_profile(axes: Axes, table: DataFrame, name: str, looks: Looks, label: str) -> None:
    """The column `name` in each bin, with a band that holds 68%. Bins of few events are left out,
    unless the others have not many more."""
    variable = table["variable"].iloc[0]
    table = table[table["n_events"] >= min(_FEWEST_IN_BIN, table["n_events"].max() / 4)]
    name_x_axis(axes, variable)
    for rows, look in curves_of(table, looks):
        columns = [name, f"{name}_error", f"{name}_low", f"{name}_high"]
        values, errors, low, high = rows.reindex(columns=columns).to_numpy(float).T
        if not np.isfinite(values).any():
            continue
        x, values = bin_centres(rows, variable), np.where(np.isfinite(values), values, np.nan)
        axes.plot(x, values, **look)
        if np.isnan(low).all():  # a share, or a bias, on a linear axis
            low, high = values - errors, values + errors
        if look.get("linewidth") != THIN:
            _draw_band(axes, x, low, high, look["color"])
    axes.set_ylabel(label)
    low, high = table["low"].min(), table["high"].max()
    if variable in _LOGARITHMIC and low < high:
        axes.set_xlim(low, high)
        if high < 30 * low:
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 11 * low else (1, 3)))
            axes.xaxis.set_major_formatter(
                LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf))
            )


def profiles(table: DataFrame, looks: Looks, labels: dict[str, str]) -> Figure:
    """A panel for each column, with its label, two abreast: in percent, or else logarithmic."""
    figure, all_axes = panels(min(len(labels), 2), (len(labels) + 1) // 2)
    for axes, (name, label) in zip(all_axes, labels.items(), strict=True):
        draw_profile(axes, table, name, looks, label)
        if name.startswith("share_"):
            show_percent(axes)
        else:
            log_scale(axes)
    return add_legend(figure)


def bin_centres(rows: DataFrame, variable: str) -> Array:
    low, high = rows[["low", "high"]].to_numpy(float).T
    return np.asarray(np.sqrt(low * high) if variable in _LOGARITHMIC else (low + high) / 2)


def _draw_band(axes: Axes, x: Array, low: Array, high: Array, colour: str) -> None:
    """It does not stretch the axes: that of a tail quantile can reach very far."""
    limits = axes.dataLim.frozen()
    axes.fill_between(x, low, high, color=colour, alpha=0.13, linewidth=0)
    axes.dataLim, axes.ignore_existing_data_limits = limits, False


def draw_steps(axes: Axes, values: Series, low: Series, high: Series, look: Look) -> None:
    line = {key: value for key, value in look.items() if not key.startswith("marker")}
    axes.stairs(values, [*low, high.iloc[-1]], baseline=None, **line)


def draw_histograms(axes: Axes, table: DataFrame, variable: str, looks: Looks) -> None:
    name_x_axis(axes, variable)
    for rows, look in curves_of(table[table["variable"] == variable], looks):
        draw_steps(axes, 100 * rows["share"], rows["low"], rows["high"], look)
    axes.set_ylabel("Events per bin (%)")
    axes.set_ylim(bottom=0)


def histograms(table: DataFrame, looks: Looks, columns: int, rows: int = 1) -> Figure:
    """A panel for each of the table's first variables."""
    figure, all_axes = panels(columns, rows)
    variables = table["variable"].unique()
    for axes, variable in zip(all_axes, variables, strict=False):
        draw_histograms(axes, table, variable, looks)
    for axes in all_axes[len(variables) :]:
        axes.remove()
    return add_legend(figure)


def cumulative(table: DataFrame, looks: Looks, to: str = "the true direction") -> Figure:
    figure, (axes,) = panels(1)
    for number, (method, look) in enumerate(looks.items()):
        if len(rows := table[table["method"] == method]):
            axes.plot(rows["angle_deg"], rows["share_within"], markevery=(number, 12), **look)
    axes.set(xscale="log", xlim=(1e-3, 180))
    axes.set(xlabel=f"Angle to {to} (°)", ylabel="Events within the angle")
    axes.xaxis.set_major_formatter("{x:g}")
    show_percent(axes)
    return add_legend(figure)


def show_percent(axes: Axes) -> None:
    axes.set_ylim(0, 1.03)
    axes.yaxis.set_major_formatter(PercentFormatter(1.0))


def name_x_axis(axes: Axes, variable: str) -> None:
    axes.set_xlabel(AXIS_LABELS[variable])
    if variable in _LOGARITHMIC:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    elif variable in ("cos_zenith", "sin_declination"):
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5]))
