"""What a report shows, in order. An item whose table the sample cannot fill is left out."""

from collections.abc import Callable
from typing import NamedTuple

from matplotlib.figure import Figure

from nemo_reco.study.figures import acceptance, energy_response, observed, residuals, resolution
from nemo_reco.study.style import Looks
from nemo_reco.study.tables.rows import Table


class Listing(NamedTuple):
    table: str
    caption: str
    columns: str = ""
    """Separated by spaces; by default all. The first after ``method`` has to be there."""


class Plot(NamedTuple):
    table: str
    name: str
    draw: Callable[[Table, Looks], Figure | None]
    caption: str


_BANDS = (
    "Bands are one bootstrap standard deviation; thin lines have theirs in the CSV. Bins of under "
    "five events are not drawn."
)

SECTIONS: dict[str, list[Listing | Plot]] = {
    "Comparison": [
        Listing(
            "methods",
            "All events count, a failed fit as 180°. The position error is the distance from the "
            "fitted point to the true track. Times are processor time per event; the search is "
            "shared by all methods.",
            "method median_angle_deg angle_68_deg angle_90_deg share_within_1deg "
            "median_position_m fit_ms search_and_fit_ms",
        ),
        Plot(
            "point_spread",
            "point_spread",
            resolution.point_spread,
            "The cumulative point-spread function.",
        ),
        Plot(
            "methods",
            "time_and_accuracy",
            resolution.time_and_accuracy,
            "Time against accuracy.",
        ),
        Listing(
            "differences",
            "Differences of medians on the same events, with paired 95% bootstrap intervals. "
            "Only an interval that excludes zero shows a difference.",
        ),
        Plot("differences", "differences", resolution.differences, "The same intervals, drawn."),
    ],
    "Resolution": [
        Plot(
            "by_energy",
            "resolution_by_energy",
            resolution.median_angle,
            f"Against the true energy. {_BANDS}",
        ),
        Plot(
            "by_zenith",
            "resolution_by_zenith",
            resolution.median_angle,
            f"Against the true zenith. {_BANDS}",
        ),
    ],
    "De Rosa and Petukhov": [
        Listing(
            "paper",
            "The paper's measures. A spread is half the central 68%. Lost tracks decide the mean "
            "and the standard deviation, so our ratios to the likelihood fit are those of the "
            "median and the spreads; the paper's are those of its mθ, σθ and σX.",
        ),
        Plot(
            "error_histograms",
            "zenith_and_x_errors",
            resolution.zenith_and_x_errors,
            "Errors in zenith, and in X across the track at the fitted point.",
        ),
    ],
    "Efficiency": [
        Plot(
            "acceptance",
            "effective_area",
            acceptance.effective_area,
            "At trigger level and after each method's selection, averaged over the other "
            "variable. The efficiency is the area over that of the generation surface.",
        ),
        Plot(
            "by_energy",
            "efficiency_by_energy",
            acceptance.shares_of_triggered,
            "Shares of the events in the files, against the true energy.",
        ),
        Plot(
            "by_zenith",
            "efficiency_by_zenith",
            acceptance.shares_of_triggered,
            "The same against the true zenith.",
        ),
    ],
    "Errors": [
        Listing(
            "pulls",
            "The coverage of the stated angular error should be 68%, and the widths of the five "
            "pulls (half the central 68%) should be 1.",
        ),
        Plot("pull_histograms", "pulls", resolution.pulls, "Three of the five pulls."),
        Plot("by_energy", "coverage", resolution.coverage, "Coverage against the true energy."),
    ],
    "Energy": [
        Listing(
            "energy",
            "The median and half the central 68% of log₁₀(reconstructed / true). The baseline is "
            "the count of hit PMTs, calibrated on the other half of these events; unlike the "
            "methods, it therefore knows their spectrum.",
        ),
        Plot("energy_map", "energy", energy_response.energy_map, "Unweighted events."),
        Plot(
            "energy_by_energy",
            "energy_resolution",
            energy_response.energy_resolution,
            "Bias and spread against the true energy.",
        ),
    ],
    "Showers": [
        Listing(
            "showers",
            "With truth, these are the neutrinos without a muon. The position is that of the "
            "vertex, and the energy that of an electron with as much light.",
        ),
        Plot("showers_by_energy", "showers", resolution.median_angle, f"Showers. {_BANDS}"),
    ],
    "Tracks": [
        Listing(
            "methods",
            "What can be known without truth. Medians are those of the fitted tracks. Another "
            "program's quality is on a scale of its own.",
            "method n_fitted share_selected share_up_going median_quality "
            "median_stated_error_deg fit_ms",
        ),
        Plot("track_histograms", "tracks", observed.tracks, "The fitted tracks."),
        Plot("angle_to_main", "agreement", observed.agreement, "Agreement between the methods."),
    ],
    "Failures": [Listing("outcomes", "Why events have no track, or a wrong one; unweighted.")],
    "Residuals": [
        Plot(
            "residuals",
            "residuals",
            residuals.residuals,
            "Time residuals of the hits that were held out when the response model was "
            "calibrated, noise included. They are not those of the events studied here.",
        ),
    ],
}
