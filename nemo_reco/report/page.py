"""A report's page: one screen that answers the question, and the details folded below it."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from pandas import DataFrame

from nemo_reco._support.version import __version__
from nemo_reco.analysis.origin import detector_text, events_text, telescope_lines
from nemo_reco.analysis.sample import Sample
from nemo_reco.conditions.verdict import Verdict, corrections, problems
from nemo_reco.graphics.markup import render
from nemo_reco.graphics.style import Looks, looks_of, looks_of_samples
from nemo_reco.report.figures.catalogue import drawn_figures, save_figures
from nemo_reco.report.tables.designs import verdict_sentences
from nemo_reco.report.tables.formatting import cell, cells
from nemo_reco.report.tables.rows import Row, rows_of

_MOST_KEY_FIGURES = 5
_KEY_FIGURES = [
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
    ("methods", None, "n_neutrinos", "", "have a neutrino score over 0.5"),
    ("methods", None, "n_candidates", "", "up-going neutrino candidates"),
    ("methods", None, "median_stated_error_deg", "°", "median stated error"),
    ("methods", None, "n_fitted", "", "fitted"),
]
_OF_TRUE_MUONS = {("energy", "spread_decades")} | {
    ("methods", name) for name in ("median_angle_deg", "selected_median_angle_deg", "share_covered")
}


class Links(NamedTuple):
    """What a page points to."""

    parts: str
    """The way from the page to its figures and tables: empty, or ending in a slash."""
    event_page: str | None
    show_command: str
    """It draws the brightest event, where that has no page."""


def report_page(
    samples: dict[str, Sample],
    tables: dict[str, DataFrame],
    title: str,
    notes: list[str],
    links: Links,
    folder: Path,
) -> str:
    """`samples` are compared, unless there is one. The figures are also saved in `folder`."""
    first, is_comparison = next(iter(samples.values())), len(samples) > 1
    leading = list(samples) if is_comparison else [first.main_label]
    verdicts = {
        name: Verdict.of(sample.health) for name, sample in samples.items() if sample.health
    }
    are_muons = any(2 * len(sample.with_truth) > len(sample) for sample in samples.values())
    rows = {name: rows_of(table) for name, table in tables.items()}
    return render(
        "report/comparison.html" if is_comparison else "report/page.html",
        title=title,
        notes=notes,
        links=links,
        origins=[_origin(name, sample) for name, sample in samples.items()],
        verdicts=verdicts,
        is_recorded=_is_recorded(samples),
        is_comparison=is_comparison,
        sample=first,
        leading=leading,
        key_figures=_key_figures(rows, leading, are_muons),
        colours={label: look["color"] for label, look in _looks(samples).items()},
        pictures=save_figures(figures_of(samples, tables), folder),
        tables=rows,
        outcomes=verdict_sentences(rows),
        cells=cells,
        telescopes={name: telescope_lines(sample.inputs) for name, sample in samples.items()},
        version=__version__,
    )


def figures_of(
    samples: dict[str, Sample], tables: dict[str, DataFrame]
) -> Iterator[tuple[str, Figure]]:
    healths = [sample.health for sample in samples.values() if sample.health]
    has_faults = any(problems(health) or corrections(health) for health in healths)
    origins = [_origin(name, sample) for name, sample in samples.items()]
    return drawn_figures(tables, _looks(samples), origins, has_faults or _is_recorded(samples))


def _is_recorded(samples: dict[str, Sample]) -> bool:
    return any(not sample.truth for sample in samples.values())


def _looks(samples: dict[str, Sample]) -> Looks:
    if len(samples) > 1:
        return looks_of_samples(list(samples))
    (sample,) = samples.values()
    return looks_of({label: sample.fits[label].method for label in sample.drawn_labels})


def _origin(name: str, sample: Sample) -> str:
    """Only samples that are compared have names."""
    events = events_text(sample.inputs, sample.events, bool(sample.truth))
    text = f"{events}; detector: {detector_text(sample.inputs)}"
    if sample.spectral_index is not None:
        text += f"; weighted to E^−{sample.spectral_index:g}"
    return f"{name}: {text}; method: {sample.main_label}" if name else text


def _key_figures(
    tables: dict[str, list[Row]], labels: list[str], are_muons: bool
) -> dict[str, list[str]]:
    """The meaning of each, and its value for each of these methods or samples. A few true muons
    among showers are not worth a figure, nor are the rates of samples that cover other ranges."""
    figures = {}
    for name, flux, column, unit, meaning in _KEY_FIGURES:
        if not are_muons and (name, column) in _OF_TRUE_MUONS:
            continue
        rows = [_row(tables.get(name, []), label, flux) for label in labels]
        values = [cell(row, column) for row in rows]
        ranges = {f" ({row['simulated']})" for row in rows if "simulated" in row}
        if any(value != "–" for value in values) and len(ranges) < 2:
            figures[meaning + "".join(ranges)] = [value + unit * (value != "–") for value in values]
    return dict(islice(figures.items(), _MOST_KEY_FIGURES))


def _row(table: list[Row], label: str, flux: str | None) -> Row:
    rows = (row for row in table if row.get("method", label) == label and row.get("flux") == flux)
    return next(rows, {})
