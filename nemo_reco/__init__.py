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
from typing import TYPE_CHECKING, Any

from nemo_reco._support.version import __version__ as __version__

# Loaded on first use, so that the command line starts without NumPy and Numba.
_MODULE_OF = {
    "Alignment": "tables.alignment",
    "Detector": "telescope.geometry",
    "Events": "tables.events",
    "InputError": "_support.errors",
    "InputWarning": "_support.errors",
    "OpticalModule": "telescope.optical_module",
    "ReconstructionSettings": "reconstruction.settings",
    "ResponseModel": "response.model",
    "Results": "tables.results",
    "SimulationSettings": "simulation.settings",
    "Status": "tables.results",
    "Trigger": "telescope.trigger",
    "Water": "telescope.water",
    "align": "conditions.aligning",
    "angular_resolution": "analysis.accuracy",
    "calibrate": "calibration.calibrating",
    "draw_event": "display.drawing",
    "effective_area": "analysis.exposure",
    "event_rates": "analysis.exposure",
    "events_from_arrays": "io.events.from_arrays",
    "export_table": "analysis.export",
    "hit_residuals": "run.own_tracks",
    "log_likelihood_ratio": "run.own_tracks",
    "read_alignment": "io.alignment_file",
    "read_detector": "io.detectors.registry",
    "read_events": "io.events.registry",
    "read_model": "io.model_file",
    "read_results": "io.result_file",
    "reconstruct": "run.memory",
    "simulate": "simulation.simulating",
    "sky_coordinates": "telescope.sky",
    "string_detector": "telescope.telescope",
    "tower_detector": "telescope.telescope",
    "train": "calibration.training",
    "watch": "alerts.watching",
    "write_alerts": "alerts.alerting",
    "write_alignment": "io.alignment_file",
    "write_events": "io.conversion",
    "write_irf": "analysis.irf",
    "write_model": "io.model_file",
    "write_report": "report.writing",
    "write_results": "io.result_file",
}

if TYPE_CHECKING:  # what editors and type checkers read
    from nemo_reco import estimation as estimation
    from nemo_reco._support.errors import InputError as InputError
    from nemo_reco._support.errors import InputWarning as InputWarning
    from nemo_reco.alerts.alerting import write_alerts as write_alerts
    from nemo_reco.alerts.watching import watch as watch
    from nemo_reco.analysis.accuracy import angular_resolution as angular_resolution
    from nemo_reco.analysis.export import export_table as export_table
    from nemo_reco.analysis.exposure import effective_area as effective_area
    from nemo_reco.analysis.exposure import event_rates as event_rates
    from nemo_reco.analysis.irf import write_irf as write_irf
    from nemo_reco.calibration.calibrating import calibrate as calibrate
    from nemo_reco.calibration.training import train as train
    from nemo_reco.conditions.aligning import align as align
    from nemo_reco.display.drawing import draw_event as draw_event
    from nemo_reco.io.alignment_file import read_alignment as read_alignment
    from nemo_reco.io.alignment_file import write_alignment as write_alignment
    from nemo_reco.io.conversion import write_events as write_events
    from nemo_reco.io.detectors.registry import read_detector as read_detector
    from nemo_reco.io.events.from_arrays import events_from_arrays as events_from_arrays
    from nemo_reco.io.events.registry import read_events as read_events
    from nemo_reco.io.model_file import read_model as read_model
    from nemo_reco.io.model_file import write_model as write_model
    from nemo_reco.io.result_file import read_results as read_results
    from nemo_reco.io.result_file import write_results as write_results
    from nemo_reco.reconstruction.settings import ReconstructionSettings as ReconstructionSettings
    from nemo_reco.report.writing import write_report as write_report
    from nemo_reco.response.model import ResponseModel as ResponseModel
    from nemo_reco.run.memory import reconstruct as reconstruct
    from nemo_reco.run.own_tracks import hit_residuals as hit_residuals
    from nemo_reco.run.own_tracks import log_likelihood_ratio as log_likelihood_ratio
    from nemo_reco.simulation.settings import SimulationSettings as SimulationSettings
    from nemo_reco.simulation.simulating import simulate as simulate
    from nemo_reco.tables.alignment import Alignment as Alignment
    from nemo_reco.tables.events import Events as Events
    from nemo_reco.tables.results import Results as Results
    from nemo_reco.tables.results import Status as Status
    from nemo_reco.telescope.geometry import Detector as Detector
    from nemo_reco.telescope.optical_module import OpticalModule as OpticalModule
    from nemo_reco.telescope.sky import sky_coordinates as sky_coordinates
    from nemo_reco.telescope.telescope import string_detector as string_detector
    from nemo_reco.telescope.telescope import tower_detector as tower_detector
    from nemo_reco.telescope.trigger import Trigger as Trigger
    from nemo_reco.telescope.water import Water as Water
else:
    __all__ = sorted(_MODULE_OF)

    def __getattr__(name: str) -> Any:
        if name == "estimation":
            return import_module("nemo_reco.estimation")
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'nemo_reco' has no attribute {name!r}")
        return getattr(import_module(f"nemo_reco.{_MODULE_OF[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "estimation", "__version__"]
