"""Simulate and reconstruct muon tracks in deep-sea neutrino telescopes.

From your own arrays, with one row for each hit, to tracks::

    import nemo_reco

    events = nemo_reco.events_from_arrays(event_id, time, position=position, charge=charge)
    results = nemo_reco.reconstruct(events)
    tracks = results.tracks["gsf"]  # a structured array with a row for each event
    print(tracks["zenith"], tracks["azimuth"], tracks["angular_error"])

From a result file to pandas and Astropy::

    import pandas, astropy.table

    nemo_reco.write_results(results, "tracks.h5")
    frame = pandas.DataFrame(nemo_reco.read_results("tracks.h5").tracks["gsf"])
    table = astropy.table.Table.read("tracks.h5", path="tracks/gsf")

Units are metres, nanoseconds, GeV, radians and photoelectrons, and z points up. The public
interface is the names listed here and those of `nemo_reco.estimation`; submodules are private.
"""

from importlib import import_module
from typing import Any

from nemo_reco._version import __version__ as __version__

# Loaded on first use, so that the command line starts without NumPy and Numba.
_MODULE_OF = {
    "Detector": "detector.geometry",
    "Events": "events",
    "InputError": "_support.errors",
    "InputWarning": "_support.errors",
    "ReconstructionSettings": "reconstruction.settings",
    "ResponseModel": "response.model",
    "Results": "results",
    "SimulationSettings": "simulation.settings",
    "Status": "results",
    "angular_resolution": "study.accuracy",
    "calibrate": "pipeline.calibration",
    "draw_event": "pipeline.display",
    "events_from_arrays": "io.events.from_arrays",
    "read_detector": "io.detectors.registry",
    "read_events": "io.events.registry",
    "read_model": "io.model_file",
    "read_results": "io.result_file",
    "reconstruct": "pipeline.reconstruction",
    "simulate": "pipeline.simulation",
    "tower_detector": "detector.towers",
    "write_events": "pipeline.conversion",
    "write_model": "io.model_file",
    "write_report": "study.report",
    "write_results": "io.result_file",
}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'nemo_reco' has no attribute {name!r}")
    return getattr(import_module(f"nemo_reco.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
