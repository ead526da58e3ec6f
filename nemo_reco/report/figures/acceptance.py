"""Figures of how many muons or neutrinos are seen, found and selected."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pandas import DataFrame

from nemo_reco.graphics.style import Looks, add_legend, log_scale, panels
from nemo_reco.report.figures.curves import draw_profile, show_percent, with_reference
from nemo_reco.report.tables.neutrinos import CANDIDATES, SHOWERS, TRIGGER
from nemo_reco.tables.generation import MUONS

_M2_PER_KM2 = 1e6


def effective_area(table: DataFrame, looks: Looks) -> Figure:
    has_efficiency = "efficiency" in table and table["efficiency"].notna().all()
    figure, all_axes = panels(2, 2 if has_efficiency else 1)
    for column, variable in enumerate(("energy_gev", "cos_zenith")):
        draw_area(all_axes[column], table, variable, looks)
        if has_efficiency:
            axes, rows = all_axes[2 + column], table[table["variable"] == variable]
            draw_profile(axes, rows, "efficiency", _with_stages(looks, table), "Efficiency (%)")
            axes.set(
                xlabel=all_axes[column].get_xlabel(), ylim=(0, 1.15 * table["efficiency"].max())
            )
            axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}")
    return add_legend(figure)


def draw_area(axes: Axes, table: DataFrame, variable: str, looks: Looks) -> None:
    rows, looks = table[table["variable"] == variable], _with_stages(looks, table)
    if are_muons := (table["primary"] == MUONS).all():
        draw_profile(axes, rows, "effective_area_m2", looks, "Muon effective area (km²)")
        axes.set_ylim(0, 1.15 * table["effective_area_m2"].max())
        axes.yaxis.set_major_formatter(lambda m2, _: f"{m2 / _M2_PER_KM2:g}")
    else:
        draw_profile(axes, rows, "effective_area_m2", looks, "Effective area (m²)")
        if variable == "energy_gev":
            log_scale(axes)
        else:
            axes.set_ylim(bottom=0)
    if variable == "energy_gev":
        what = "Muon energy on the generation surface" if are_muons else "Neutrino energy"
        axes.set_xlabel(f"{what} (GeV)")


def _with_stages(looks: Looks, table: DataFrame) -> Looks:
    """Compared samples would have too many curves with them all."""
    for stage, label, dashes in [
        (CANDIDATES, "up-going candidates", ":"),
        (SHOWERS, "showers", "-."),
    ]:
        if (table["method"] == stage).any():
            looks = with_reference(looks, table, stage, label, dashes)
    return with_reference(looks, table, TRIGGER, "triggered", "--")


def shares_of_triggered(table: DataFrame, looks: Looks) -> Figure:
    figure, (left, right) = panels(2)
    draw_profile(left, table, "share_within_1deg", looks, "Events fitted within 1°")
    draw_profile(right, table, "share_selected", looks, "Events selected")
    show_percent(left)
    show_percent(right)
    return add_legend(figure)
