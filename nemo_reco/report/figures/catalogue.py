"""Every figure of a report, and the tables that it is drawn from. The captions are in the page's
templates, under the same names."""

import gc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from pandas import DataFrame

from nemo_reco.graphics.style import Looks, finish
from nemo_reco.report.figures import (
    as_neutrinos,
    conditions,
    health,
    observed,
    resolution,
    telescope,
)
from nemo_reco.report.figures.curves import cumulative, histograms, profiles

_SELECTED = "After the recommended selection"
_MOSTLY_SELECTED = f"{_SELECTED}, unless labelled otherwise"


class Plot(NamedTuple):
    draw: Callable[..., Figure | None]
    tables: list[str]
    """`draw` gets each of them, and then the looks."""
    selection: str = "All triggered events"


class Picture(NamedTuple):
    png: bytes
    files: list[str]
    """The figure as PNG and as PDF, and its tables."""


_median = partial(profiles, labels={"median_angle_deg": "Median angle to the truth (°)"})
_resolution = partial(
    profiles,
    labels={
        "median_angle_deg": "Median angle to the truth (°)",
        "median_position_m": "Median position error (m)",
        "angle_68_deg": "Angle that holds 68% (°)",
        "angle_90_deg": "Angle that holds 90% (°)",
    },
)
_shares = partial(
    profiles,
    labels={"share_within_1deg": "Events fitted within 1°", "share_selected": "Events selected"},
)

OVERVIEWS = {
    "designs_overview": Plot(
        telescope.designs, ["sensitivity", "sensitivity_ratio"], "Neutrinos' tracks from below"
    ),
    "neutrino_overview": Plot(
        telescope.area_and_angle, ["acceptance", "neutrino_angle"], _MOSTLY_SELECTED
    ),
    "muon_overview": Plot(_median, ["by_energy"]),
    "shower_overview": Plot(_median, ["showers_by_energy"]),
    "sky_overview": Plot(observed.sky, ["sky"], _SELECTED),
    "zenith_overview": Plot(partial(histograms, columns=1), ["track_histograms"]),
}
"""The first of these that can be drawn stands on the first screen."""

OF_DETECTOR = {
    "conditions": Plot(conditions.against_time, ["conditions"], "Well fitted tracks"),
    "occupancy": Plot(health.occupancy, ["occupancy"]),
    "string_offsets": Plot(health.string_offsets, ["string_offsets"], "Well fitted tracks"),
    "rate_by_time": Plot(health.rate_by_time, ["rate_by_time"]),
}
"""These are for recorded events, and for simulated ones in which something was found."""

OF_EVENTS = {
    "compared": Plot(health.compared, ["compared_histograms"], _SELECTED),
    "point_spread": Plot(cumulative, ["point_spread"]),
    "time_and_accuracy": Plot(resolution.time_and_accuracy, ["methods"]),
    "differences": Plot(resolution.differences, ["differences"]),
    "resolution_by_energy": Plot(_resolution, ["by_energy"]),
    "resolution_of_selected": Plot(_resolution, ["selected_by_energy"], _SELECTED),
    "resolution_by_zenith": Plot(_resolution, ["by_zenith"]),
    "neutrino_angle": Plot(telescope.angle, ["neutrino_angle"], _SELECTED),
    "energy_dispersion": Plot(telescope.energy_dispersion, ["neutrino_energy"], _SELECTED),
    "score_curves": Plot(as_neutrinos.score_curves, ["score_curves"]),
    "neutrino_response": Plot(
        as_neutrinos.energy_response, ["neutrino_response"], "Neutrino score over 0.5"
    ),
    "spectra": Plot(telescope.spectra, ["spectra"], _SELECTED),
    "sensitivity": Plot(telescope.sensitivity, ["sensitivity"], "Neutrinos' tracks from below"),
    "sky": Plot(observed.sky, ["sky"], _SELECTED),
    "effective_area": Plot(telescope.effective_area, ["acceptance"], _MOSTLY_SELECTED),
    "efficiency_by_energy": Plot(_shares, ["by_energy"]),
    "efficiency_by_zenith": Plot(_shares, ["by_zenith"]),
    "pulls": Plot(resolution.pulls, ["pull_histograms"]),
    "coverage": Plot(resolution.coverage, ["by_energy"]),
    "energy": Plot(resolution.energy_map, ["energy_map"]),
    "energy_resolution": Plot(resolution.energy_resolution, ["energy_by_energy"]),
    "showers": Plot(_resolution, ["showers_by_energy"]),
    "zenith_and_x_errors": Plot(partial(histograms, columns=2), ["error_histograms"]),
    "tracks": Plot(partial(histograms, columns=3, rows=2), ["track_histograms"]),
    "agreement": Plot(observed.agreement, ["angle_to_main"]),
    "residuals": Plot(observed.residuals, ["hit_residuals"], "Selected tracks, or all if none is"),
}
PLOTS = OVERVIEWS | OF_DETECTOR | OF_EVENTS


def drawn_figures(
    tables: dict[str, DataFrame], looks: Looks, origins: list[str], of_detector: bool
) -> Iterator[tuple[str, Figure]]:
    """Those that the tables can fill, and of the overviews only the first. `origins` head each."""
    has_overview = False
    for name, plot in PLOTS.items():
        is_unwanted = has_overview if name in OVERVIEWS else name in OF_DETECTOR and not of_detector
        if is_unwanted or not set(plot.tables) <= set(tables):
            continue
        gc.collect(1)  # the last figure, which refers to itself
        if figure := plot.draw(*(tables[table] for table in plot.tables), looks):
            finish(figure, *origins, plot.selection)
            has_overview |= name in OVERVIEWS
            yield name, figure


def stem_of(name: str) -> str:
    return "overview" if name in OVERVIEWS else name


def save_figures(figures: Iterator[tuple[str, Figure]], folder: Path) -> dict[str, Picture | None]:
    """By name: None for a figure that was not drawn."""
    pictures: dict[str, Picture | None] = dict.fromkeys(PLOTS)
    for name, figure in figures:
        png, pdf = (folder / f"{stem_of(name)}.{ending}" for ending in ("png", "pdf"))
        figure.savefig(png)
        figure.savefig(pdf, metadata={"CreationDate": None})
        files = [png.name, pdf.name, *(f"{table}.csv" for table in PLOTS[name].tables)]
        pictures[name] = Picture(png.read_bytes(), files)
    return pictures
