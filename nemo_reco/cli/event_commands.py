"""The commands that make or describe files of events: simulate, convert and info."""

from pathlib import Path
from typing import Annotated

import typer

from nemo_reco.cli import arguments as a
from nemo_reco.cli.configuration import chosen_settings
from nemo_reco.cli.console import console_of


def simulate(
    context: typer.Context,
    n_events: a.Events,
    output: a.Output,
    seed: a.Seed = 0,
    geometry: a.Geometry = None,
    config: a.Config = None,
    assignments: a.Set = None,
    first_event: a.FirstEvent = 0,
    jobs: a.Jobs = None,
    scheduler: a.Scheduler = None,
    resume: a.Resume = False,
    overwrite: a.Overwrite = False,
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Simulate muons, neutrinos or atmospheric muons; by default up-going muons in NEMO."""
    with console_of(
        context, quiet, verbose, "Add --resume to go on from the finished part."
    ) as console:
        from nemo_reco.cli.description import describe_simulated
        from nemo_reco.io.event_file import stored_totals
        from nemo_reco.settings.simulation import SimulationSettings
        from nemo_reco.simulation.simulated_file import simulate_to_file
        from nemo_reco.simulation.simulating import SimulationJob

        rows = range(first_event, first_event + n_events)
        settings = chosen_settings(SimulationSettings, config, assignments).for_events(rows)
        job = SimulationJob(settings, seed, geometry)
        if not simulate_to_file(
            job,
            rows,
            output,
            jobs=jobs,
            scheduler=scheduler,
            resume=resume,
            overwrite=overwrite,
            progress=console.progress,
        ):
            print(f"{output} is complete already")
            return
        n_hits, livetime_s = stored_totals(output)
        if not console.quiet:
            print(describe_simulated(job.simulator.detector, job.simulator.settings))
        print(f"{n_events:,} events, {n_hits:,} hits")
        if livetime_s:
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
    bundle_threshold: Annotated[
        float | None,
        typer.Option(min=0, metavar="GEV", help="Of MUPAGE's bundles; its header leaves it out."),
    ] = None,
    overwrite: a.Overwrite = False,
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Write any known format as an event file, with calibrated hits."""
    with console_of(context, quiet, verbose) as console:
        from nemo_reco.io.atomic import Kind, check_output
        from nemo_reco.io.conversion import batches_of, with_threshold, write_batches
        from nemo_reco.io.events.registry import Opener

        opener = Opener(geometry, table, alignment=alignment)
        check_output(
            output, overwrite, [*opener.files([path]), *opener.own_files], kind=Kind.EVENTS
        )
        with opener.open(path) as source:
            if bundle_threshold is not None:
                source.origin = with_threshold(source.origin, bundle_threshold)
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
        from nemo_reco.cli.description import describe
        from nemo_reco.io.events.registry import Opener

        print(describe(path, Opener(geometry, table)))
