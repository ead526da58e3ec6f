"""The report of a study: its numbers, and the page that shows them."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from pandas import DataFrame

from nemo_reco._support.arguments import check_arguments
from nemo_reco._support.errors import InputError
from nemo_reco._support.version import __version__
from nemo_reco.analysis.joining import Named, join, name_of, named_results, short_names
from nemo_reco.analysis.sample import Sample
from nemo_reco.analysis.statistics import effective_count
from nemo_reco.display import brightest
from nemo_reco.graphics.style import house_style
from nemo_reco.io.result_file import Source, listed, with_mask_applied
from nemo_reco.report.directory import (
    PAGE,
    SUMMARY,
    check_report_directory,
    report_folder,
    write_csv,
    write_summary,
)
from nemo_reco.report.figures.catalogue import stem_of
from nemo_reco.report.page import Links, figures_of, report_page
from nemo_reco.report.tables.collection import all_tables, compared_tables
from nemo_reco.report.tables.designs import verdict_sentences
from nemo_reco.report.tables.rows import Row, rows_of, table_of
from nemo_reco.report.tables.sensitivity import sensitivity_note
from nemo_reco.tables.cuts import Cut

DEFAULT_TITLE = "Muon track reconstruction"
_MOST_YEARS = 1000.0
_ON_TOP = {PAGE: PAGE, SUMMARY: SUMMARY, brightest.PAGE: "event.html"}
_python_strings = partial(pandas.option_context, "mode.string_storage", "python")
"""Arrow's strings, which pandas prefers, refuse a file's name that is not UTF-8."""


def write_report(
    results: Source | Sequence[Source],
    directory: str | os.PathLike[str],
    *,
    title: str = DEFAULT_TITLE,
    spectral_index: float | None = None,
    compare: bool = False,
    years: float = 10.0,
    neutrinos: bool = False,
    where: str | None = None,
    selection: ArrayLike | None = None,
    overwrite: bool | None = None,
) -> dict[str, list[Row]]:
    """Write ``index.html``, its figures, ``summary.json`` and CSV files, as ``nemo-reco study``.

    Parameters
    ----------
    results : Results, str or path, or a sequence of them
        Results of the same events are compared, and those of different events pooled.
    directory : str or path
        An earlier report in it is replaced. Any other file that is in the way is refused.
    title : str
        The heading of the page.
    spectral_index : float, optional
        Weight simulated muons or neutrinos to dN/dE ∝ E^−index.
    compare : bool
        Set the results side by side, whatever their detectors and events. A folder or a pattern
        is then one sample, and the column ``method`` of the tables names the samples.
    years : float
        The live time that the sensitivity is for. Its source has the `spectral_index`, or 2.
    neutrinos : bool
        Take the sensitivity's events, directions and energies from the table of neutrinos.
    where : str, optional
        Your own cut, such as ``"quality > 80 and angular_error < 0.01"``. Angles are in radians.
    selection : array_like of bool, optional
        For each event, whether to keep it.
    overwrite : bool, optional
        False refuses a directory that is not empty.

    Returns
    -------
    dict of list of dict
        The tables by name, each a list of rows. Columns name their units, as ``median_angle_deg``.

    Examples
    --------
    >>> import nemo_reco
    >>> events = nemo_reco.simulate(3, seed=1)
    >>> tables = nemo_reco.write_report(nemo_reco.reconstruct(events), "report")
    >>> [row["method"] for row in tables["methods"]]
    ['gsf']
    """
    check_arguments(write_report, locals())
    check_report_directory(Path(directory), overwrite is not False)
    samples, files = _samples(results, spectral_index, compare, years, neutrinos, where, selection)
    return write_study(samples, files, Path(directory), title)


def report_figures(
    results: Source | Sequence[Source],
    *,
    spectral_index: float | None = None,
    compare: bool = False,
    years: float = 10.0,
    neutrinos: bool = False,
    where: str | None = None,
    selection: ArrayLike | None = None,
) -> dict[str, Figure]:
    """The figures of the report, to show in a notebook or to change. Nothing is written.

    Parameters
    ----------
    results : Results, str or path, or a sequence of them
        As for `write_report`.
    spectral_index, compare, years, neutrinos, where, selection : optional
        The same.

    Returns
    -------
    dict of matplotlib.figure.Figure
        By the names of the report's files. ``"overview"`` is the one on its first screen.

    Examples
    --------
    >>> import nemo_reco
    >>> figures = nemo_reco.report_figures(nemo_reco.reconstruct(nemo_reco.simulate(3, seed=1)))
    >>> figures["overview"].savefig("resolution.pdf")
    """
    check_arguments(report_figures, locals())
    samples, _ = _samples(results, spectral_index, compare, years, neutrinos, where, selection)
    with _python_strings(), house_style():
        figures = figures_of(samples, _tables(samples))
        return _ByName({stem_of(name): figure for name, figure in figures})


class _ByName(dict[str, Any]):
    """A notebook would otherwise print every row of every table."""

    def __repr__(self) -> str:
        return f"<dict of {', '.join(self)}>"


def _samples(
    results: Source | Sequence[Source],
    spectral_index: float | None,
    compare: bool,
    years: float,
    neutrinos: bool,
    where: str | None,
    selection: ArrayLike | None,
) -> tuple[dict[str, Sample], Named]:
    if not 0 < years <= _MOST_YEARS:
        raise InputError(f"the live time cannot be {years:g} years", "Give up to a thousand.")
    cut, groups = None if where is None else Cut(where), _groups(listed(results), selection)
    files = [file for _, group in groups for file in group]
    samples = _apart(groups) if compare else {"": join(files)}
    samples = {
        name: _cut(replace(sample, years=years, uses_neutrinos=neutrinos), cut)
        for name, sample in samples.items()
    }
    if spectral_index is not None:
        samples = {name: sample.reweighted(spectral_index) for name, sample in samples.items()}
    return samples, files


def _tables(samples: dict[str, Sample]) -> dict[str, DataFrame]:
    return compared_tables(samples) if len(samples) > 1 else all_tables(samples[""])


@_python_strings()
def write_study(
    samples: dict[str, Sample], files: Named, directory: Path, title: str, parts: str = ""
) -> dict[str, list[Row]]:
    """Return the tables' rows. A sample that is not compared has the name "". If `parts` names a
    subfolder, the figures and tables go there, and leave the two pages and the summary on top."""
    tables = _tables(samples)
    tables["inputs"] = table_of(
        {"file": Path(name).name, "n_events": len(results), "command": results.provenance.program}
        for name, results in files
    )
    rows = {name: rows_of(table) for name, table in tables.items()}
    notes = _notes_on_all(samples, "sensitivity" in rows)
    with report_folder(directory / parts, directory) as folder, house_style():
        for name, table in tables.items():
            write_csv(table, folder / f"{name}.csv")
        name, results = files[0]
        show_command = brightest.draw_brightest(results, Path(name).name, folder)
        event_page = _ON_TOP[brightest.PAGE] if parts else brightest.PAGE
        has_event = (folder / brightest.PAGE).exists()
        links = Links(parts and f"{parts}/", event_page if has_event else None, show_command)
        page = report_page(samples, tables, title, notes, links, folder)
        (folder / PAGE).write_text(page, encoding="utf-8")
        summary = {
            "version": __version__,
            "title": title,
            "n_events": sum(map(len, samples.values())),
            "n_events_with_truth": sum(len(sample.with_truth) for sample in samples.values()),
            "spectral_index": next(iter(samples.values())).spectral_index,
            "notes": notes + verdict_sentences(rows),
            "tables": rows,
        }
        write_summary(summary, folder)
    if parts:
        for name, on_top in _ON_TOP.items():
            (directory / parts / name).replace(directory / on_top)
    return _ByName(rows)


def _groups(sources: list[Source], selection: ArrayLike | None) -> list[tuple[str, Named]]:
    """Each source's name, and the results that it stands for."""
    groups = [
        (name_of(source, number), list(named_results([source], number)))
        for number, source in enumerate(sources, 1)
    ]
    if isinstance(selection, str):
        raise InputError("'selection' is text, and not a mask", "Give a cut as where.")
    kept: Any = iter(with_mask_applied([r for _, group in groups for _, r in group], selection)[0])
    return [(name, [(file, next(kept)) for file, _ in group]) for name, group in groups]


