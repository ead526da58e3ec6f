"""Simulate events, into memory or into a file."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arguments import Name, check_arguments, loaded
from nemo_reco._support.errors import InputError
from nemo_reco.io.checkpoint import file_signature
from nemo_reco.io.detectors.registry import read_detector
from nemo_reco.parallel.cluster import on_cluster
from nemo_reco.parallel.workers import on_threads
from nemo_reco.settings.simulation import SimulationSettings
from nemo_reco.simulation.simulator import Simulator
from nemo_reco.tables.events import Events, concatenate_events
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.telescope import tower_detector

_CHUNK_EVENTS = 25


def simulate(
    n_events: int,
    *,
    seed: int = 0,
    detector: Detector | Name | None = None,
    settings: SimulationSettings | Mapping[str, Any] | None = None,
    jobs: int | None = None,
) -> Events:
    """Simulate triggered events with their truth: by default up-going muons in NEMO.

    Parameters
    ----------
    n_events : int
        The number of events that trigger.
    seed : int
        One seed always gives the same events.
    detector : Detector, str or path, optional
        A name such as ``"arca"``, or a file; see `read_detector`. By default NEMO's 9 × 9 towers.
    settings : SimulationSettings or dict, optional
        A dictionary is nested as the settings file is.
    jobs : int, optional
        The cores to use; by default all. The result does not depend on it.

    Returns
    -------
    Events
        Hits in nanoseconds and photoelectrons, and the true muon in metres and GeV.

    Examples
    --------
    >>> import nemo_reco
    >>> events = nemo_reco.simulate(3, settings={"source": {"energy_min_gev": 1e5}})
    >>> len(events), bool(events.truth["generated_energy"].min() > 1e5)
    (3, True)
    """
    check_arguments(simulate, locals())
    detector = tower_detector() if detector is None else loaded(detector, read_detector)
    chosen = SimulationSettings.of(settings).for_events(range(n_events))
    simulator = Simulator(detector, chosen, seed)
    return concatenate_events(
        list(on_threads(lambda rows: simulator.simulate(*rows), _ranges(0, n_events), jobs))
    )


@dataclass(frozen=True)
class SimulationJob:
    settings: SimulationSettings
    seed: int
    geometry: Path | None = None
    signature: str = ""
    """Tells a cluster's workers apart detector files of the same name."""

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(read_detector(self.geometry or "nemo"), self.settings, self.seed)

    def build(self) -> Callable[[tuple[int, int]], Events]:
        """For a cluster: the batches travel without the detector, which the client has."""
        simulator, nothing = self.simulator, Detector.from_arrays(np.zeros((0, 3)))
        return lambda rows: replace(simulator.simulate(*rows), detector=nothing)

    def batches(
        self, first: int, count: int, jobs: int | None, scheduler: str | None
    ) -> Iterator[Events]:
        simulator, ranges = self.simulator, _ranges(first, count)
        if not scheduler:
            return on_threads(lambda rows: simulator.simulate(*rows), ranges, jobs)
        job = replace(self)  # without the simulator
        if self.geometry and self.geometry.is_file():
            job = replace(
                self, geometry=self.geometry.resolve(), signature=file_signature(self.geometry)
            )
        return (
            replace(batch, detector=simulator.detector)
            for batch in on_cluster(job, ranges, scheduler)
        )


def _ranges(first: int, count: int) -> Iterator[tuple[int, int]]:
    if count < 1:
        raise InputError(f"the number of events cannot be {count}", "Give 1 or more.")
    end = first + count
    return ((start, min(start + _CHUNK_EVENTS, end)) for start in range(first, end, _CHUNK_EVENTS))
