"""Tables as people read them: headings with units, and rounded numbers."""

import math

from nemo_reco.report.tables.rows import Row

HEADINGS = {
    "method": "Method",
    "minus": "Compared with",
    "true_class": "True class",
    "taken_for": "Taken for",
    "flux": "Flux",
    "simulated": "Simulated",
    "sky": "Sky",
    "years": "Years",
    "spectral_index": "Spectral index",
    "limit_gev_per_cm2_s": "90% sensitivity (GeV cm⁻² s⁻¹)",
    "discovery_gev_per_cm2_s": "5σ discovery flux (GeV cm⁻² s⁻¹)",
    "limit_ratio": "Ratio of the sensitivities",
    "discovery_ratio": "Ratio of the discovery fluxes",
    "verdict": "Verdict",
    "events_factor": "Times as many events would decide",
    "cut": "Cut",
    "n_failing": "Events that fail it",
    "n_removed": "Removed at this step",
    "n_left": "Left",
    "share_left": "Left (%)",
    "atmospheric_per_year": "Atmospheric neutrinos, a year",
    "astrophysical_per_year": "Astrophysical, a year",
    "atmospheric_muons_per_year": "Atmospheric muons, a year",
    "variable": "Quantity",
    "chi2": "χ²",
    "n_degrees": "Degrees of freedom",
    "p_value": "p-value",
    "rate_ratio": "First sample's rate over this one's",
    "median_angle_deg": "Median angle (°)",
    "selected_median_angle_deg": "Median angle of the selected (°)",
    "angle_90_deg": "Angle that holds 90% (°)",
    "share_within_1deg": "Within 1° (%)",
    "median_position_m": "Median position (m)",
    "share_selected": "Selected (%)",
    "share_covered": "Within the 68% error (%)",
    "share_covered_90": "Within the 90% error (%)",
    "share_in_interval": "Energy within its 68% interval (%)",
    "share_as_track": "Taken for a track (%)",
    "share_as_shower": "Taken for a shower (%)",
    "share_passing_as_track": "Passes as a track (%)",
    "share_passing_as_shower": "Passes as a shower (%)",
    "share_up_going": "Up-going (%)",
    "share_taken_for_tracks": "Taken for tracks (%)",
    "median_quality": "Median quality",
    "median_stated_error_deg": "Median stated error (°)",
    "fit_ms": "Fit (ms)",
    "search_and_fit_ms": "With search (ms)",
    "mean_angle_deg": "Mean angle (°)",
    "std_angle_deg": "Std. dev. of the angle (°)",
    "angle_spread_deg": "Spread in angle (°)",
    "x_spread_m": "Spread in X (m)",
    "angle_ratio": "Angle over likelihood's: ours",
    "paper_angle_ratio": "Angle: the paper's ratio",
    "spread_ratio": "Spread over likelihood's: ours",
    "paper_spread_ratio": "Spread: the paper's ratio",
    "x_ratio": "X over likelihood's: ours",
    "paper_x_ratio": "X: the paper's ratio",
    "angle_difference_deg": "Difference in median angle (°)",
    "position_difference_m": "Difference in median position (m)",
    "pull_width_x1": "Pull of the vertical shift",
    "pull_width_x2": "Pull of the sideways shift",
    "pull_width_time": "Pull of the time",
    "pull_width_tilt1": "Pull of the zenith",
    "pull_width_tilt2": "Pull of the azimuth",
    "bias_decades": "Energy bias (decades)",
    "spread_decades": "Energy spread (decades)",
    "triggered_per_year": "Triggered, a year",
    "selected_per_year": "Selected tracks, a year",
    "candidates_per_year": "Neutrino candidates, a year",
    "neutrinos_per_year": "Neutrino score over 0.5, a year",
    "showers_per_year": "Selected showers, a year",
    "n_candidates": "Neutrino candidates",
    "n_neutrinos": "Neutrino score over 0.5",
    "n_fitted": "Fitted",
    "n_too_few_hits": "Too few hits",
    "n_no_track_found": "No track found",
    "n_fit_failed": "Fit failed",
    "n_1_to_10deg_off": "Fitted, 1° to 10° off",
    "n_over_10deg_off": "Fitted, over 10° off",
    "n_selected_over_10deg_off": "Selected, over 10° off",
}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_TIMES = ["fit_ms", "search_and_fit_ms"]
_WITH_TRUTH = ["median_angle_deg", "share_within_1deg", "median_position_m"]
_WITHOUT_TRUTH = ["n_fitted", "share_selected", "share_up_going", "median_stated_error_deg"]


def cells(rows: list[Row], names: list[str]) -> tuple[list[str], list[list[str]]]:
    """The headings and the body: of the columns named, or else of all that have a heading."""
    shown = [name for name in names or HEADINGS if any(name in row for row in rows)]
    return [HEADINGS[name] for name in shown], [[cell(row, name) for name in shown] for row in rows]


def comparison_text(methods: list[Row]) -> str:
    """The short comparison that commands print."""
    measures = _WITH_TRUTH if "median_angle_deg" in methods[0] else _WITHOUT_TRUTH
    headings, body = cells(methods, ["method", *measures, *_TIMES])
    rows = [headings, *body]
    first_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([first.ljust(first_width), *map(str.rjust, rest, widths)])
        for first, *rest in rows
    )


def cell(row: Row, name: str) -> str:
    value = row.get(name, math.nan)
    if isinstance(value, str):
        return value
    if isinstance(value, int):
        return f"{value:,}"
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞"
    is_share = name.startswith("share_")
    factor, decimals = (100.0, 1) if is_share else (1, _decimals(value))
    unit = ""
    if abs(value) >= 1e6:
        factor, decimals, unit = 1e-6, _decimals(1e-6 * value), " million"
    elif name.endswith("per_cm2_s"):
        power = math.floor(math.log10(value))
        factor, decimals, unit = 10.0**-power, 2, f" × 10{str(power).translate(_RAISED)}"

    def number(key: str, sign: str = "") -> str:
        return f"{round(factor * row[key], decimals):{sign},.{max(decimals, 0)}f}".replace("-", "−")

    if math.isfinite(row.get(f"{name}_error", math.nan)):
        return f"{number(name)} ± {number(f'{name}_error')}{unit}"
    if math.isfinite(row.get(f"{name}_low", math.nan)):
        low, high = number(f"{name}_low", "+"), number(f"{name}_high", "+")
        return f"{number(name, '+')}  [{low}, {high}]"
    return number(name) + unit


def _decimals(value: float) -> int:
    """For three significant digits, but no more than four decimals."""
    return min(2 - math.floor(math.log10(abs(value))), 4) if value else 2
