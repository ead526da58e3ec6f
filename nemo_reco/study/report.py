"""The report of a study: one page, its figures, and its numbers."""

import os
from collections.abc import Sequence
from pathlib import Path

from nemo_reco._version import __version__
from nemo_reco.io.result_file import read_results
from nemo_reco.results import Results
from nemo_reco.study import export, markup
from nemo_reco.study.contents import SECTIONS, Listing, Plot
from nemo_reco.study.joining import join
from nemo_reco.study.sample import Sample
from nemo_reco.study.statistics import effective_count
from nemo_reco.study.style import Looks, fix_layout, house_style, looks_of
from nemo_reco.study.tables.collection import all_tables
from nemo_reco.study.tables.formatting import cells
from nemo_reco.study.tables.rows import Table

Source = Results | str | os.PathLike[str]
DEFAULT_TITLE = "Muon track reconstruction"


def write_report(
    results: Source | Sequence[Source],
    directory: str | os.PathLike[str],
    *,
    title: str = DEFAULT_TITLE,
    spectral_index: float | None = None,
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
        Weight simulated muons to dN/dE ∝ E^−index.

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
    export.check_directory(Path(directory), overwrite=True)
    sources = [results] if isinstance(results, Results | str | os.PathLike) else results
    named = [
        (f"results {number}", one) if isinstance(one, Results) else (str(one), read_results(one))
        for number, one in enumerate(sources, 1)
    ]
    sample = join(named)
    if spectral_index is not None:
        sample = sample.reweighted(spectral_index)
    inputs = [_input_record(name, one) for name, one in named]
    tables, notes = all_tables(sample) | {"inputs": inputs}, _notes(sample)
    with export.report_folder(Path(directory)) as folder, house_style():
        for name, table in tables.items():
            export.write_csv(table, folder / f"{name}.csv")
        blocks = [markup.element("p", " ".join(notes)), *_sections(sample, tables, folder)]
        page = markup.page(title, [*blocks, _footer(inputs)])
        (folder / export.PAGE).write_text(page, encoding="utf-8")
        summary = {
            "version": __version__,
            "title": title,
            "n_events": len(sample),
            "n_events_with_truth": len(sample.with_truth),
            "spectral_index": spectral_index,
            "notes": notes,
            "tables": tables,
        }
        export.write_summary(summary, folder)
    return tables


def _input_record(name: str, results: Results) -> dict[str, object]:
    command = results.metadata.get("command", "")
    return {"file": name, "n_events": len(results), "command": command}


def _notes(sample: Sample) -> list[str]:
    count, known = len(sample), len(sample.with_truth)
    truth = "all" if known == count else f"{known:,}"
    notes = [f"{count:,} event{'s' * (count != 1)}, {truth if known else 'none'} with truth."]
    if sample.simulation is not None:
        settings = sample.simulation["settings"]
        source = settings["source"]
        notes.append(
            f"Muons were thrown with spectral index {source['index']:g} from "
            f"{source['energy_min_gev']:,.0f} to {source['energy_max_gev']:,.0f} GeV, at zeniths "
            f"of {source['zenith_min_deg']:g}° to {source['zenith_max_deg']:g}°, with "
            f"{settings['noise_rate_hz'] / 1e3:g} kHz of noise."
        )
    elif known:
        notes.append("There is no effective area: it needs single muons of one nemo-reco sample.")
    if sample.spectral_index is not None:
        notes.append(
            f"Events are weighted to an isotropic flux of index {sample.spectral_index:g}, "
            f"and are then worth {effective_count(sample.weights):,.0f} unweighted ones."
        )
    elif "weight" in sample.events:
        notes.append("In the resolutions each event counts once, whatever its weight.")
    return notes + sample.notes


def _sections(sample: Sample, tables: dict[str, Table], folder: Path) -> list[str]:
    looks = looks_of({label: fit.method for label, fit in sample.fits.items()})
    links, blocks = [], []
    for heading, items in SECTIONS.items():
        shown = [
            _listing(item, tables[item.table], looks)
            if isinstance(item, Listing)
            else _plot(item, tables[item.table], looks, folder)
            for item in items
            if item.table in tables
        ]
        if any(shown):
            anchor = heading.lower().replace(" ", "-")
            links.append(markup.element("a", heading, href=f"#{anchor}"))
            blocks += [markup.element("h2", heading, id=anchor), *shown]
    return [f"<nav>{''.join(links)}</nav>", *blocks]


def _listing(item: Listing, table: Table, looks: Looks) -> str:
    names = item.columns.split()
    if names and names[1] not in table[0]:
        return ""
    colours = {label: look["color"] for label, look in looks.items()}
    content = markup.table(cells(table, names), colours)
    return markup.captioned(content, item.caption, [f"{item.table}.csv"])


def _plot(item: Plot, table: Table, looks: Looks, folder: Path) -> str:
    figure = item.draw(table, looks)
    if figure is None:
        return ""
    png, pdf = folder / f"{item.name}.png", folder / f"{item.name}.pdf"
    fix_layout(figure)
    figure.savefig(png)
    figure.savefig(pdf, metadata={"CreationDate": None})
    content = markup.image(png.read_bytes(), item.caption)
    return markup.captioned(content, item.caption, [png.name, pdf.name, f"{item.table}.csv"])


def _footer(inputs: Table) -> str:
    lines = [f"Input: {row['file']}, made by {row['command'] or 'unknown'}" for row in inputs]
    lines.append(f"Made by nemo-reco {__version__}. Every number is in {export.SUMMARY}.")
    return f"<footer>{''.join(markup.element('p', line) for line in lines)}</footer>"
