"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Input = Annotated[Path, Argument(metavar="INPUT", help="A file of events, in any known format.")]
Inputs = Annotated[
    list[Path],
    Argument(metavar="INPUT...", help="Files of events in any known format, folders or patterns."),
]
Output = Annotated[Path, Option("--output", "-o", metavar="FILE", help="The file to write.")]
Geometry = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="A telescope file, a table, .detx, .datx or .geo; or nemo, arca, orca, antares, "
        "baikal, p-one or trident.",
    ),
]
Table = Annotated[
    str | None,
    Option(metavar="NAME", help="Of several tables of hits; by default the largest."),
]
Model = Annotated[
    Path | None, Option(metavar="FILE", help="A response model, in place of the shipped one.")
]
Alignment = Annotated[
    Path | None, Option(metavar="FILE", help="Corrections to the detector, from align.")
]
Method = Annotated[str | None, Option("--method", "-m", metavar="NAME", help="By default gsf.")]
Site = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="For ra and dec: arca, orca, antares, nemo, or LATITUDE,LONGITUDE in degrees. By "
        "default the detector file's.",
    ),
]
Rotation = Annotated[
    str | None,
    Option(metavar="DEG", help="Added to each azimuth, for ra and dec; or the DIR of pointing."),
]
Config = Annotated[
    Path | None, Option(metavar="FILE", help="Settings in TOML; see 'nemo-reco settings'.")
]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="One setting, which beats --config. Repeatable."),
]
Jobs = Annotated[
    int | None,
    Option("--jobs", "-j", min=1, max=4096, metavar="N", help="Cores to use; by default all."),
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Work on this Dask cluster.")]
FirstEvent = Annotated[
    int, Option(min=0, metavar="N", help="Skip this many events, for a job array.")
]
MaxEvents = Annotated[int | None, Option(min=0, metavar="N", help="Stop after this many events.")]
Seed = Annotated[
    int, Option(min=0, metavar="S", help="One seed gives the same events on any number of cores.")
]
Overwrite = Annotated[
    bool, Option("--overwrite", help="Replace an existing output, once the new one is complete.")
]
AllowRepeats = Annotated[
    bool, Option("--allow-repeats", help="Go on though some events are there twice.")
]
Quiet = Annotated[
    bool, Option("--quiet", "-q", help="No progress or notes; only warnings, errors and results.")
]
Verbose = Annotated[bool, Option("--verbose", "-v", help="More detail, and tracebacks.")]
Where = Annotated[
    str | None,
    Option(
        metavar="CUT",
        help='Your own cut, by default in radians: "quality > 80 and angular_error < 0.01".',
    ),
]
Results = Annotated[
    list[Path], Argument(metavar="RECO.h5...", help="Result files, folders or patterns.")
]
Directory = Annotated[
    Path, Option("--output", "-o", metavar="DIR", help="The directory to write to.")
]
Methods = Annotated[
    list[str] | None,
    Option(
        "--method",
        "-m",
        metavar="NAMES",
        help="With commas, of: gsf, likelihood, gsf-paper, ekf, kfs, robust, trimmed, broken-line, "
        "prefit; or all. By default gsf.",
    ),
]
AlsoShowers = Annotated[bool, Option("--showers", help="Also fit every event as a shower.")]
ChunkSize = Annotated[
    int | None, Option(min=1, metavar="N", help="Events in a chunk; results do not depend on it.")
]
Resume = Annotated[
    bool, Option("--resume", help="Go on from an unfinished run; do nothing after a finished one.")
]
Events = Annotated[int, Option("--events", "-n", min=1, metavar="N", help="Triggered events.")]


def rotation_deg(given: str | None) -> float | None:
    from nemo_reco.io.pointing_file import read_rotation

    return read_rotation(given)[0]
