"""Figures that need no truth."""

from matplotlib.figure import Figure

from nemo_reco.study.figures.drawing import draw_cumulative, draw_histograms
from nemo_reco.study.style import Looks, add_legend, panels
from nemo_reco.study.tables.rows import Table


def tracks(table: Table, looks: Looks) -> Figure:
    figure, all_axes = panels(3, 2)
    variables = list(dict.fromkeys(row["variable"] for row in table))
    for axes, variable in zip(all_axes, variables, strict=False):
        draw_histograms(axes, table, variable, looks)
    for axes in all_axes[len(variables) :]:
        axes.remove()
    return add_legend(figure)


def agreement(table: Table, looks: Looks) -> Figure:
    figure, (axes,) = panels(1)
    (main,) = set(looks) - {row["method"] for row in table}
    draw_cumulative(axes, table, looks, f"Angle to the track of {looks[main]['label']} (°)")
    return add_legend(figure)
