"""Figures of a detector as a neutrino telescope."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pandas import DataFrame

from nemo_reco.graphics.style import Looks, add_legend, log_scale, looks_of_samples, panels
from nemo_reco.report.figures.acceptance import draw_area
from nemo_reco.report.figures.curves import draw_profile, log_profiles, with_reference
from nemo_reco.report.tables.formatting import HEADINGS
from nemo_reco.report.tables.neutrinos import KINEMATIC
from nemo_reco.report.tables.sensitivity import FLUXES


def area_and_angle(areas: DataFrame, angles: DataFrame, looks: Looks) -> Figure:
    figure, (left, right) = panels(2)
    draw_area(left, areas, "energy_gev", looks)
    _draw_angle(right, angles, "median_angle_deg", "Median angle to the neutrino (°)", looks)
    return add_legend(figure)


def angle(table: DataFrame, looks: Looks) -> Figure:
    figure, (left, right) = panels(2)
    _draw_angle(left, table, "median_angle_deg", "Median angle to the neutrino (°)", looks)
    _draw_angle(right, table, "angle_90_deg", "Angle that holds 90% (°)", looks)
    return add_legend(figure)


def _draw_angle(axes: Axes, table: DataFrame, name: str, label: str, looks: Looks) -> None:
    """The kinematic angle soon falls far below any resolution, and may leave the axes."""
    draw_profile(axes, table, name, looks, label)
    least = axes.dataLim.minposy
    kinematic = with_reference(looks, table, KINEMATIC, "kinematic angle", "-.")
    draw_profile(axes, table, name, {k: v for k, v in kinematic.items() if k not in looks}, label)
    log_scale(axes)
    if least < axes.get_ylim()[1]:
        axes.set_ylim(bottom=max(axes.get_ylim()[0], least / 4))


def energy_dispersion(table: DataFrame, looks: Looks) -> Figure:
    figure, (axes,) = panels(1)
    draw_profile(axes, table, "energy_ratio", looks, "Reconstructed energy over the neutrino's")
    for end in ("energy_ratio_low", "energy_ratio_high"):
        axes.update_datalim(table[["high", end]].to_numpy(), updatex=False)
    log_scale(axes)
    return add_legend(figure)


def spectra(table: DataFrame, looks: Looks) -> Figure:
    fluxes = looks_of_samples(list(table["method"].unique()))
    return log_profiles(table, fluxes, {"per_year": "Events a year in each bin"})


def sensitivity(table: DataFrame, looks: Looks) -> Figure:
    figure = log_profiles(table, looks, {flux: HEADINGS[flux] for flux in FLUXES})
    title = "{years:g} years, spectral index {spectral_index:g}".format_map(table.iloc[0])
    figure.axes[0].set_title(title, loc="left", fontsize="small")
    return figure
