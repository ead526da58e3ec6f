"""The commands for a running detector: alert and watch."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from nemo_reco.cli import arguments as a
from nemo_reco.cli.console import console_of
from nemo_reco.cli.track_commands import job_of

Expected = Annotated[
    list[Path] | None,
    Option(
        metavar="SIMULATED.reco.h5",
        help="Neutrinos or atmospheric muons in this detector, for p_astro and far. Repeatable.",
    ),
]
MinEnergy = Annotated[
    float | None,
    Option(metavar="GEV", help="Least muon energy, where there is no far; by default 50000."),
]
MaxFar = Annotated[
    float | None, Option(metavar="HZ", help="Most false-alarm rate; by default once a month.")
]
PointingError = Annotated[
    float | None,
    Option(
        metavar="DEG",
        help="The detector's absolute one, as a 68% radius. By default that which --rotation "
        "names, or else 1.5 for recorded events.",
    ),
]
Tense = Annotated[
    str | None, Option(metavar="WORD", help="test, which is the default; current; or archival.")
]
Mission = Annotated[str | None, Option(metavar="NAME", help="Who reports, for the notice.")]
MapUrl = Annotated[
    str | None,
    Option(metavar="URL", help="Where you publish the maps. By default a notice holds its map."),
]
Neutrinos = Annotated[
    bool,
    Option("--neutrinos", help="Take events, directions and energies from the table of neutrinos."),
]
_SETTINGS = {"min_energy": "min_energy_gev", "max_far": "max_far_hz", "map_url": "map_url"}
_SETTINGS |= {"pointing_error": "pointing_error_deg", "tense": "tense", "mission": "mission"}
_SETTINGS |= {"neutrinos": "neutrinos"}


def alert(
    context: typer.Context,
    inputs: a.Results,
    output: a.Directory,
    event: Annotated[
        int | None, Option(metavar="ID", help="Write this event, whatever it is worth.")
    ] = None,
    expected: Expected = None,
    min_energy: MinEnergy = None,
    max_far: MaxFar = None,
    pointing_error: PointingError = None,
    tense: Tense = None,
    mission: Mission = None,
    map_url: MapUrl = None,
    neutrinos: Neutrinos = False,
    site: a.Site = None,
    rotation: a.Rotation = None,
    date: Annotated[
        str | None, Option(metavar="UTC", help="Of --event, as in 2023-02-13T01:16:47Z.")
    ] = None,
    overwrite: a.Overwrite = False,
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Write a GCN notice and a sky map for each event worth following up. Nothing is sent."""
    with console_of(context, quiet, verbose):
        from nemo_reco.alerts.alerting import write_alerts

        notices = write_alerts(
            inputs,
            output,
            event=event,
            expected=expected or (),
            site=site,
            rotation_deg=a.rotation_deg(rotation),
            date=date,
            overwrite=overwrite,
            **_given(context.params),
        )
        print(f"{len(notices):,} alerts", *(f"wrote {path}" for path in notices), sep="\n")


def watch(
    context: typer.Context,
    folder: Annotated[Path, Argument(metavar="FOLDER", help="Where files of events arrive.")],
    output: a.Directory,
    once: Annotated[bool, Option("--once", help="Do what is there, and stop.")] = False,
    settle: Annotated[
        float,
        Option(min=0, max=86400, metavar="S", help="A file is finished if so long unchanged."),
    ] = 0.5,
    expected: Expected = None,
    min_energy: MinEnergy = None,
    max_far: MaxFar = None,
    pointing_error: PointingError = None,
    tense: Tense = None,
    mission: Mission = None,
    map_url: MapUrl = None,
    neutrinos: Neutrinos = False,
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
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Fit each file of a folder as it arrives, write its alerts, and keep a page for the shift."""
    with console_of(context, quiet, verbose, "The same command goes on from here."):
        from nemo_reco.alerts.alerting import Alerter
        from nemo_reco.alerts.notice import AlertSettings
        from nemo_reco.alerts.watcher import Watcher

        settings = AlertSettings.of(_given(context.params))
        watcher = Watcher(
            folder,
            output,
            job_of(context.params),
            Alerter(expected or (), settings),
            settle,
            partial(print, flush=True),
            jobs=jobs,
            scheduler=scheduler,
        )
        watcher.follow(once)


def _given(options: dict[str, Any]) -> dict[str, Any]:
    from nemo_reco.io.pointing_file import read_rotation

    if options["pointing_error"] is None:
        options = options | {"pointing_error": read_rotation(options["rotation"])[1]}
    return {name: options[key] for key, name in _SETTINGS.items() if options[key] is not None}
