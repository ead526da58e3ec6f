"""The commands that learn from events: train and calibrate a model, and align a detector."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from nemo_reco.cli import arguments as a
from nemo_reco.cli.configuration import chosen_settings
from nemo_reco.cli.console import console_of

Calibrated = Annotated[str, typer.Option(metavar="NAMES", help="Whose errors to calibrate.")]


def calibrate(
    context: typer.Context,
    inputs: a.Inputs,
    output: a.Output,
    geometry: a.Geometry = None,
    table: a.Table = None,
    alignment: a.Alignment = None,
    no_truth: Annotated[
        bool, typer.Option("--no-truth", help="Use fitted tracks, as real data needs.")
    ] = False,
    model: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The model to correct; by default the shipped one."),
    ] = None,
    method: Calibrated = "gsf,likelihood",
    components: Annotated[int, typer.Option(metavar="N", help="Gaussians in a mixture.")] = 5,
    config: a.Config = None,
    assignments: a.Set = None,
    max_events: Annotated[
        int,
        typer.Option(min=0, metavar="N", help="Held in memory; later ones train only the score."),
    ] = 10_000,
    jobs: a.Jobs = None,
    overwrite: a.Overwrite = False,
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Fit a response model, and draw its residuals in a PNG beside it."""
    with console_of(context, quiet, verbose):
        from nemo_reco.calibration import calibrating
        from nemo_reco.cli.description import describe_model
        from nemo_reco.io.atomic import Kind, check_output
        from nemo_reco.io.events.registry import Opener
        from nemo_reco.io.model_file import read_model, write_model
        from nemo_reco.report.figures.residuals import write_residuals
        from nemo_reco.settings.reconstruction import ReconstructionSettings

        picture = output.with_name(f"{output.stem}.residuals.png")
        settings = chosen_settings(ReconstructionSettings, config, assignments)
        opener = Opener(geometry, table, settings.medium, alignment)
        files = opener.files(inputs)
        for path, kind in [(output, Kind.MODEL), (picture, Kind.DISPLAY)]:
            check_output(path, overwrite, [*files, *opener.own_files, model, config], kind=kind)
        with _reserved(output, overwrite) as draft:
            fitted = calibrating.calibrate(
                calibrating.batches_of_files(files, opener, max_events, needs_truth=not no_truth),
                use_truth=not no_truth,
                base=read_model(model) if model else None,
                components=components,
                methods=method,
                settings=settings,
                max_events=max_events,
                jobs=jobs,
            )
            write_model(fitted, draft)
        write_residuals(fitted, picture)
        print(f"{describe_model(fitted)}\nwrote {output} and {picture}")


def train(
    context: typer.Context,
    telescopes: Annotated[
        list[Path],
        typer.Argument(
            metavar="TELESCOPE...",
            help="A telescope or detector file, or the name of a bundled one. Several layouts with "
            "one module and water share a model.",
        ),
    ],
    output: a.Output,
    n_events: Annotated[
        int | None,
        typer.Option(
            "--events",
            "-n",
            min=200,
            metavar="N",
            help="By default 12,000, or 6,000 if it is huge.",
        ),
    ] = None,
    seed: a.Seed = 0,
    method: Calibrated = "gsf,likelihood",
    from_scratch: Annotated[
        bool,
        typer.Option("--from-scratch", help="Start from textbook numbers, not a shipped model."),
    ] = False,
    jobs: a.Jobs = None,
    overwrite: a.Overwrite = False,
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Make a response model for a telescope, from a simulation of it."""
    with console_of(context, quiet, verbose) as console:
        from nemo_reco.calibration import training
        from nemo_reco.cli.description import describe_model
        from nemo_reco.io.atomic import Kind, check_output
        from nemo_reco.io.model_file import write_model

        check_output(output, overwrite, telescopes, kind=Kind.MODEL)
        with _reserved(output, overwrite) as draft:
            model = training.train(
                telescopes,
                n_events=n_events,
                seed=seed,
                methods=method,
                from_scratch=from_scratch,
                jobs=jobs,
                progress=console.progress,
            )
            write_model(model, draft)
        print(f"{describe_model(model)}\nwrote {output}; give it to run with --model")


def align(
    context: typer.Context,
    inputs: a.Inputs,
    output: a.Output,
    geometry: a.Geometry = None,
    table: a.Table = None,
    alignment: Annotated[
        Path | None, typer.Option(metavar="FILE", help="An earlier alignment, to start from.")
    ] = None,
    model: a.Model = None,
    write_geometry: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write the corrected detector, as .detx or .csv."),
    ] = None,
    config: a.Config = None,
    assignments: a.Set = None,
    max_events: a.MaxEvents = None,
    jobs: a.Jobs = None,
    overwrite: a.Overwrite = False,
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Fit the strings' clocks and leans to muons, and draw them in a PNG beside it."""
    with console_of(context, quiet, verbose):
        from nemo_reco.conditions.aligning import align_inputs, describe_alignment
        from nemo_reco.io.alignment_file import read_alignment, write_alignment
        from nemo_reco.io.atomic import Kind, check_output
        from nemo_reco.io.detectors.channel_map import ChannelMap
        from nemo_reco.io.detectors.corrected import check_name, write_corrected
        from nemo_reco.io.events.registry import Opener
        from nemo_reco.io.model_file import read_model
        from nemo_reco.report.figures.aligned_strings import write_offsets
        from nemo_reco.settings.reconstruction import ReconstructionSettings

        settings = chosen_settings(ReconstructionSettings, config, assignments)
        opener = Opener(geometry, table, settings.medium)
        files = opener.files(inputs)
        outputs = [output, output.with_name(f"{output.stem}.offsets.png")]
        if write_geometry:
            check_name(write_geometry)
            outputs.append(write_geometry)
        for path, kind in zip(outputs, [Kind.ALIGNMENT, Kind.DISPLAY, Kind.DETECTOR], strict=False):
            check_output(path, overwrite, [*files, *opener.own_files, alignment, model], kind=kind)
        with _reserved(output, overwrite) as draft:
            found, detector = align_inputs(
                [partial(opener.open, path) for path in files],
                read_model(model) if model else None,
                read_alignment(alignment) if alignment else None,
                settings,
                max_events,
                jobs,
            )
            found = replace(found, provenance=found.provenance | {"inputs": list(map(str, files))})
            write_alignment(found, draft)
        write_offsets(found, outputs[1])
        if write_geometry:
            write_corrected(opener.channel_map or ChannelMap(detector), found, write_geometry)
        print(f"{describe_alignment(found)}\nwrote {', '.join(map(str, outputs))}")


@contextmanager
def _reserved(output: Path, overwrite: bool) -> Iterator[Path]:
    """Where to write the output. A second job on it is refused before it does any work."""
    from nemo_reco.io.atomic import claimed

    with claimed(output, overwrite, "job") as folder:
        yield folder / "output.json"
        (folder / "output.json").replace(output)
