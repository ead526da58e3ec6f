"""Simulate into a file, in pieces from which a stopped job can go on."""

import json
import logging
import time
from collections.abc import Iterator
from pathlib import Path

import h5py

from nemo_reco._support.version import __version__
from nemo_reco.io.atomic import Kind, check_output, claimed, drafted
from nemo_reco.io.checkpoint import Checkpoint, file_signature
from nemo_reco.io.containers.hdf5 import attribute
from nemo_reco.io.event_file import EventWriter
from nemo_reco.parallel.workers import Progress
from nemo_reco.simulation.simulating import SimulationJob
from nemo_reco.tables.events import Events
from nemo_reco.tables.origin import Origin
from nemo_reco.telescope.geometry import Detector

_PIECE_S = 30.0


def simulate_to_file(
    job: SimulationJob,
    rows: range,
    output: Path,
    *,
    jobs: int | None,
    scheduler: str | None,
    resume: bool,
    overwrite: bool,
    progress: Progress,
) -> bool:
    """False if there is nothing to resume, because the output has these very events."""
    inputs = [job.geometry, *job.simulator.detector.read_from]
    check_output(output, overwrite or resume, inputs, kind=Kind.EVENTS)
    if resume and output.exists() and _is_finished(output, job, rows):
        return False
    is_file = job.geometry and job.geometry.is_file()
    identity = {
        "settings": job.settings.model_dump(),
        "seed": job.seed,
        "geometry": file_signature(job.geometry) if job.geometry and is_file else str(job.geometry),
        "range of events": [rows.start, rows.stop],
        "program version": __version__,
    }
    with claimed(output, overwrite) as folder, Checkpoint(folder, output, identity, resume):
        pieces, detector = sorted(folder.glob("chunk-*.h5")), job.simulator.detector
        done = int(pieces[-1].stem.removeprefix("chunk-")) if pieces else 0
        if done:
            logging.getLogger("nemo_reco").info("Resuming after %d of %d events.", done, len(rows))
        progress(done, len(rows))
        left = rows[done:]
        batches = job.batches(left.start, len(left), jobs, scheduler) if left else iter(())
        while done < len(rows):
            with drafted(folder / "piece.h5", folder) as draft:
                for count in _written(batches, draft, detector):
                    progress(done := done + count, len(rows))
            pieces.append((folder / "piece.h5").replace(folder / f"chunk-{done:012}.h5"))
        if len(pieces) == 1:
            pieces[0].replace(output)
        else:
            with drafted(output, folder) as draft, EventWriter(draft, detector) as writer:
                for piece in pieces:
                    writer.append_stored(piece)
    return True


def _written(batches: Iterator[Events], path: Path, detector: Detector) -> Iterator[int]:
    """Write the next batches, until they make a piece. Yield the size of each."""
    end_s = time.monotonic() + _PIECE_S
    with EventWriter(path, detector) as writer:
        for batch in batches:
            writer.append(batch)
            yield len(batch)
            if time.monotonic() > end_s:
                return


def _is_finished(output: Path, job: SimulationJob, rows: range) -> bool:
    last = job.simulator.simulate(rows[-1], rows.stop)
    try:
        with h5py.File(output) as file:
            is_alike = Origin.of(json.loads(attribute(file, "metadata", "{}"))) == last.origin
            is_alike &= file["events/event_id"][:].tolist() == list(rows)
            return bool(is_alike and file["events/n_hits"][-1] == last.n_hits[0])
    except (ValueError, OSError, KeyError, IndexError):
        return False
