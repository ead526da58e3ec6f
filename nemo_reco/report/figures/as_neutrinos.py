"""Figures of the table of neutrinos."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pandas import DataFrame

from nemo_reco.graphics.style import Looks, add_legend, log_scale, looks_of_samples, panels
from nemo_reco.report.figures.curves import curves_of, show_percent
from nemo_reco.report.figures.telescope import energy_dispersion
from nemo_reco.report.tables.as_neutrinos import MUON_FLUX
from nemo_reco.tables.columns import MIN_NEUTRINO_SCORE


def score_curves(table: DataFrame, looks: Looks) -> Figure:
    fluxes = list(table["method"].unique())
    looks = {
        name: look | {"marker": "", "label": name if name == MUON_FLUX else f"{name} neutrinos"}
        for name, look in looks_of_samples(fluxes).items()
    }
    figure, all_axes = panels(2 if MUON_FLUX in fluxes and len(fluxes) > 1 else 1)
    axes = all_axes[0]
    for rows, look in curves_of(table[table["per_year"] > 0], looks):
        axes.plot(rows["cut"], rows["per_year"], **look)
    if "bound_per_year" in table:
        bounds, colour = table["bound_per_year"].astype(float), looks[MUON_FLUX]["color"]
        axes.plot(table["cut"], bounds, ":", color=colour, label="none passes: 90% bound")
    axes.axvline(MIN_NEUTRINO_SCORE, color="black", linewidth=0.8)
    axes.set(xscale="logit", xlabel="Cut on the neutrino score", ylabel="Events a year that pass")
    axes.set_xticks([1e-6, 1e-3, 0.5, 0.999], ["10⁻⁶", "0.001", "0.5", "0.999"])
    axes.set_xticks([], minor=True)
    log_scale(axes)
    if len(all_axes) > 1:
        _draw_efficiency(all_axes[1], table, looks)
    return add_legend(figure)


def _draw_efficiency(axes: Axes, table: DataFrame, looks: Looks) -> None:
    is_muon = table["method"] == MUON_FLUX
    muons = table[is_muon & (table["per_year"] > 0)].set_index("cut")["per_year"]
    for rows, look in curves_of(table[~is_muon], looks):
        axes.plot(rows["cut"].map(muons), rows["share"], **look)
        at_cut = rows.loc[rows["cut"] == MIN_NEUTRINO_SCORE, "share"].item()
        axes.axhline(at_cut, color=look["color"], linestyle="--", linewidth=0.8)
    axes.set(xlabel="Atmospheric muons a year that pass", ylabel="Triggered neutrinos that pass")
    log_scale(axes, "x")
    show_percent(axes)


def energy_response(table: DataFrame, looks: Looks) -> Figure:
    return energy_dispersion(table, looks_of_samples(list(table["method"].unique())))
