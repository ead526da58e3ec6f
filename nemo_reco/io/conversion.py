"""Write batches of events, from any source, as one event file."""

import os
from collections.abc import Iterable, Iterator
from itertools import chain

from nemo_reco._support.arguments import Name, check_arguments, loaded
from nemo_reco._support.errors import InputError
from nemo_reco.io.atomic import Inputs, Kind, written_aside
from nemo_reco.io.event_file import EventWriter
from nemo_reco.io.events.registry import read_events
from nemo_reco.io.events.source import EventSource
from nemo_reco.parallel.chunks import CHUNK_EVENTS, chunk_ranges
from nemo_reco.parallel.workers import Progress, ignore_progress
from nemo_reco.tables.events import Events
from nemo_reco.tables.generation import ATMOSPHERIC_MUONS
from nemo_reco.tables.origin import Origin

_MOST_GEV = 1e12


def write_events(
    events: Events | Name, path: str | os.PathLike[str], *, overwrite: bool | None = None
) -> None:
    """Store events, with their detector and truth, in nemo-reco's own HDF5 format.

    Parameters
    ----------
    events : Events, str or path
        What to store.
    path : str or path
        The file to write.
    overwrite : bool, optional
        As for `write_results`.

    Examples
    --------
    >>> import nemo_reco
    >>> nemo_reco.write_events(nemo_reco.simulate(3), "events.h5")
    """
    check_arguments(write_events, locals())
    events = loaded(events, read_events)
    inputs = events.read_from + events.detector.read_from
    write_batches([events], len(events), path, overwrite=overwrite, inputs=inputs)


def write_batches(
    batches: Iterable[Events],
    total: int,
    path: str | os.PathLike[str],
    progress: Progress = ignore_progress,
    overwrite: bool | None = None,
    inputs: Inputs = (),
) -> int:
    """There must be at least one batch. Return the number of hits written."""
    rest, done, n_hits = iter(batches), 0, 0
    with written_aside(path, Kind.EVENTS, overwrite, inputs) as aside:
        progress(0, total)
        first = next(rest)
        with EventWriter(aside, first.detector) as writer:
            for batch in chain([first], rest):
                writer.append(batch)
                done, n_hits = done + len(batch), n_hits + len(batch.time)
                progress(done, total)
    return n_hits


def batches_of(source: EventSource, count: int) -> Iterator[Events]:
    """The first `count` events of a file; one empty batch if there are none."""
    ranges = chunk_ranges(source.hit_counts(), 0, min(count, len(source)), CHUNK_EVENTS)
    return (source.read(*rows) for rows in ranges or [(0, 0)])


def with_threshold(origin: Origin, threshold_gev: float) -> Origin:
    """The least energy of a bundle that was kept."""
    if origin.jobs:
        return origin.changed(jobs=[with_threshold(job, threshold_gev) for job in origin.jobs])
    generation = origin.generation
    if generation is None or generation.primary != ATMOSPHERIC_MUONS or origin.simulation:
        cure = "Leave out --bundle-threshold."
        raise InputError("these are not another program's atmospheric muons", cure)
    energy_gev = max(threshold_gev, 1.0), _MOST_GEV
    return origin.changed(generation=generation.changed(energy_gev=energy_gev))
