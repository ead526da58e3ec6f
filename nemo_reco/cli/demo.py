"""The demonstration: simulate, reconstruct with every method, draw an event, write the report."""

import logging
from pathlib import Path

from nemo_reco.analysis.joining import join
from nemo_reco.display.brightest import brightest_row
from nemo_reco.display.drawing import draw_event, read_event
from nemo_reco.io.conversion import write_batches
from nemo_reco.io.events.registry import Opener
from nemo_reco.io.result_file import read_results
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


def run_demo(
    directory: Path, n_events: int, command: str, jobs: int | None, progress: Progress
) -> list[Row]:
    """Return the comparison of the methods."""
    directory.mkdir(exist_ok=True)
    events, tracks = directory / "events.h5", directory / "events.reco.h5"
    methods = tuple(dict.fromkeys(["gsf", "likelihood", "gsf-paper", *parse_methods("all")]))
    settings = ReconstructionSettings(loss_profile=True)
    _log.info("Simulating %d up-going muons in NEMO.", n_events)
    batches = SimulationJob(SimulationSettings(), _SEED).batches(0, n_events, jobs, None)
    write_batches(batches, n_events, events)
    _log.info("Reconstructing them with %d methods.", len(methods))
    run(RunJob((events,), methods, settings), tracks, command=command, jobs=jobs, progress=progress)
    _log.info("Drawing the report, and the brightest event as %s.", directory / "event.html")
    results = read_results(tracks)
    brightest = read_event(events, Opener(), None, brightest_row(results))
    draw_event(brightest, directory / "event.png", results=results)
    files, title = [(str(tracks), results)], "Simulated muons in NEMO"
    return write_study({"": join(files)}, files, directory, title, _PARTS)["methods"]
