"""Make a whole response model for a telescope, from our own simulation of it."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from nemo_reco._support.arguments import Name, check_arguments, each_loaded
from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.analysis.accuracy import misses
from nemo_reco.calibration.calibrator import Calibrator
from nemo_reco.calibration.in_the_sea import at_home
from nemo_reco.calibration.neutrino_examples import Seen, by_telescope, seen_by
from nemo_reco.calibration.neutrino_learners import neutrino_learners
from nemo_reco.calibration.training_events import (
    miscalibrated_muons,
    neutrino_batches,
    single_muons,
    training_events,
)
from nemo_reco.conditions.calibration_errors import DESIGN_GOALS, with_errors
from nemo_reco.conditions.model_choice import optics_of, untrained_model
from nemo_reco.io.detectors.registry import read_detector
from nemo_reco.io.model_file import default_model
from nemo_reco.parallel.workers import Progress, ignore_progress, on_threads
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.findings import Findings
from nemo_reco.reconstruction.fit.registry import parse_methods
from nemo_reco.reconstruction.hypothesis import rows_where
from nemo_reco.reconstruction.uncertainty import COVERAGE
from nemo_reco.response.first_guess import first_guess
from nemo_reco.response.fit_probability import surprise_quantiles
from nemo_reco.response.model import ResponseModel
from nemo_reco.response.network import N_GAUSSIANS
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.tables.events import Events
from nemo_reco.telescope.geometry import Detector, module_of

N_EVENTS, _FEWEST_EVENTS = 12_000, 200
_HUGE_PMTS = 200_000
"""The noise of so many makes an event slow to simulate."""
_HELD_HITS_PER_EVENT = 2000
"""The responses are fitted to the first so many: 1 GB for `N_EVENTS`. In a large detector, later
events then serve only the errors and the energy."""
_ROUGH_SHARE, _MISCALIBRATED_SHARE, _FEWEST_MISCALIBRATED = 0.2, 0.1, 500
_SURPRISE_SHARE = 0.2
_NEUTRINO_FACTOR = 10  # so many times the events are simulated again, for the table of neutrinos,
_USUAL_PMTS = 65_000  # in a detector of up to so many PMTs
_FEWEST_FOR_NEUTRINOS = 30_000
_POORLY_CALIBRATED = {"string_ns": 3.0, "module_ns": 1.0, "lean_m": 1.0}
_OFFSET_FACTORS = 1.0, 1.5
"""Between these, ln of the pulls' quantile is nearly linear in ln of the factor."""
_log = logging.getLogger("nemo_reco")


def train(
    telescope: Detector | Name | Sequence[Detector | Name],
    *,
    n_events: int | None = None,
    seed: int = 0,
    methods: str | Iterable[str] = "gsf,likelihood",
    from_scratch: bool = False,
    jobs: int | None = None,
    progress: Progress = ignore_progress,
) -> ResponseModel:
    """Simulate muons, bundles, starting tracks and showers in a telescope, and fit a model to them.

    Parameters
    ----------
    telescope : Detector, str or path, or a list of them
        As for `read_detector`. Several layouts with one module and water share a model.
    n_events : int, optional
        Triggered events in all: 12,000, or half that in a detector of over 200,000 PMTs.
    seed : int
        No seed gives events that `simulate` makes with a small one.
    methods : str or iterable of str
        Whose errors to calibrate. The others keep those of the nearest shipped model.
    from_scratch : bool
        Start from textbook numbers, and not from that model. It needs more events.
    jobs : int, optional
        The cores to use; by default all. The result does not depend on it.
    progress : callable, optional
        It is told how many events are done, and how many there are.

    Returns
    -------
    ResponseModel
        ``provenance["held_out"]`` has the coverage and the energy bias ``before`` and ``after``.

    Raises
    ------
    InputError
        If the events are too few, or the telescopes differ in their module or water.

    Examples
    --------
    >>> import nemo_reco
    >>> telescope = nemo_reco.tower_detector(towers_x=4, towers_y=4)
    >>> model = nemo_reco.train(telescope)  # doctest: +SKIP
    >>> nemo_reco.write_model(model, "model.json")  # doctest: +SKIP
    """
    check_arguments(train, locals())
    detectors, names = list(each_loaded(telescope, read_detector)), parse_methods(methods)
    if n_events is None:
        n_events = N_EVENTS // (1 + any(len(detector) > _HUGE_PMTS for detector in detectors))
    _check(detectors, n_events, seed)

    def calibrated(base: ResponseModel, count: int, of_methods: Sequence[str]) -> ResponseModel:
        calibrator = Calibrator(
            training_events(detectors, count, seed, jobs),
            base,
            ReconstructionSettings(),
            N_GAUSSIANS,
            jobs,
            _HELD_HITS_PER_EVENT * max(count, N_EVENTS),
            lambda done: progress(min(done, count - 1), count),
        )
        model = calibrator.from_truth(of_methods)
        progress(count, count)
        return model

    if from_scratch:  # the first guess is too rough to find the lit stretch of a track well
        guess = first_guess(module_of(detectors[0]), default_model(detectors[0].sensor))
        rough = calibrated(guess, max(round(_ROUGH_SHARE * n_events), _FEWEST_EVENTS), ["gsf"])
        base = replace(rough, network=None)  # or the final one would be held near it
    else:
        base = untrained_model(detectors[0])
    model = calibrated(base, n_events, names)
    if (count := round(_MISCALIBRATED_SHARE * n_events)) >= _FEWEST_MISCALIBRATED:
        _log.info("Calibrating the errors of a detector whose clocks and strings are off.")
        errors = [DESIGN_GOALS, DESIGN_GOALS, _POORLY_CALIBRATED]
        muons = miscalibrated_muons(detectors[0], errors, count, seed, jobs)
        model = replace(model, offset_factor=_offset_factor(model, detectors[0], muons, jobs))
        _log.info("Measuring how well true tracks lie with their hits.")
        model = with_surprise(model, detectors, round(_SURPRISE_SHARE * n_events), seed, jobs)
    model = _with_neutrinos(model, detectors, n_events, seed, jobs)
    muons = single_muons(detectors[:1], round(_SURPRISE_SHARE * n_events), seed, jobs)
    found = at_home([*muons], model, base, ReconstructionSettings(), jobs)._replace(efficiency=1.0)
    record = {"telescope": optics_of(detectors[0]), "at_home": found._asdict()}
    return replace(model, provenance=model.provenance | record)


