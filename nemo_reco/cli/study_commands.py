"""The commands that show results: demo, study and show."""

from pathlib import Path
from typing import Annotated

import typer

from nemo_reco.cli import arguments as a
from nemo_reco.cli.console import console_of

Title = Annotated[str | None, typer.Option(metavar="TEXT", help="The heading.")]


def demo(
    context: typer.Context,
    output: a.Directory = Path("nemo-demo"),
    paper: Annotated[
        bool, typer.Option("--paper", help="Redo De Rosa and Petukhov's talk, claim by claim.")
    ] = False,
    n_events: Annotated[
        int | None,
        typer.Option("--events", "-n", min=1, metavar="N", help="600, or 3,000 with --paper."),
    ] = None,
    jobs: a.Jobs = None,
    overwrite: a.Overwrite = False,
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Simulate muons, reconstruct them with every method, and write the report."""
    with console_of(context, quiet, verbose) as console:
        from nemo_reco.cli.demo import run_demo
        from nemo_reco.report.directory import PAGE, check_report_directory
        from nemo_reco.report.tables.formatting import comparison_text

        check_report_directory(output, overwrite)
        if paper:
            from nemo_reco.report.paper.writing import write_paper

            lines = write_paper(output, n_events or 3000, jobs, console.progress)
        else:
            lines = [comparison_text(run_demo(output, n_events or 600, jobs, console.progress))]
        print(*lines, f"wrote {output / PAGE}", sep="\n")


def study(
    context: typer.Context,
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="RECO.h5...", help="Results of the same events are compared, others pooled."
        ),
    ],
    output: a.Directory,
    title: Title = None,
    spectral_index: Annotated[
        float | None,
        typer.Option(metavar="INDEX", help="Weight simulated events to dN/dE ∝ E^−INDEX."),
    ] = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Set different detectors or samples side by side.")
    ] = False,
    years: Annotated[float, typer.Option(metavar="N", help="The sensitivity's live time.")] = 10.0,
    neutrinos: Annotated[
        bool, typer.Option("--neutrinos", help="Base the sensitivity on the table of neutrinos.")
    ] = False,
    where: a.Where = None,
    overwrite: a.Overwrite = False,
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Write a report on result files: a page, figures and tables."""
    with console_of(context, quiet, verbose):
        from nemo_reco.report.directory import PAGE
        from nemo_reco.report.tables.designs import verdict_sentences
        from nemo_reco.report.tables.formatting import comparison_text
        from nemo_reco.report.writing import DEFAULT_TITLE, write_report

        tables = write_report(
            inputs,
            output,
            title=title or DEFAULT_TITLE,
            spectral_index=spectral_index,
            compare=compare,
            years=years,
            neutrinos=neutrinos,
            where=where,
            overwrite=overwrite,
        )
        lines = [*verdict_sentences(tables), comparison_text(tables["methods"])]
        print(*lines, f"wrote {output / PAGE}", sep="\n")


def show(
    context: typer.Context,
    path: a.Input,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .png, .pdf or .html file.")
    ],
    event: Annotated[
        int | None, typer.Option(metavar="ID", help="Its event_id; a lone event needs none.")
    ] = None,
    row: Annotated[
        int | None,
        typer.Option(min=0, metavar="N", help="Or its place in the file, where ids repeat."),
    ] = None,
    tracks: Annotated[
        Path | None,
        typer.Option(metavar="RECO.h5", help="Its results; by default it is fitted now."),
    ] = None,
    method: a.Method = None,
    geometry: a.Geometry = None,
    table: a.Table = None,
    alignment: a.Alignment = None,
    model: a.Model = None,
    site: a.Site = None,
    rotation: a.Rotation = None,
    title: Title = None,
    overwrite: a.Overwrite = False,
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Draw one event, as a picture or as a page on which it turns."""
    with console_of(context, quiet, verbose):
        from nemo_reco.display.drawing import draw_event, read_event, writer_for
        from nemo_reco.io.atomic import Kind, check_output
        from nemo_reco.io.events.registry import Opener

        writer_for(output)
        check_output(
            output, overwrite, [path, tracks, geometry, alignment, model], kind=Kind.DISPLAY
        )
        found = read_event(path, Opener(geometry, table, alignment=alignment), event, row)
        title = title or f"{path.name}, event {found.event_id[0]}"
        draw_event(
            found,
            output,
            results=tracks,
            method=method,
            title=title,
            model=model,
            site=site,
            rotation_deg=a.rotation_deg(rotation),
            overwrite=overwrite,
        )
        print(f"wrote {output}")
