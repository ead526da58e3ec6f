"""What a report shows, in order. An item whose table the sample cannot fill is left out."""

from collections.abc import Callable
from typing import NamedTuple

from matplotlib.figure import Figure

from nemo_reco.report.figures import (
    acceptance,
    energy_response,
    health,
    neutrinos,
    observed,
    resolution,
)

_ALL, _SELECTED = "all triggered events", "after the recommended selection"


class Listing(NamedTuple):
    table: str
    caption: str
    columns: str = ""
    """Separated by spaces; by default all. The first after ``method`` has to be there."""


class Plot(NamedTuple):
    tables: str
    """Separated by spaces. `draw` gets each of them, and then the looks."""
    name: str
    draw: Callable[..., Figure | None]
    caption: str
    selection: str = _ALL


METHODS = {
    "gsf": "Our Gaussian sum filter, with a mixture of delays for each kind of hit.",
    "likelihood": "A maximum-likelihood fit with the same hits and mixtures.",
    "gsf-paper": "De Rosa and Petukhov's Gaussian sum filter, with one mixture for all hits.",
    "ekf": "An extended Kalman filter, with one Gaussian for each hit.",
    "kfs": "The same Kalman filter, with its Gaussian shifted to later times.",
    "jpp": "KM3NeT's own fit, as the input has it.",
    "robust": "Frühwirth's robust Kalman filter.",
    "trimmed": "Least squares that drop the worst hits.",
    "broken-line": "Blobel's fit, which lets the muon scatter.",
    "prefit": "The search's own track, from which the others start.",
}

_BANDS = "Bands hold 68% of bootstrap samples; thin bins, of under 20 events, are not drawn."
_SKY = Plot("sky", "sky", observed.sky, "Where the tracks came from; at most 5,000.", _SELECTED)
LEADS = [
    Plot(
        "acceptance neutrino_angle",
        "overview",
        neutrinos.area_and_angle,
        "The mean of neutrinos and antineutrinos. The kinematic angle is that of the true muon.",
        f"{_SELECTED}, unless labelled otherwise",
    ),
    Plot(
        "by_energy", "overview", resolution.median_alone, f"A failed fit counts as 180°. {_BANDS}"
    ),
    Plot("showers_by_energy", "overview", resolution.median_alone, f"Showers. {_BANDS}"),
    _SKY._replace(name="overview"),
    Plot("track_histograms", "overview", observed.zeniths, "Where the tracks came from."),
]
"""The first of these that can be drawn stands on the first screen."""

SHIFT = [
    Plot("occupancy", "occupancy", health.occupancy, "Each module's hits. White is no module."),
    Plot(
        "string_offsets",
        "string_offsets",
        health.string_offsets,
        "How late each string's hits come, against the tracks of the run's first events.",
        "well fitted tracks",
    ),
    Plot("rate_by_time", "rate_by_time", health.rate_by_time, "The rate of events."),
]
"""These open the report of events without truth."""
SIDE_BY_SIDE: list[Listing | Plot] = [
    Plot(
        "compared_histograms",
        "compared",
        health.compared,
        "In Hz if every live time is known. The outermost bins hold all that lies beyond them.",
        _SELECTED,
    ),
    Listing(
        "compared_tests",
        "The first sample against each other one. χ² tests the shapes alone, with statistical "
        "errors; a small p-value says that they differ. The ratio is that of the whole rates.",
    ),
]

