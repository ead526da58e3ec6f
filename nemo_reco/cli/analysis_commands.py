"""The commands that hand results on to other programs: export and irf."""

from pathlib import Path
from typing import Annotated

import typer

from nemo_reco._support.errors import InputError
from nemo_reco.cli import arguments as a
from nemo_reco.cli.console import console_of

Candidates = Annotated[
    bool, typer.Option("--candidates", help="Only up-going neutrino candidates.")
]
Showers = Annotated[bool, typer.Option("--showers", help="Showers, in place of tracks.")]
Neutrinos = Annotated[
    bool, typer.Option("--neutrinos", help="The table of neutrinos, in place of tracks.")
]


def export(
    context: typer.Context,
    inputs: a.Results,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .csv, .parquet or .fits file.")
    ],
    method: a.Method = None,
    selected: Annotated[
        bool, typer.Option("--selected", help="Only what passes the recommended selection.")
    ] = False,
    candidates: Candidates = False,
    showers: Showers = False,
    neutrinos: Neutrinos = False,
    where: a.Where = None,
    degrees: Annotated[
        bool, typer.Option("--degrees", help="Angles in degrees, also in --where.")
    ] = False,
    site: a.Site = None,
    rotation: a.Rotation = None,
    overwrite: a.Overwrite = False,
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Write results as one flat table, with units and sky coordinates."""
    with console_of(context, quiet, verbose):
        from nemo_reco.analysis.export import export_table

        selection = _selection(selected, candidates, showers, neutrinos)
        count = export_table(
            inputs,
            output,
            method=method,
            selection=selection,
            where=where,
            degrees=degrees,
            site=site,
            rotation_deg=a.rotation_deg(rotation),
            overwrite=overwrite,
        )
        print(f"{count:,} rows\nwrote {output}")


def irf(
    context: typer.Context,
    inputs: a.Results,
    output: a.Output,
    method: a.Method = None,
    candidates: Candidates = False,
    showers: Showers = False,
    neutrinos: Neutrinos = False,
    where: a.Where = None,
    uncut: Annotated[
        bool, typer.Option("--all", help="All fitted events, not the selected.")
    ] = False,
    overwrite: a.Overwrite = False,
    quiet: a.Quiet = False,
    verbose: a.Verbose = False,
) -> None:
    """Write the response to simulated neutrinos as GADF FITS, which Gammapy reads."""
    with console_of(context, quiet, verbose):
        from nemo_reco.analysis.irf import write_irf
        from nemo_reco.io.result_file import result_files

        is_recommended = not uncut and where is None
        files, selection = (
            result_files(inputs),
            _selection(is_recommended, candidates, showers, neutrinos),
        )
        marks = write_irf(
            files,
            output,
            method=method or "gsf",
            selection=selection,
            where=where,
            overwrite=overwrite,
        )
        for name, (n_marked, n_bins) in marks.items():
            print(f"{name}: {n_marked} of {n_bins} bins have too few events, and are marked")
        print(f"wrote {output}")


def _selection(selected: bool, candidates: bool, showers: bool, neutrinos: bool) -> str:
    if candidates + showers + neutrinos > 1:
        cause = "neutrino candidates are tracks, and showers and neutrinos have tables of their own"
        raise InputError(cause, "Give only one of --candidates, --showers and --neutrinos.")
    if neutrinos:
        return "neutrinos" if selected else "all-neutrinos"
    if showers:
        return "showers" if selected else "all-showers"
    return "candidates" if candidates else "selected" if selected else "all"
