"""The commands that make or describe files of events: simulate, convert and info."""

from pathlib import Path
from typing import Annotated

import typer

from nemo_reco.cli import arguments as a
from nemo_reco.cli.configuration import chosen_settings
from nemo_reco.cli.console import console_of


def simulate(
    context: typer.Context,
    n_events: Annotated[
        int, typer.Option("--events", "-n", min=1, metavar="N", help="Triggered events.")
    ],
    output: a.Output,
    seed: a.Seed = 0,
    geometry: a.Geometry = None,
    config: a.Config = None,
    assignments: a.Set = None,
    first_event: a.FirstEvent = 0,
    jobs: a.Jobs = None,
    scheduler: a.Scheduler = None,
    overwrite: a.Overwrite = False,
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Simulate muons, neutrinos or atmospheric muons; by default up-going muons in NEMO."""
    with console_of(context, quiet, verbose) as console:
        from nemo_reco.io.atomic import check_output
        from nemo_reco.io.event_file import stored_livetime_s
        from nemo_reco.pipeline.conversion import write_batches
        from nemo_reco.pipeline.description import describe_simulated
        from nemo_reco.pipeline.simulation import SimulationJob
        from nemo_reco.simulation.settings import SimulationSettings

        check_output(output, overwrite, [geometry, config])
        job = SimulationJob(
            chosen_settings(SimulationSettings, config, assignments), seed, geometry
        )
        batches = job.batches(first_event, n_events, jobs, scheduler)
        n_hits = write_batches(batches, n_events, output, console.progress, overwrite)
        if not console.quiet:
            print(describe_simulated(job.simulator.detector, job.simulator.settings))
        print(f"{n_events:,} events, {n_hits:,} hits")
        if livetime_s := stored_livetime_s(output):
            print(f"live time {livetime_s:,.4g} s, so {n_events / livetime_s:,.3g} Hz")
        print(f"wrote {output}")


def convert(
    context: typer.Context,
    path: a.Input,
    output: a.Output,
    geometry: a.Geometry = None,
    table: a.Table = None,
    alignment: a.Alignment = None,
    max_events: a.MaxEvents = None,
    overwrite: a.Overwrite = False,
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Write any known format as an event file, with calibrated hits."""
    with console_of(context, quiet, verbose) as console:
        from nemo_reco.io.atomic import check_output
        from nemo_reco.io.events.registry import Opener
        from nemo_reco.pipeline.conversion import batches_of, write_batches

        opener = Opener(geometry, table, alignment=alignment)
        check_output(output, overwrite, [*opener.files([path]), geometry, alignment])
        with opener.open(path) as source:
            count = len(source) if max_events is None else min(max_events, len(source))
            n_hits = write_batches(
                batches_of(source, count), count, output, console.progress, overwrite
            )
            left_out = int(source.hit_counts()[:count].sum()) - n_hits
        print(f"{count:,} events, {n_hits:,} hits")
        if left_out:
            print(f"left out: {left_out:,} hits that are bad, or on disabled or unknown PMTs")
        print(*(f"note: {note}" for note in source.notes), f"wrote {output}", sep="\n")


def info(
    context: typer.Context,
    path: Annotated[Path, typer.Argument(metavar="FILE", help="Or a folder, or a pattern.")],
    geometry: a.Geometry = None,
    table: a.Table = None,
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Describe a file of events, results, a detector, a model or an alignment."""
    with console_of(context, quiet, verbose):
        from nemo_reco.io.events.registry import Opener
        from nemo_reco.pipeline.description import describe

        print(describe(path, Opener(geometry, table)))
