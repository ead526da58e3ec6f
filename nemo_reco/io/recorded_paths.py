"""Result files are passed on, so they name other files from their own folder, or by name alone."""

import os
import re
from pathlib import Path

from nemo_reco.tables.provenance import Provenance

_PATHS = ("path", "geometry", "alignment")
_FOLDERS = re.compile(r"""(?<![^\s'"(=])(?:[A-Z]:|\.\.)?[/\\]\w[^'"\n]*[/\\]""")
"""Of a path within a library's message."""


def places_of(recorded: str, folder: Path) -> list[Path]:
    """The files that a result in `folder` may mean, the likeliest first. Earlier releases recorded
    paths as they were typed."""
    name = Path(recorded).name
    places = [folder / recorded, Path(recorded), folder / name, Path(name)]
    return [place for place in places if os.path.isfile(place)]  # noqa: PTH113


def relocated(provenance: Provenance, folder: Path, output: Path) -> Provenance:
    """As `output` is to hold it. Its paths now count from `folder`."""

    def moved(recorded: str) -> str:
        if places := places_of(recorded, folder):
            return _way_to(places[0], output.parent.resolve())
        return Path(recorded).name if Path(recorded).is_absolute() else recorded

    inputs = [
        record.changed(
            **{key: moved(path) for key in _PATHS if (path := getattr(record, key))},
            **{"metadata": record.metadata.without_folders()} if record.metadata.jobs else {},
        )
        for record in provenance.inputs
    ]
    skipped = [
        file.changed(path=moved(file.path), cause=_FOLDERS.sub("", file.cause))
        for file in provenance.skipped_inputs
    ]
    return provenance.changed(inputs=inputs, skipped_inputs=skipped, command=provenance.program)


def _way_to(file: Path, folder: Path) -> str:
    """One through the root, or into the user's home, would spell out where the file lies."""
    home = Path(os.path.expanduser("~")).resolve()  # noqa: PTH111
    ways = []
    for path in (Path(os.path.abspath(file)), file.parent.resolve() / file.name):  # noqa: PTH100
        fork = next((above for above in path.parents if folder.is_relative_to(above)), None)
        enters_home = path.is_relative_to(home) and not folder.is_relative_to(home)
        if fork and fork != fork.parent and not enters_home:
            ways.append(Path(os.path.relpath(path, folder)).as_posix())
    return min(ways, key=len, default=file.name)
