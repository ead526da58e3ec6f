"""Figures of a detector as a neutrino telescope."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nemo_reco.graphics.style import (
    Looks,
    add_legend,
    log_scale,
    looks_of_samples,
    panels,
    with_reference,
)
from nemo_reco.report.figures.acceptance import draw_area
from nemo_reco.report.figures.curves import draw_profile
from nemo_reco.report.tables.neutrinos import KINEMATIC
from nemo_reco.report.tables.rows import Table


def area_and_angle(areas: Table, angles: Table, looks: Looks) -> Figure:
    figure, (left, right) = panels(2)
    draw_area(left, areas, "energy_gev", looks)
    _draw_angle(right, angles, "median_angle_deg", "Median angle to the neutrino (°)", looks)
    return add_legend(figure)


def angle(table: Table, looks: Looks) -> Figure:
    figure, (left, right) = panels(2)
    _draw_angle(left, table, "median_angle_deg", "Median angle to the neutrino (°)", looks)
    _draw_angle(right, table, "angle_90_deg", "Angle that holds 90% (°)", looks)
    return add_legend(figure)


def _draw_angle(axes: Axes, table: Table, name: str, label: str, looks: Looks) -> None:
    """The kinematic angle soon falls far below any resolution, and may leave the axes."""
    draw_profile(axes, table, name, looks, label)
    least = axes.dataLim.minposy
    kinematic = with_reference(looks, table, KINEMATIC, "kinematic angle", "-.")
    draw_profile(axes, table, name, {k: v for k, v in kinematic.items() if k not in looks}, label)
    log_scale(axes)
    if least < axes.get_ylim()[1]:
        axes.set_ylim(bottom=max(axes.get_ylim()[0], least / 4))


def energy_dispersion(table: Table, looks: Looks) -> Figure:
    figure, (axes,) = panels(1)
    draw_profile(axes, table, "energy_ratio", looks, "Reconstructed energy over the neutrino's")
    axes.update_datalim(
        [(row["high"], row[f"energy_ratio_{end}"]) for row in table for end in ("low", "high")],
        False,
    )
    log_scale(axes)
    return add_legend(figure)


def spectra(table: Table, looks: Looks) -> Figure:
    figure, (axes,) = panels(1)
    fluxes = looks_of_samples(list(dict.fromkeys(row["method"] for row in table)))
    draw_profile(axes, table, "per_year", fluxes, "Events a year in each bin")
    log_scale(axes)
    return add_legend(figure)


def sensitivity(table: Table, looks: Looks) -> Figure:
    figure, all_axes = panels(2)
    labels = {"limit": "90% sensitivity", "discovery": "5σ discovery flux"}
    for axes, (name, label) in zip(all_axes, labels.items(), strict=True):
        draw_profile(axes, table, f"{name}_gev_per_cm2_s", looks, f"{label} (GeV cm⁻² s⁻¹)")
        log_scale(axes)
    figure_title = f"{table[0]['years']:g} years, spectral index {table[0]['spectral_index']:g}"
    all_axes[0].set_title(figure_title, loc="left", fontsize="small")
    return add_legend(figure)
