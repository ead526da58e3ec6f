"""The commands that make results: run, and merge for the results of job arrays."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nemo_reco.cli import arguments as a
from nemo_reco.cli.configuration import chosen_settings
from nemo_reco.cli.console import console_of

if TYPE_CHECKING:
    from nemo_reco.run.job import RunJob


def run(
    context: typer.Context,
    inputs: a.Inputs,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="By default INPUT.reco.h5."),
    ] = None,
    method: a.Methods = None,
    geometry: a.Geometry = None,
    table: a.Table = None,
    alignment: a.Alignment = None,
    model: a.Model = None,
    showers: a.AlsoShowers = False,
    site: a.Site = None,
    rotation: a.Rotation = None,
    config: a.Config = None,
    assignments: a.Set = None,
    first_event: a.FirstEvent = 0,
    max_events: a.MaxEvents = None,
    jobs: a.Jobs = None,
    chunk_size: a.ChunkSize = None,
    scheduler: a.Scheduler = None,
    resume: a.Resume = False,
    skip_bad_files: Annotated[
        bool,
        typer.Option(
            "--skip-bad-files", help="Leave out inputs that cannot be read, and list them."
        ),
    ] = False,
    allow_repeats: a.AllowRepeats = False,
    overwrite: a.Overwrite = False,
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Reconstruct the muon track of every event."""
    with console_of(
        context, quiet, verbose, "Add --resume to go on from the finished chunks."
    ) as console:
        from nemo_reco.io.result_file import result_name
        from nemo_reco.parallel.allocator import keep_freed_memory
        from nemo_reco.run.files import run as run_files

        keep_freed_memory()
        job = job_of(context.params)
        files = job.opener.files(inputs)
        output = output or result_name(inputs[0].resolve() if inputs[0].is_dir() else files[0])
        summary = run_files(
            replace(job, inputs=tuple(files)),
            output,
            command="nemo-reco run",
            jobs=jobs,
            scheduler=scheduler,
            resume=resume,
            overwrite=overwrite,
            skip_bad_files=skip_bad_files,
            allow_repeats=allow_repeats,
            progress=console.progress,
        )
        if summary is None:
            print(f"{output} is complete already")
        else:
            summary.warn_of_pooling()
            print(f"{summary}\nwrote {output}")


def job_of(given: dict[str, Any]) -> "RunJob":
    """From the options that run and watch share. It has no inputs yet."""
    from nemo_reco.io.events.registry import Opener
    from nemo_reco.reconstruction.fit.registry import parse_methods
    from nemo_reco.run.job import RunJob
    from nemo_reco.run.plan import Rows
    from nemo_reco.settings.reconstruction import ReconstructionSettings

    config, geometry, alignment, model = (
        given[name] and Path(given[name]) for name in ("config", "geometry", "alignment", "model")
    )
    settings = chosen_settings(ReconstructionSettings, config, given["assignments"])
    settings = settings.updated({"showers": True}) if given["showers"] else settings
    location = settings.site.changed(given["site"], a.rotation_deg(given["rotation"]))
    settings = settings.updated({"site": location})
    methods = parse_methods(",".join(given["method"] or ["gsf"]))
    opener = Opener(geometry, given["table"], settings.medium, alignment)
    rows = Rows(given["first_event"], given["max_events"], given["chunk_size"])
    return RunJob((), methods, settings, opener, model, rows)


def merge(
    context: typer.Context,
    parts: Annotated[
        list[Path], typer.Argument(metavar="RECO.h5...", help="Result files, in the order wanted.")
    ],
    output: a.Output,
    allow_gaps: Annotated[
        bool, typer.Option("--allow-gaps", help="Go on though the parts lack some events.")
    ] = False,
    allow_repeats: a.AllowRepeats = False,
    overwrite: a.Overwrite = False,
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Join the result files of a job array."""
    with console_of(context, quiet, verbose):
        from nemo_reco.io.atomic import Kind, check_output
        from nemo_reco.io.result_file import result_files
        from nemo_reco.run.merge import merge as merge_files

        files = result_files(parts)
        check_output(output, overwrite, files, kind=Kind.RESULTS)
        summary = merge_files(
            files, output, "nemo-reco merge", overwrite, allow_repeats, allow_gaps
        )
        summary.warn_of_pooling()
        print(f"{summary}\nwrote {output}")
