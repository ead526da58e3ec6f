"""The few figures on a report's first screen."""

from itertools import islice

from nemo_reco.report.tables.formatting import cell
from nemo_reco.report.tables.rows import Row

_MOST = 5
_FIGURES = [
    # The table, the flux if it has several, the column, its unit, and its meaning.
    ("methods", None, "median_angle_deg", "°", "median angle to the true muon, all events"),
    ("methods", None, "selected_median_angle_deg", "°", "the same after the selection"),
    ("showers", None, "median_angle_deg", "°", "median angle of showers to the neutrino"),
    ("showers", None, "median_position_m", " m", "median error of their vertex"),
    ("methods", None, "share_selected", "%", "selected as well fitted tracks"),
    ("rates", "conventional", "selected_per_year", "", "selected a year, of atmospheric neutrinos"),
    ("rates", "astrophysical", "selected_per_year", "", "selected a year, of astrophysical ones"),
    ("rates", "atmospheric muons", "selected_per_year", "", "selected a year"),
    ("methods", None, "share_covered", "%", "within their stated 68% error"),
    ("energy", None, "spread_decades", "", "spread of log₁₀ of the energy"),
    ("methods", None, "n_candidates", "", "up-going neutrino candidates"),
    ("methods", None, "median_stated_error_deg", "°", "median stated error"),
    ("methods", None, "n_fitted", "", "fitted"),
]
_OF_TRUE_MUONS = {("energy", "spread_decades")} | {
    ("methods", name) for name in ("median_angle_deg", "selected_median_angle_deg", "share_covered")
}


def key_figures(
    tables: dict[str, list[Row]], labels: list[str], are_muons: bool
) -> dict[str, list[str]]:
    """The meaning of each, and its value for each of these methods or samples. A few true muons
    among showers are not worth a figure."""
    figures = {}
    for name, flux, column, unit, meaning in _FIGURES:
        if not are_muons and (name, column) in _OF_TRUE_MUONS:
            continue
        values = [cell(_row(tables.get(name, []), label, flux), column) for label in labels]
        if any(value != "–" for value in values):
            figures[meaning] = [value + unit * (value != "–") for value in values]
    return dict(islice(figures.items(), _MOST))


def _row(table: list[Row], label: str, flux: str | None) -> Row:
    rows = (row for row in table if row.get("method", label) == label and row.get("flux") == flux)
    return next(rows, {})
