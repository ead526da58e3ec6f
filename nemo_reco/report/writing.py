"""The report of a study: its numbers, and the page that shows them."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from nemo_reco._support.errors import InputError
from nemo_reco._support.version import __version__
from nemo_reco.analysis.joining import join, short_names
from nemo_reco.analysis.sample import Sample
from nemo_reco.analysis.statistics import effective_count
from nemo_reco.display.brightest import draw_brightest
from nemo_reco.graphics.style import house_style
from nemo_reco.io.result_file import Source, listed, read_results, result_files, with_mask_applied
from nemo_reco.report import directory as report_files
from nemo_reco.report.page import ReportPage
from nemo_reco.report.tables.collection import all_tables, compared_tables
from nemo_reco.report.tables.rows import Table
from nemo_reco.report.tables.sensitivity import muon_note, ratio_notes
from nemo_reco.tables.cuts import Cut
from nemo_reco.tables.results import Results

DEFAULT_TITLE = "Muon track reconstruction"
_MOST_YEARS = 1000.0
Named = list[tuple[str, Results]]


def write_report(
    results: Source | Sequence[Source],
    directory: str | os.PathLike[str],
    *,
    title: str = DEFAULT_TITLE,
    spectral_index: float | None = None,
    compare: bool = False,
    years: float = 10.0,
    where: str | None = None,
    selection: ArrayLike | None = None,
) -> dict[str, Table]:
    """Write ``index.html``, its figures, ``summary.json`` and CSV files, as ``nemo-reco study``.

    Parameters
    ----------
    results : Results, str or path, or a sequence of them
        Results of the same events are compared, and those of different events pooled.
    directory : str or path
        An earlier report in it is replaced.
    title : str
        The heading of the page.
    spectral_index : float, optional
        Weight simulated muons or neutrinos to dN/dE ∝ E^−index.
    compare : bool
        Set the results side by side, whatever their detectors and events. A folder or a pattern
        is then one sample, and the column ``method`` of the tables names the samples.
    years : float
        The live time that the sensitivity is for. Its source has the `spectral_index`, or 2.
    where : str, optional
        Your own cut, such as ``"quality > 80 and angular_error < 0.01"``. Angles are in radians.
    selection : array_like of bool, optional
        For each event, whether to keep it.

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
    report_files.check_directory(Path(directory), overwrite=True)
    if not 0 < years <= _MOST_YEARS:
        raise InputError(f"the live time cannot be {years:g} years", "Give up to a thousand.")
    cut, groups = None if where is None else Cut(where), _groups(listed(results), selection)
    named = [one for _, group in groups for one in group]
    samples = _apart(groups) if compare else {"": join(named)}
    samples = {name: _cut(replace(one, years=years), cut) for name, one in samples.items()}
    if spectral_index is not None:
        samples = {name: sample.reweighted(spectral_index) for name, sample in samples.items()}
    tables = compared_tables(samples) if compare else all_tables(samples[""])
    tables["inputs"] = [
        {"file": name, "n_events": len(one), "command": one.metadata.get("command", "")}
        for name, one in named
    ]
    each = {name: _notes(sample, "sensitivity" in tables) for name, sample in samples.items()}
    notes = [
        note for note in next(iter(each.values())) if all(note in own for own in each.values())
    ]
    notes += [f"{name}: {note}" for name, own in each.items() for note in own if note not in notes]
    notes += ratio_notes(tables.get("sensitivity_ratio", []))
    with report_files.report_folder(Path(directory)) as folder, house_style():
        for name, table in tables.items():
            report_files.write_csv(table, folder / f"{name}.csv")
        show_command = draw_brightest(named[0][1], Path(named[0][0]), folder)
        page = ReportPage(samples, tables, folder).text(title, notes, show_command)
        (folder / report_files.PAGE).write_text(page, encoding="utf-8")
        summary = {
            "version": __version__,
            "title": title,
            "n_events": sum(map(len, samples.values())),
            "n_events_with_truth": sum(len(one.with_truth) for one in samples.values()),
            "spectral_index": spectral_index,
            "notes": notes,
            "tables": tables,
        }
        report_files.write_summary(summary, folder)
    return tables


def _groups(sources: list[Source], selection: ArrayLike | None) -> list[tuple[str, Named]]:
    """Each source's name, and the results that it stands for."""
    groups = [
        (f"results {number}", [(f"results {number}", one)])
        if isinstance(one, Results)
        else (str(one), [(str(file), read_results(file)) for file in result_files([Path(one)])])
        for number, one in enumerate(sources, 1)
    ]
    if isinstance(selection, str):
        raise InputError("'selection' is text, and not a mask", "Give a cut as where.")
    kept: Any = iter(with_mask_applied([r for _, own in groups for _, r in own], selection)[0])
    return [(name, [(file, next(kept)) for file, _ in group]) for name, group in groups]


def _cut(sample: Sample, cut: Cut | None) -> Sample:
    if cut and not len(sample := sample.passing(cut)):
        raise InputError(f"no event passes the cut '{cut.text}'", "Angles are in radians.")
    return sample


def _apart(groups: list[tuple[str, Named]]) -> dict[str, Sample]:
    names = short_names({name for name, _ in groups})
    if len(names) == 1 and len(groups[0][1]) > 1:  # one folder or pattern: its files are meant
        return _apart([(name, [(name, one)]) for name, one in groups[0][1]])
    if len(names) < 2:
        raise InputError("there is only one sample to compare", "Give two or more.")
    return {names[name]: join(group) for name, group in groups}


def _notes(sample: Sample, has_sensitivity: bool) -> list[str]:
    notes, settings = [], sample.simulation.get("settings", {})
    if 0 < len(sample.with_truth) < len(sample):
        notes.append(f"{len(sample.with_truth):,} of the events have a true muon.")
    if source := settings.get("source"):
        spectrum = (
            f"with spectral index {source['index']:g} " if source["index"] is not None else ""
        )
        thrown = f"Thrown {spectrum}at zeniths of {source['zenith_min_deg']:g}° to "
        thrown += (
            f"{source['zenith_max_deg']:g}°, with {settings['noise_rate_hz'] / 1e3:g} kHz of noise."
        )
        notes += [thrown] * (source["kind"] != "noise")
    if sample.spectral_index is not None:
        notes.append(
            f"Events are weighted to an isotropic flux of index {sample.spectral_index:g}, "
            f"and are then worth {effective_count(sample.weights):,.0f} unweighted ones."
        )
    elif "weight" in sample.events:
        notes.append("In the resolutions each event counts once, whatever its weight.")
    return notes + sample.notes + [muon_note(sample)] * has_sensitivity