def _with_neutrinos(
    model: ResponseModel, detectors: list[Detector], n_events: int, seed: int, jobs: int | None
) -> ResponseModel:
    """A large detector gets fewer events, each of which takes longer."""
    seen: list[Seen] = []
    for number, detector in enumerate(detectors):
        share = np.clip(_USUAL_PMTS / len(detector), 0.5, 1) / len(detectors)
        if (count := round(_NEUTRINO_FACTOR * share * n_events)) >= _FEWEST_FOR_NEUTRINOS:
            _log.info("Simulating %d neutrinos and atmospheric muons for their score.", count)
            seen += simulated_neutrinos(model, detector, count, seed, number, jobs)
    return replace(model, learners=neutrino_learners(model.learners, by_telescope(seen), jobs))


def simulated_neutrinos(
    model: ResponseModel,
    detector: Detector,
    n_events: int,
    seed: int,
    number: int,
    jobs: int | None,
) -> Iterator[Seen]:
    """And their background, in the `number`th telescope."""
    chain = Reconstructor(detector, model, ReconstructionSettings())

    def seen(task: tuple[Callable[[], Events], bool]) -> Seen:
        simulate, is_as_stated = task
        return seen_by(chain, simulate(), is_as_stated)

    return on_threads(seen, neutrino_batches(detector, n_events, seed, number), jobs)


def with_surprise(
    model: ResponseModel, detectors: list[Detector], n_events: int, seed: int, jobs: int | None
) -> ResponseModel:
    """What makes ``fit_probability`` uniform for sound tracks of single muons."""
    chains = {
        detector: Reconstructor(detector, model, ReconstructionSettings()) for detector in detectors
    }

    def tracks(events: Events) -> Array:
        chain = chains[events.detector]
        found = Findings(chain.prepare(events), model, chain.settings)
        posterior = found.posterior("gsf")
        return rows_where(posterior.best, chain.columns_of(found, posterior, "gsf")["selected"])

    found = on_threads(tracks, single_muons(detectors, n_events, seed, jobs), jobs)
    quantiles = surprise_quantiles(np.concatenate(list(found)))
    return model if quantiles is None else replace(model, surprise=quantiles)


def _check(detectors: list[Detector], n_events: int, seed: int) -> None:
    if n_events < _FEWEST_EVENTS:
        raise InputError(f"{n_events} events are too few", f"Give {_FEWEST_EVENTS} or more.")
    if seed < 0:
        raise InputError(f"the seed cannot be {seed}", "Give 0 or more.")
    if not detectors:
        raise InputError("there is no telescope to train for")
    if any(optics_of(detector) != optics_of(detectors[0]) for detector in detectors):
        raise InputError("the telescopes differ in their module or water", "Train each apart.")


def _offset_factor(
    model: ResponseModel, detector: Detector, batches: Iterator[Events], jobs: int | None
) -> float:
    """Such that the errors hold in a detector that is calibrated to its design goals, or worse."""
    chain = Reconstructor(detector, model, ReconstructionSettings())
    trials = [replace(model, offset_factor=factor) for factor in _OFFSET_FACTORS]

    def pulls(events: Events) -> Array:
        settings = with_errors(chain.settings, events.origin)
        results = (chain.under(trial, settings).reconstruct(events, ["gsf"]) for trial in trials)
        tracks = [result.tracks["gsf"] for result in results]
        return np.array(
            [misses(fits, events.truth).angle / fits["angular_error"] for fits in tracks]
        )

    quantiles = np.nanquantile(np.hstack(list(on_threads(pulls, batches, jobs))), COVERAGE, axis=1)
    slope, at_one = np.polyfit(np.log(_OFFSET_FACTORS), np.log(quantiles), 1)
    return round(float(np.exp(np.clip(-at_one / slope, -0.5, 1.0))), 3)
