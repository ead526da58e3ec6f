"""The demonstration: simulate, reconstruct with every method, draw an event, write the report."""

import logging
import multiprocessing
import shutil
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from nemo_reco.cherenkov import NS_PER_M, SEA_WATER
from nemo_reco.detector.designs import tower_detector
from nemo_reco.events import Events
from nemo_reco.io.events.from_arrays import events_from_arrays
from nemo_reco.io.events.registry import Opener
from nemo_reco.io.result_file import read_results
from nemo_reco.pipeline.conversion import write_batches
from nemo_reco.pipeline.reconstruction import reconstruct
from nemo_reco.pipeline.run import run
from nemo_reco.pipeline.run_job import RunJob
from nemo_reco.pipeline.simulation import SimulationJob
from nemo_reco.pipeline.workers import Progress
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.fitters.registry import parse_methods
from nemo_reco.simulation.settings import SimulationSettings
from nemo_reco.study.tables.rows import Table

_SEED = 2011
_log = logging.getLogger("nemo_reco")


def run_demo(
    directory: Path, n_events: int, command: str, jobs: int | None, progress: Progress
) -> Table:
    """Return the comparison of the methods."""
    directory.mkdir(exist_ok=True)
    events, tracks = directory / "events.h5", directory / "events.reco.h5"
    methods = tuple(dict.fromkeys(["gsf", "likelihood", "gsf-paper", *parse_methods("all")]))
    settings = ReconstructionSettings(loss_profile=True)
    _log.info("Simulating %d up-going muons in NEMO.", n_events)
    with _simulating(events, n_events, jobs):
        reconstruct(_flash(), methods, settings=settings, jobs=1)  # compiles the fitters meanwhile
    _log.info("Reconstructing them with %d methods.", len(methods))
    run(RunJob((events,), methods, settings), tracks, command=command, jobs=jobs, progress=progress)
    _log.info("Drawing the report, and the brightest event as %s.", directory / "event.html")
    return _draw(events, tracks, directory)


def _flash() -> Events:
    """An event that needs the search for a vertex too."""
    detector = tower_detector()
    distance_m = np.linalg.norm(detector.position - detector.position[0] - 10.0, axis=1)
    rows = np.argsort(distance_m)[:100]
    time = distance_m[rows] * SEA_WATER.group_index * NS_PER_M
    ids, charge = detector.pmt_id[rows], 300 / distance_m[rows]
    return events_from_arrays(0 * rows, time, pmt_id=ids, charge=charge, detector=detector)


@contextmanager
def _simulating(path: Path, n_events: int, jobs: int | None) -> Iterator[None]:
    """In another process, because Numba compiles on only one thread of each."""
    child = multiprocessing.get_context("spawn").Process(
        target=_simulate, args=(path, n_events, jobs)
    )
    child.start()
    try:
        yield
        child.join()
    finally:
        child.terminate()
        child.join()
    if child.exitcode:
        raise ChildProcessError(f"the simulation ended with status {child.exitcode}")


def _simulate(path: Path, n_events: int, jobs: int | None) -> None:
    # The parent handles Ctrl-C, and ends this process with a signal that lets it tidy up.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        batches = SimulationJob(SimulationSettings(), _SEED).batches(0, n_events, jobs, None)
        write_batches(batches, n_events, path)
    except KeyboardInterrupt:
        raise SystemExit(1) from None


def _draw(events: Path, tracks: Path, directory: Path) -> Table:
    # Imported here, so that the simulating process does not load Matplotlib.
    from nemo_reco.pipeline.display import draw_event, read_event
    from nemo_reco.study.display.brightest import PAGE as EVENT_PAGE
    from nemo_reco.study.report import write_report

    results = read_results(tracks)
    brightest = read_event(
        events, Opener(), None, int(results.tracks["gsf"]["n_hits_used"].argmax())
    )
    draw_event(brightest, directory / "event.png", results=results)
    methods = write_report(tracks, directory, title="Simulated muons in NEMO")["methods"]
    shutil.copyfile(directory / EVENT_PAGE, directory / "event.html")
    return methods
