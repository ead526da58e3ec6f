"""Figures of the energy estimate, beside the count of hit PMTs as a baseline."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from pandas import DataFrame

from nemo_reco.graphics.style import Looks, add_legend, panels, plain
from nemo_reco.report.figures.curves import draw_profile
from nemo_reco.report.tables.profiles import HIT_COUNT, MAP_BINS_PER_DECADE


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
