"""The commands that look at the sky: point-source and pointing."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from nemo_reco.cli import arguments as a
from nemo_reco.cli.console import console_of

_PRINTED = 10
_HEADING = "{n_events_in_window:,} events from {start} to {end} UTC: {selection}"
_SPOT = "{name} at {ra_deg:.2f},{dec_deg:.2f}: test statistic {test_statistic:.1f}"
_TESTED = "{name}: {n_signal:.1f} signal events, p {sign} {p_value:.2g}"
_LIMIT = ", E²Φ < {flux_limit:.2g} GeV/(cm² s)"


def point_source(
    context: typer.Context,
    inputs: a.Results,
    output: a.Directory,
    at: Annotated[
        str | None, Option(metavar="RA,DEC", help="One place, in degrees (ICRS).")
    ] = None,
    catalogue: Annotated[
        Path | None, Option(metavar="FILE", help="A table with the columns name, ra and dec.")
    ] = None,
    scan: Annotated[bool, Option("--scan", help="The whole sky.")] = False,
    start: Annotated[
        str | None, Option("--from", metavar="UTC", help="As in 2026-02-13T01:16:47.")
    ] = None,
    end: Annotated[str | None, Option("--to", metavar="UTC", help="The window's end.")] = None,
    expected: Annotated[
        list[Path] | None,
        Option(metavar="SIMULATED.reco.h5", help="Neutrinos, for energies and limits. Repeatable."),
    ] = None,
    spectral_index: Annotated[float, Option(metavar="INDEX", help="Of the limits' flux.")] = 2.0,
    all_events: Annotated[
        bool, Option("--all", help="All fitted events, not only the neutrinos from below.")
    ] = False,
    where: a.Where = None,
    site: a.Site = None,
    rotation: a.Rotation = None,
    scrambles: Annotated[
        int, Option(min=10, metavar="N", help="For the p-values; a scan takes a tenth.")
    ] = 10_000,
    jobs: a.Jobs = None,
    overwrite: a.Overwrite = False,
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Test one place, a catalogue or the whole sky for a source of neutrinos."""
    with console_of(context, quiet, verbose) as console:
        from nemo_reco.astronomy import point_source as command
        from nemo_reco.astronomy.pages import ranked

        found = command.point_source(
            inputs,
            output,
            at=at,
            catalogue=catalogue,
            scan=scan,
            start=start,
            end=end,
            expected=expected or (),
            spectral_index=spectral_index,
            all_events=all_events,
            where=where,
            site=site,
            rotation_deg=a.rotation_deg(rotation),
            scrambles=scrambles,
            jobs=jobs,
            overwrite=overwrite,
            progress=partial(console.progress, unit=" scrambles"),
        )
        print(_HEADING.format(**found))
        for row in ranked(found)[:_PRINTED]:
            outcome = _SPOT if scan else _TESTED + _LIMIT * bool(row["flux_limit"])
            line = outcome if row["p_value"] else "{name}: {status}"
            sign = "≤" if (row["p_value"] or 1) < 1 / scrambles else "="
            print(line.format(**row, sign=sign))
        if found["post_trial_p_value"] and at is None:
            is_bound = found["post_trial_p_value"] < 1 / (found["n_scans"] or scrambles)
            print(f"after trials: p {'≤' if is_bound else '='} {found['post_trial_p_value']:.2g}")
        print(f"wrote {output / 'index.html'}")


def pointing(
    context: typer.Context,
    inputs: a.Results,
    output: a.Directory,
    where: a.Where = None,
    site: a.Site = None,
    rotation: Annotated[
        str | None, Option(metavar="DEG", help="Look within 10° of this; by default of the run's.")
    ] = None,
    overwrite: a.Overwrite = False,
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Find the detector's rotation from the shadows of the Moon and the Sun."""
    with console_of(context, quiet, verbose):
        from nemo_reco.astronomy import pointing as command

        found = command.pointing(
            inputs,
            output,
            where=where,
            site=site,
            rotation_deg=a.rotation_deg(rotation),
            overwrite=overwrite,
        )
        print(f"{found['verdict']}\nwrote {output / 'index.html'}")