SECTIONS: dict[str, list[Listing | Plot]] = {
    "Accuracy of each method": [
        Listing(
            "methods",
            "All events count, a failed fit as 180°. The position error is the distance from the "
            "fitted point to the true track. Times are processor time per event; the search is "
            "shared by all methods.",
            "method median_angle_deg selected_median_angle_deg angle_90_deg share_within_1deg "
            "median_position_m fit_ms search_and_fit_ms",
        ),
        Plot(
            "point_spread",
            "point_spread",
            resolution.point_spread,
            "The cumulative point-spread function.",
        ),
        Plot(
            "methods", "time_and_accuracy", resolution.time_and_accuracy, "Time against accuracy."
        ),
        Listing(
            "differences",
            "Differences of medians on the same events, with paired 95% bootstrap intervals. "
            "Only an interval that excludes zero shows a difference.",
        ),
        Plot("differences", "differences", resolution.differences, "The same intervals, drawn."),
    ],
    "Resolution by energy and zenith": [
        Plot(
            "by_energy",
            "resolution_by_energy",
            resolution.median_angle,
            f"Against the true energy. {_BANDS}",
        ),
        Plot(
            "selected_by_energy",
            "resolution_of_selected",
            resolution.median_angle,
            "Each method on the events that it selects itself.",
            _SELECTED,
        ),
        Plot(
            "by_zenith", "resolution_by_zenith", resolution.median_angle, "Against the true zenith."
        ),
    ],
    "Neutrinos: direction, energy, rates and sensitivity": [
        Listing(
            "rates",
            "Only the types, energies and directions that were simulated count. Errors are those "
            "of the simulation's size.",
        ),
        Plot(
            "neutrino_angle",
            "neutrino_angle",
            neutrinos.angle,
            "The point-spread function. The kinematic angle, from the neutrino to the true muon, "
            "is what no detector can improve on.",
            _SELECTED,
        ),
        Plot(
            "neutrino_energy",
            "energy_dispersion",
            neutrinos.energy_dispersion,
            "The median, and the band that holds 68% of the events. A muon has only a part of the "
            "neutrino's energy.",
            _SELECTED,
        ),
        Plot("spectra", "spectra", neutrinos.spectra, "The background, and any signal.", _SELECTED),
        Plot(
            "sensitivity",
            "sensitivity",
            neutrinos.sensitivity,
            "To a point source: E²Φ at 100 TeV of one flavour, from a likelihood binned in angle "
            "and energy. Bands hold 68% of bootstrap samples of the simulation.",
            "up-going neutrino candidates",
        ),
        Listing(
            "sky_sensitivity",
            "The harmonic mean over the whole sky, in which a source never seen counts too.",
        ),
        Listing(
            "sensitivity_ratio",
            "Under 1 is better. Designs are told apart if their sensitivities differ by 2σ.",
        ),
    ],
    "What each cut removes": [
        Listing("cut_flow", "Your own cuts, then those of the recommended selections, in turn.")
    ],
    "Sky map": [_SKY],
    "Effective area and efficiency": [
        Plot(
            "acceptance",
            "effective_area",
            acceptance.effective_area,
            "Each averaged over the other variable. For muons, the efficiency is the area over "
            "that of the generation surface.",
            f"{_SELECTED}, unless labelled otherwise",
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
    "Can the stated errors be believed?": [
        Listing(
            "pulls",
            "The two errors should hold 68% and 90% of the true directions. A pull is an error "
            "over its stated σ, and the width given (half the central 68%) should be 1. The shifts "
            "are across the track.",
        ),
        Plot("pull_histograms", "pulls", resolution.pulls, "Three of the five pulls."),
        Plot("by_energy", "coverage", resolution.coverage, "Coverage against the true energy."),
    ],
    "Muon energy": [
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
            "method n_fitted median_angle_deg share_covered median_position_m bias_decades "
            "spread_decades share_selected share_taken_for_tracks",
        ),
        Plot("showers_by_energy", "showers", resolution.median_angle, f"Showers. {_BANDS}"),
    ],
    "Beside De Rosa and Petukhov's table": [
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
    "The fitted tracks, and failures": [
        Listing(
            "methods",
            "What can be known without truth. Medians are those of the fitted tracks. Another "
            "program's quality is on a scale of its own.",
            "method n_fitted share_selected n_candidates share_up_going median_quality "
            "median_stated_error_deg fit_ms",
        ),
        Plot("track_histograms", "tracks", observed.tracks, "The fitted tracks."),
        Plot("angle_to_main", "agreement", observed.agreement, "Agreement between the methods."),
        Listing("outcomes", "Why events have no track, or a wrong one; unweighted."),
    ],
    "Residuals of these events' hits": [
        Plot(
            "hit_residuals",
            "residuals",
            observed.residuals,
            "The first hit on each PMT within 100 m of a fitted track, noise included. A wide or "
            "double peak points to a detector that needs aligning.",
            "selected tracks, or all if none is",
        ),
    ],
}
