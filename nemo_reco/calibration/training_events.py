"""The simulated events that a model is trained on: every kind that it must know, in one mix."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle, pairwise
from typing import Any

import numpy as np

from nemo_reco.conditions.calibration_errors import DESIGN_GOALS
from nemo_reco.parallel.workers import on_threads
from nemo_reco.settings.simulation import SimulationSettings, Source
from nemo_reco.simulation.earth import Sea
from nemo_reco.simulation.simulator import Simulator, World
from nemo_reco.tables.events import Events, concatenate_events
from nemo_reco.tables.generation import ATMOSPHERIC_MUONS
from nemo_reco.telescope.geometry import Detector, water_of
from nemo_reco.telescope.layout import Layout
from nemo_reco.telescope.volume import floor_z_m

_NEUTRINOS = {"kind": "neutrinos", "energy_max_gev": 3e6}
_ATMOSPHERIC = {"kind": ATMOSPHERIC_MUONS, "margin_m": 150}
_FAINT_NEUTRINOS = {"kind": "neutrinos", "energy_min_gev": 50, "energy_max_gev": 1e3}
MIX: list[tuple[float, dict[str, Any]]] = [
    (0.19, {}),
    (0.04, {"zenith_min_deg": 0, "energy_min_gev": 1e7, "energy_max_gev": 1e9}),
    (0.06, {"zenith_min_deg": 0, "zenith_max_deg": 90}),
    (0.08, {"zenith_min_deg": 0, "energy_max_gev": 1e4, "margin_m": 150}),
    (0.16, {"kind": ATMOSPHERIC_MUONS}),
    (0.04, {"kind": "bundles", "margin_m": 150}),
    (0.03, {**_ATMOSPHERIC, "energy_min_gev": 5e3}),
    (0.04, {**_ATMOSPHERIC, "energy_min_gev": 5e4}),
    (0.06, {**_FAINT_NEUTRINOS, "margin_m": 100}),
    (0.08, {**_NEUTRINOS, "index": 1.4, "margin_m": 150}),
    (0.09, {**_NEUTRINOS, "contained": True, "margin_m": 30}),
    (0.09, {**_NEUTRINOS, "flavour": "nue", "margin_m": 80}),
    (0.04, {**_NEUTRINOS, "flavour": "nue", "current": "nc", "margin_m": 80}),
]
"""The share of each, and its ``source`` settings."""

_ALL_ENERGIES = {"kind": "neutrinos", "index": 1.5, "energy_min_gev": 10, "energy_max_gev": 1e8}
_NEAR = {**_ALL_ENERGIES, "margin_m": 150}
NEUTRINO_MIX: list[tuple[float, dict[str, Any]]] = [
    (0.53, {"kind": ATMOSPHERIC_MUONS, "energy_min_gev": 20}),
    (0.14, {"kind": ATMOSPHERIC_MUONS, "energy_min_gev": 3e3}),
    (0.03, {"kind": ATMOSPHERIC_MUONS, "energy_min_gev": 3e4}),
    (0.01, {"kind": "noise"}),
    (0.14, _ALL_ENERGIES),
    (0.05, {**_ALL_ENERGIES, "contained": True, "margin_m": 50}),
    (0.06, {**_NEAR, "flavour": "nue"}),
    (0.02, {**_NEAR, "current": "nc"}),
    (0.02, {**_NEAR, "current": "nc", "flavour": "nue"}),
]
"""The same for the table of neutrinos. Weights count there, so all detectors get all energies."""
_NEUTRINO_BATCH_FACTOR = 4

WORLDS = [
    World(),
    World(0.94, 0.75, 1.1, 1.3, 0.85, 1.5),
    World(1.06, 1.3, 0.9, 0.8, 1.15, 1.5),
    World(1.06, 1.3, 1.0, 1.3, 0.85, 0.7),
    World(0.94, 0.75, 1.0, 0.8, 1.15, 0.7),
]
"""Each gets an equal share of every kind: no detector is quite as it is described."""

_FIRST_SEED = 2**40
"""Far from the seeds that people choose, so that they never test on these events."""
_SEEDS_PER_TRAINING = 10_000
_SPARSE_M, _LOWEST_GEV = 60.0, 10.0
"""Strings that are closer together than this are built for lower energies."""
_CLEAR_M = 55.0
"""The longest absorption length of a water for which the margins of `MIX` hold."""
_USABLE_FLOOR_M = 600.0, 4800.0
"""The least water above the generation surface, and the most above the floor."""
_BATCH_EVENTS, _BATCH_PMTS, _SMALLEST_BATCH = 100, 6e6, 10


def training_events(
    detectors: Sequence[Detector], n_events: int, seed: int, jobs: int | None
) -> Iterator[Events]:
    """In batches, whose kinds take turns: any first part has the whole mix."""
    samples = [
        (detector, {"source": _for_its_size(source, detector)}, share / len(detectors))
        for detector in detectors
        for share, source in MIX
    ]
    return _simulated(samples, n_events, _FIRST_SEED + seed * _SEEDS_PER_TRAINING, jobs, WORLDS)


def miscalibrated_muons(
    detector: Detector, errors: list[dict[str, float]], n_events: int, seed: int, jobs: int | None
) -> Iterator[Events]:
    source = _for_its_size({}, detector)
    samples = [
        (detector, {"source": source, "miscalibration": sizes | {"seed": k}}, 1 / len(errors))
        for k, sizes in enumerate(errors)
    ]
    last_seed = _FIRST_SEED + (seed + 1) * _SEEDS_PER_TRAINING
    return _simulated(samples, n_events, last_seed - len(errors), jobs)


def single_muons(
    detectors: Sequence[Detector], n_events: int, seed: int, jobs: int | None
) -> Iterator[Events]:
    samples = [
        (detector, {"source": _for_its_size({}, detector)}, 1 / len(detectors))
        for detector in detectors
    ]
    first_seed = _FIRST_SEED + seed * _SEEDS_PER_TRAINING + _SEEDS_PER_TRAINING // 2
    return _simulated(samples, n_events, first_seed, jobs)


def neutrino_batches(
    detector: Detector, n_events: int, seed: int, number: int
) -> Iterator[tuple[Callable[[], Events], bool]]:
    """What makes each batch for the `number`th telescope, and whether that is as it is stated.
    Half are; the others are in the `WORLDS`, and calibrated only to the design goals."""
    first_seed = _FIRST_SEED + seed * _SEEDS_PER_TRAINING + _SEEDS_PER_TRAINING // 4
    first_seed += 2 * number * len(NEUTRINO_MIX)
    for k, (share, source) in enumerate(NEUTRINO_MIX):
        margin_m = _for_its_size({"margin_m": Source().margin_m} | source, detector)["margin_m"]
        settings = {"source": source | {"margin_m": margin_m}}
        stated = _simulator(detector, settings, first_seed + 2 * k)
        off = _simulator(detector, settings | {"miscalibration": DESIGN_GOALS}, stated.seed + 1)
        others = [off.in_world(world) for world in WORLDS[1:]] if not stated.noise else [off]
        simulators = cycle([simulator for other in others for simulator in (stated, other)])
        count, size = round(share * n_events), _NEUTRINO_BATCH_FACTOR * _batch_size(detector)
        for start, simulator in zip(range(0, count, size), simulators, strict=False):
            yield partial(simulator.simulate, start, min(start + size, count)), simulator is stated


def _batch_size(detector: Detector) -> int:
    return int(np.clip(_BATCH_PMTS / len(detector), _SMALLEST_BATCH, _BATCH_EVENTS))


def _simulated(
    samples: list[tuple[Detector, dict[str, Any], float]],
    n_events: int,
    first_seed: int,
    jobs: int | None,
    worlds: Sequence[World] = WORLDS[:1],
) -> Iterator[Events]:
    tasks = []
    for seed, (detector, settings, share) in enumerate(samples, first_seed):
        stated = _simulator(detector, settings, seed)
        simulators = [stated.in_world(world) for world in worlds]
        count, size = round(share * n_events), _batch_size(detector)
        for start in range(0, count, size):
            tasks.append((start / count, simulators, detector, start, min(start + size, count)))

    def batch(task: tuple[float, list[Simulator], Detector, int, int]) -> Events:
        _, simulators, detector, start, stop = task
        edges = np.linspace(start, stop, len(worlds) + 1).round().astype(int).tolist()
        shares = zip(simulators, pairwise(edges), strict=True)
        parts = [
            simulator.simulate(first, end) for simulator, (first, end) in shares if end > first
        ]
        return replace(concatenate_events(parts), detector=detector)

    return on_threads(batch, sorted(tasks, key=lambda task: task[0]), jobs)


def _simulator(detector: Detector, settings: dict[str, Any], seed: int) -> Simulator:
    """A model needs bundles, but not their true rate: so they may be those of another depth."""
    if settings["source"].get("kind") != ATMOSPHERIC_MUONS:
        return Simulator(detector, SimulationSettings.of(settings), seed)
    chosen, (top_m, bottom_m) = SimulationSettings.of(settings), _USABLE_FLOOR_M
    above_floor_m = detector.position[:, 2].max() - floor_z_m(detector) + chosen.source.margin_m
    depth_m = np.clip(Sea.around(detector, None).depth_m, top_m + above_floor_m, bottom_m)
    return Simulator(detector, chosen.updated({"source.depth_m": float(depth_m)}), seed)


def _for_its_size(source: dict[str, Any], detector: Detector) -> dict[str, Any]:
    """A dense detector sees lower energies. It sees from nearer by, as does one in murky water."""
    from scipy.spatial import KDTree

    places = Layout.of(detector).string_places()
    size = min(np.median(KDTree(places).query(places, k=2)[0][:, 1]) / _SPARSE_M, 1.0)
    size, usual = max(size, 0.3), Source.of(source).resolved()
    clearness = max(water_of(detector).absorption_length_m) / _CLEAR_M
    return source | {
        "energy_min_gev": max(usual.energy_min_gev * size**4, _LOWEST_GEV),
        "energy_max_gev": max((usual.energy_max_gev or 0) * size**4, 1e3),
        "margin_m": max(
            usual.margin_m * min(size, clearness if "margin_m" in source else 1.0), 30.0
        ),
    }
