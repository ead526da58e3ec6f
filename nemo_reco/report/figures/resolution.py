"""Figures of the tracks' accuracy in direction and energy, and of their stated errors."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from pandas import DataFrame

from nemo_reco.analysis.statistics import ONE_SIGMA
from nemo_reco.graphics.style import Looks, add_legend, log_scale, panels, plain
from nemo_reco.report.figures.curves import curves_of, draw_histograms, draw_profile, show_percent
from nemo_reco.report.tables.profiles import HIT_COUNT, MAP_BINS_PER_DECADE


def differences(table: DataFrame, looks: Looks) -> Figure | None:
    if not (rows := table[table["method"].isin(looks)].to_dict("records")):
        return None
    figure, all_axes = panels(2, sharey=True)
    labels = {"angle_difference_deg": "angle (°)", "position_difference_m": "position error (m)"}
    reference = looks[rows[0]["minus"]]
    for axes, (name, label) in zip(all_axes, labels.items(), strict=True):
        for place, row in enumerate(rows):
            look = looks[row["method"]]
            interval = row[f"{name}_low"], row[f"{name}_high"]
            axes.plot(interval, [place, place], color=look["color"], linewidth=2)
            axes.plot(row[name], place, **look)[0].set_markersize(7)
        axes.axvline(0, color=reference["color"], linewidth=1)
        axes.set_xlabel(f"Median {label} minus that of {reference['label']}")
    all_axes[0].set_yticks(range(len(rows)), [looks[row["method"]]["label"] for row in rows])
    all_axes[0].set_ylim(len(rows) - 0.5, -0.5)
    return figure


def pulls(table: DataFrame, looks: Looks) -> Figure:
    figure, all_axes = panels(3, sharey=True)
    x, bin_width = np.linspace(-5, 5, 201), (table["high"] - table["low"]).iloc[0]
    for axes, name in zip(all_axes, ("position", "time", "direction"), strict=True):
        gaussian = 100 * bin_width * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
        axes.fill_between(x, gaussian, color="#DDE0E4", linewidth=0, label="unit Gaussian")
        draw_histograms(axes, table, f"{name}_pull", looks)
        axes.label_outer()
    all_axes[0].set_ylim(0, 1.05 * max(gaussian.max(), 100 * table["share"].max()))
    return add_legend(figure)


def coverage(table: DataFrame, looks: Looks) -> Figure:
    figure, (axes,) = panels(1)
    draw_profile(axes, table, "share_covered", looks, "True direction within the stated error")
    axes.axhline(ONE_SIGMA, color="black", linestyle=":", label="68%")
    show_percent(axes)
    return add_legend(figure)


def time_and_accuracy(table: DataFrame, looks: Looks) -> Figure | None:
    columns = ["fit_ms", "median_angle_deg", "median_angle_deg_error"]
    timed = table.reindex(columns=["method", *columns])
    timed = timed[(timed["fit_ms"] > 0) & timed["median_angle_deg"].notna()]
    if timed.empty:
        return None
    figure, (axes,) = panels(1)
    for rows, look in curves_of(timed, looks):
        ms, angle, error = rows[columns].iloc[0]
        axes.plot([ms, ms], [max(angle - error, angle / 3), angle + error], color=look["color"])
        axes.plot(ms, angle, **look)[0].set_markersize(8)
    axes.set(
        xlabel="Processor time of the fit (ms per event)", ylabel="Median angle to the truth (°)"
    )
    log_scale(axes, "x")
    log_scale(axes, "y")
    return add_legend(figure)


def energy_map(table: DataFrame, looks: Looks) -> Figure:
    methods = table.groupby("method", sort=False)
    figure, all_axes = panels(len(methods), sharex=True, sharey=True)
    cells = MAP_BINS_PER_DECADE * np.log10(table[["true_gev", "estimate_gev"]].to_numpy())
    edges = 10 ** (np.arange(np.floor(cells.min()), cells.max() + 1) / MAP_BINS_PER_DECADE)
    norm = LogNorm(1, max(table["n_events"].max(), 10))
    for axes, (label, rows) in zip(all_axes, methods, strict=True):
        true, estimate, count = rows["true_gev"], rows["estimate_gev"], rows["n_events"]
        image = axes.hist2d(true, estimate, edges, weights=count, norm=norm, cmap="viridis")[3]
        axes.plot(edges, edges, color="black", linewidth=1, linestyle="--")
        axes.set(xscale="log", yscale="log", title=plain(label))
        axes.minorticks_off()
        axes.set(xlabel="True muon energy (GeV)", ylabel="Reconstructed energy (GeV)")
    figure.colorbar(image, ax=all_axes, label="Events", format="{x:g}")
    return figure


def energy_resolution(table: DataFrame, looks: Looks) -> Figure:
    figure, (left, right) = panels(2)
    looks = {**looks, HIT_COUNT: {"color": "black", "linestyle": "--", "label": HIT_COUNT}}
    draw_profile(left, table, "bias_decades", looks, "Median of log₁₀(reconstructed / true)")
    draw_profile(right, table, "spread_decades", looks, "Spread of log₁₀(reconstructed / true)")
    left.axhline(0, color="black", linewidth=0.6)
    right.set_ylim(bottom=0)
    return add_legend(figure)
