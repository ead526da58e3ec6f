"""The demonstration: simulate, reconstruct with every method, draw an event, write the report."""

import logging
from pathlib import Path

from nemo_reco._support.errors import InputError
from nemo_reco.analysis.joining import join
from nemo_reco.display.brightest import brightest_row
from nemo_reco.display.drawing import draw_event, read_event
from nemo_reco.io.atomic import Kind, check_output, claimed
from nemo_reco.io.conversion import write_batches
from nemo_reco.io.events.registry import Opener, read_events
from nemo_reco.io.result_file import provenance_of, read_results
from nemo_reco.parallel.workers import Progress
from nemo_reco.reconstruction.fit.registry import parse_methods
from nemo_reco.report.tables.rows import Row
from nemo_reco.report.writing import write_study
from nemo_reco.run.files import run
from nemo_reco.run.job import RunJob
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.settings.simulation import SimulationSettings
from nemo_reco.simulation.simulating import SimulationJob

_SEED = 2011
_PARTS = "figures-and-tables"
_log = logging.getLogger("nemo_reco")


def run_demo(directory: Path, n_events: int, jobs: int | None, progress: Progress) -> list[Row]:
    """Return the comparison of the methods."""
    directory.mkdir(exist_ok=True)
    with claimed(directory / ".demo", holder="demo"):
        return _demonstrate(directory, n_events, jobs, progress)


def _demonstrate(directory: Path, n_events: int, jobs: int | None, progress: Progress) -> list[Row]:
    events, tracks = directory / "events.h5", directory / "events.reco.h5"
    _check_are_a_demos(events, tracks)
    for name in ("event.png", "event.html"):
        check_output(directory / name, overwrite=True, kind=Kind.DISPLAY)
    methods = tuple(dict.fromkeys(["gsf", "likelihood", "gsf-paper", *parse_methods("all")]))
    settings = ReconstructionSettings(loss_profile=True)
    _log.info("Simulating %d up-going muons in NEMO.", n_events)
    batches = SimulationJob(SimulationSettings(), _SEED).batches(0, n_events, jobs, None)
    write_batches(batches, n_events, events, overwrite=True)
    _log.info("Reconstructing them with %d methods.", len(methods))
    run(
        RunJob((events,), methods, settings),
        tracks,
        command="nemo-reco demo",
        jobs=jobs,
        progress=progress,
    )
    _log.info("Drawing the report, and the brightest event as %s.", directory / "event.html")
    results = read_results(tracks)
    brightest = read_event(events, Opener(), None, brightest_row(results))
    draw_event(brightest, directory / "event.png", results=results, overwrite=True)
    files, title = [(str(tracks), results)], "Simulated muons in NEMO"
    return write_study({"": join(files)}, files, directory, title, _PARTS)["methods"]


def _check_are_a_demos(events: Path, tracks: Path) -> None:
    """The user did not choose these names, and may have files of their own under them."""
    origins = [read_events(events, max_events=0).origin] if events.exists() else []
    origins += provenance_of(tracks).origins if tracks.exists() else []
    if not all(origin.simulation and origin.simulation.seed == _SEED for origin in origins):
        cause = f"its {events.name} or {tracks.name} is not that of an earlier demo"
        raise InputError(cause, "Choose another directory.", events.parent)
