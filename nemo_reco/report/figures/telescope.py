"""Figures of a detector as a telescope: its area, and what it makes of neutrinos."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pandas import DataFrame

from nemo_reco.graphics.style import Looks, add_legend, log_scale, looks_of_samples, panels
from nemo_reco.report.figures.curves import curves_of, draw_profile, profiles, with_reference
from nemo_reco.report.tables.formatting import HEADINGS
from nemo_reco.report.tables.neutrinos import CANDIDATES, KINEMATIC, SHOWERS, TRIGGER
from nemo_reco.report.tables.sensitivity import FLUXES
from nemo_reco.tables.generation import MUONS

_M2_PER_KM2 = 1e6


def effective_area(table: DataFrame, looks: Looks) -> Figure:
    has_efficiency = "efficiency" in table and table["efficiency"].notna().any()
    figure, all_axes = panels(2, 2 if has_efficiency else 1)
    for column, variable in enumerate(("energy_gev", "cos_zenith")):
        _draw_area(all_axes[column], table, variable, looks)
        if has_efficiency:
            axes, rows = all_axes[2 + column], table[table["variable"] == variable]
            draw_profile(axes, rows, "efficiency", _with_stages(looks, table), "Efficiency (%)")
            axes.set(
                xlabel=all_axes[column].get_xlabel(), ylim=(0, 1.15 * table["efficiency"].max())
            )
            axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}")
    return add_legend(figure)


def _draw_area(axes: Axes, table: DataFrame, variable: str, looks: Looks) -> None:
    rows, looks = table[table["variable"] == variable], _with_stages(looks, table)
    are_muons = (table["primary"] == MUONS).all()
    if rows["effective_area_m2"].isna().all():
        axes.text(0.5, 0.5, "No bin was thrown all over", ha="center")
        axes.set_axis_off()
    elif are_muons:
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


def area_and_angle(areas: DataFrame, angles: DataFrame, looks: Looks) -> Figure:
    figure, (left, right) = panels(2)
    _draw_area(left, areas, "energy_gev", looks)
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
    return profiles(table, fluxes, {"per_year": "Events a year in each bin"})


def designs(limits: DataFrame, ratios: DataFrame, looks: Looks) -> Figure | None:
    """Their sensitivities, and each over the first's with a band for that of the whole sky."""
    if (ratios := ratios.dropna(subset="limit_ratio")).empty:
        return None
    figure, (left, right) = panels(2, sharex=True)
    draw_profile(left, limits, FLUXES[0], looks, HEADINGS[FLUXES[0]])
    log_scale(left)
    first = looks[ratios["minus"].iloc[0]]
    right.axhline(1, color=first["color"])
    for rows, look in curves_of(ratios, looks):
        sine, ratio, error = (
            rows[["sin_declination", "limit_ratio", "limit_ratio_error"]].to_numpy().T
        )
        right.errorbar(sine[1:], ratio[1:], error[1:], fmt=look["marker"], color=look["color"])
        right.axhspan(
            ratio[0] - error[0], ratio[0] + error[0], color=look["color"], alpha=0.15, lw=0
        )
    right.set(xlabel=left.get_xlabel(), ylabel=f"Over that of {first['label']}; under 1 is better")
    return add_legend(figure)


def sensitivity(table: DataFrame, looks: Looks) -> Figure:
    figure = profiles(table, looks, {flux: HEADINGS[flux] for flux in FLUXES})
    title = "{years:g} years, spectral index {spectral_index:g}".format_map(table.iloc[0])
    figure.axes[0].set_title(title, loc="left", fontsize="small")
    return figure