def _cut(sample: Sample, cut: Cut | None) -> Sample:
    if cut and not len(sample := sample.passing(cut)):
        raise InputError(f"no event passes the cut '{cut.text}'", "Angles are in radians.")
    return sample


def _apart(groups: list[tuple[str, Named]]) -> dict[str, Sample]:
    names = short_names(name for name, _ in groups)
    if len(names) == 1 and len(groups[0][1]) > 1:  # one folder or pattern: its files are meant
        return _apart([(file, [(file, results)]) for file, results in groups[0][1]])
    if len(names) < 2:
        raise InputError("there is only one sample to compare", "Give two or more.")
    return {names[name]: join(group) for name, group in groups}


def _notes_on_all(samples: dict[str, Sample], has_sensitivity: bool) -> list[str]:
    """What holds for every sample is said once, and the rest under the sample's name."""
    each = {name: _notes(sample, has_sensitivity) for name, sample in samples.items()}
    first, *others = each.values()
    shared = [note for note in first if all(note in notes for notes in others)]
    return shared + [
        f"{name}: {note}" for name, notes in each.items() for note in notes if note not in shared
    ]


def _notes(sample: Sample, has_sensitivity: bool) -> list[str]:
    notes = []
    if 0 < len(sample.with_truth) < len(sample):
        notes.append(f"{len(sample.with_truth):,} of the events have a true muon.")
    if sample.simulation:
        settings = sample.simulation.settings
        source, noise_hz = settings.source, settings.noise_rate_hz
        spectrum = f"with spectral index {source.index:g} " if source.index is not None else ""
        thrown = f"Thrown {spectrum}at zeniths of {source.zenith_min_deg:g}° to "
        thrown += f"{source.zenith_max_deg:g}°, with {(noise_hz or 0) / 1e3:g} kHz of noise."
        notes += [thrown] * (source.kind != "noise")
    if sample.spectral_index is not None:
        notes.append(
            f"Events are weighted to an isotropic flux of index {sample.spectral_index:g}, "
            f"and are then worth {effective_count(sample.weights):,.0f} unweighted ones."
        )
    elif "weight" in sample.events:
        notes.append("In the resolutions each event counts once, whatever its weight.")
    return [*notes, *sample.notes, *filter(None, [sensitivity_note(sample, has_sensitivity)])]
