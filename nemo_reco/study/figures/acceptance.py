"""Figures of how many muons are seen, found and selected."""

from matplotlib.figure import Figure

from nemo_reco.study.figures.drawing import draw_profile, show_percent
from nemo_reco.study.style import Looks, add_legend, panels
from nemo_reco.study.tables.acceptance import TRIGGER
from nemo_reco.study.tables.rows import Table, column, rows_with

_TRIGGER_LOOK = {"color": "black", "linestyle": "--", "label": "trigger level"}
_M2_PER_KM2 = 1e6


def effective_area(table: Table, looks: Looks) -> Figure:
    figure, all_axes = panels(2, 2, sharey="row")
    looks = {TRIGGER: _TRIGGER_LOOK, **looks}
    for index, variable in enumerate(("energy_gev", "cos_zenith")):
        rows, (upper, lower) = rows_with(table, variable=variable), all_axes[index::2]
        draw_profile(upper, rows, "effective_area_m2", looks, "Muon effective area (km²)")
        draw_profile(lower, rows, "efficiency", looks, "Efficiency (%)")
    for axes in all_axes[::2]:
        axes.set_xlabel("Muon energy on the generation surface (GeV)")
    area, efficiency = all_axes[::2]
    area.set_ylim(0, 1.15 * column(table, "effective_area_m2").max())
    area.yaxis.set_major_formatter(lambda m2, _: f"{m2 / _M2_PER_KM2:g}")
    efficiency.set_ylim(0, 1.15 * column(table, "efficiency").max())
    efficiency.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}")
    return add_legend(figure)


def shares_of_triggered(table: Table, looks: Looks) -> Figure:
    figure, (left, right) = panels(2)
    draw_profile(left, table, "share_within_1deg", looks, "Events fitted within 1°")
    draw_profile(right, table, "share_selected", looks, "Events selected")
    show_percent(left)
    show_percent(right)
    return add_legend(figure)
