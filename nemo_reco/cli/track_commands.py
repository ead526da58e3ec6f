"""The commands that make results: run, and merge for the results of job arrays."""

from pathlib import Path
from typing import Annotated

import typer

from nemo_reco.cli import arguments as a
from nemo_reco.cli.configuration import chosen_settings
from nemo_reco.cli.console import command_line, console_of

_METHODS = "gsf, likelihood, gsf-paper, ekf, kfs, robust, trimmed, broken-line, prefit; or all."


def run(
    context: typer.Context,
    inputs: a.Inputs,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="By default INPUT.reco.h5."),
    ] = None,
    method: Annotated[
        list[str] | None,
        typer.Option(
            "--method", "-m", metavar="NAMES", help=f"With commas, of: {_METHODS} By default gsf."
        ),
    ] = None,
    geometry: a.Geometry = None,
    table: a.Table = None,
    alignment: a.Alignment = None,
    model: a.Model = None,
    showers: Annotated[
        bool, typer.Option("--showers", help="Also fit every event as a shower.")
    ] = False,
    site: a.Site = None,
    rotation: a.Rotation = None,
    config: a.Config = None,
    assignments: a.Set = None,
    first_event: a.FirstEvent = 0,
    max_events: a.MaxEvents = None,
    jobs: a.Jobs = None,
    chunk_size: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Events in a chunk; results do not depend on it."),
    ] = None,
    scheduler: a.Scheduler = None,
    resume: Annotated[
        bool,
        typer.Option(
            "--resume", help="Go on from an unfinished run; do nothing after a finished one."
        ),
    ] = False,
    skip_bad_files: Annotated[
        bool,
        typer.Option(
            "--skip-bad-files", help="Leave out inputs that cannot be read, and list them."
        ),
    ] = False,
    overwrite: a.Overwrite = False,
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Reconstruct the muon track of every event."""
    with console_of(
        context, quiet, verbose, "Add --resume to go on from the finished chunks."
    ) as console:
        from nemo_reco.io.atomic import check_output, check_suffix
        from nemo_reco.io.events.registry import Opener
        from nemo_reco.pipeline import run as pipeline
        from nemo_reco.pipeline.run_job import RunJob
        from nemo_reco.reconstruction.fit.registry import parse_methods
        from nemo_reco.reconstruction.settings import ReconstructionSettings

        settings = chosen_settings(ReconstructionSettings, config, assignments)
        settings = settings.updated({"showers": True}) if showers else settings
        settings = settings.updated({"site": settings.site.changed(site, rotation)})
        opener = Opener(geometry, table, settings.medium, alignment)
        files = opener.files(inputs)
        output = output or _beside(inputs[0].resolve() if inputs[0].is_dir() else files[0])
        if any(path.is_file() for path in files):  # or else that is the first thing to say
            check_output(output, overwrite or resume, [*files, geometry, alignment, model, config])
        check_suffix(output, "HDF5")
        job = RunJob(
            tuple(files),
            parse_methods(",".join(method or ["gsf"])),
            settings,
            opener,
            model,
            first_event,
            max_events,
            chunk_size,
        )
        summary = pipeline.run(
            job,
            output,
            command=command_line(),
            jobs=jobs,
            scheduler=scheduler,
            resume=resume,
            overwrite=overwrite,
            skip_bad_files=skip_bad_files,
            progress=console.progress,
        )
        if summary is None:
            print(f"{output} is complete already")
        else:
            summary.warn_of_pooling()
            print(f"{summary}\nwrote {output}")


def _beside(path: Path) -> Path:
    return path.with_name(Path(path.name.removesuffix(".gz")).stem + ".reco.h5")


def merge(
    context: typer.Context,
    parts: Annotated[
        list[Path], typer.Argument(metavar="RECO.h5...", help="Result files, in the order wanted.")
    ],
    output: a.Output,
    overwrite: a.Overwrite = False,
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Join the result files of a job array."""
    with console_of(context, quiet, verbose):
        from nemo_reco.io.atomic import check_output, check_suffix
        from nemo_reco.io.result_file import result_files
        from nemo_reco.pipeline import merge as pipeline

        files = result_files(parts)
        check_output(output, overwrite, files)
        check_suffix(output, "HDF5")
        summary = pipeline.merge(files, output, command_line(), overwrite)
        summary.warn_of_pooling()
        print(f"{summary}\nwrote {output}")
