"""Send the true muons of KM3NeT's simulations through ours, and count hits alike on both sides.

Each PMT is referred to the nearest muon whose mean range takes it to the point of emission. Both
sides are calibrated hits; noise is measured before the light arrives, and taken out.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import h5py
import numpy as np
import uproot
from known_files import ARCA_115, locate

import nemo_reco
from nemo_reco._support.arrays import Array
from nemo_reco.cherenkov import Medium, arrival_time, emission_point, track_coordinates
from nemo_reco.detector.geometry import Detector
from nemo_reco.events import Events, vectors
from nemo_reco.simulation.light_tables import DELTA_RAYS
from nemo_reco.simulation.muon import Trajectory
from nemo_reco.simulation.primaries import Muon, Primary
from nemo_reco.simulation.settings import SimulationSettings
from nemo_reco.simulation.simulator import Simulator

DISTANCE_EDGES_M = np.array([0, 10, 20, 30, 45, 60, 80, 100])
COSINE_EDGES = np.linspace(-1, 1, 11)
INCIDENCE_WITHIN_M = 45.0
RESIDUAL_EDGES_NS = np.arange(-30, 201, 5)
RESIDUAL_BANDS_M = np.array([0, 20, 45, 100])
_OFF_TIME_NS = (-800.0, -300.0)
_OFF_TIME_SHARE = np.ptp(RESIDUAL_EDGES_NS) / np.ptp(_OFF_TIME_NS)
_TRIGGER_ATTEMPTS = 20
_KM3SIM_KEPT_SHARE = 0.5
"""The file's processing record gives its trigger simulation the option QE=0.5."""
_JSIRENE_FILE = "hdf5/mupage_ARCA.h5"
_MEDIUM = Medium()


class Sample(NamedTuple):
    name: str
    events: Events
    muons: list[list[Muon]]
    settings: SimulationSettings
    photoelectrons: Array
    """In each event, before the electronics."""
    repeats: int
    """How often each event is simulated."""


def jsirene_sample() -> Sample:
    """Bundles in ARCA. The reader keeps the leading muon, which gives each event's clock."""
    path = locate(_JSIRENE_FILE)
    events = nemo_reco.read_events(path, geometry=locate(ARCA_115))
    with h5py.File(path) as file:
        tracks, groups = file["mc_tracks"][:], file["event_info"]["group_id"]
        photoelectrons = np.bincount(file["mc_hits/group_id"], file["mc_hits/a"])[groups]
    bundles = []
    for group, leading_ns in zip(groups, events.truth["time"], strict=True):
        rows = tracks[(tracks["group_id"] == group) & (abs(tracks["type"]) == 13)]
        rows = rows[np.argsort(-rows["energy"])]
        times = rows["time"] - rows["time"][0] + leading_ns
        columns = vectors(rows, "pos"), vectors(rows, "dir"), rows["energy"], times
        bundles.append([Muon(*muon) for muon in zip(*columns, strict=True)])
    return Sample("JSirene", events, bundles, SimulationSettings(), photoelectrons, repeats=4)


def km3sim_sample() -> Sample:
    """Muons that enter ORCA from outside: those born inside come with a hadronic shower."""
    path = locate("offline/mcv6.0.gsg_muon_highE-CC*")
    with uproot.open(path) as file:
        statuses = file["E/Evt/mc_trks/mc_trks.status"].array(library="np")
        amplitudes = file["E/Evt/mc_hits/mc_hits.a"].array(library="np")
    # An entering muon is listed where it was born, with this status, and again on arrival.
    enters = np.array([1001 in abs(status) for status in statuses])
    events = nemo_reco.read_events(path)[enters]
    photoelectrons = _KM3SIM_KEPT_SHARE * np.array([each.sum() for each in amplitudes[enters]])
    truth = events.truth
    columns = vectors(truth, "pos"), vectors(truth, "dir"), truth["energy"], truth["time"]
    muons = [[Muon(*muon)] for muon in zip(*columns, strict=True)]
    settings = SimulationSettings.of({"noise_rate_hz": 7000, "trigger": {"road_width_m": 43}})
    return Sample("KM3Sim", events, muons, settings, photoelectrons, repeats=20)


def jsirene_recorded_share(events: Events) -> float:
    """How many of the PMTs to which JSirene gave one photoelectron have a hit, beyond chance."""
    with h5py.File(locate(_JSIRENE_FILE)) as file:
        group, pmt_id, amount = (file["mc_hits"][name][:] for name in ("group_id", "pmt_id", "a"))
        groups = file["event_info"]["group_id"]
    detector, found, chance = events.detector, [], []
    for index, own in enumerate(group == each for each in groups):
        is_single = np.bincount(detector.rows(pmt_id[own]), amount[own], len(detector)) == 1
        is_hit = np.bincount(events[index].pmt, minlength=len(detector)) > 0
        found.extend(is_hit[is_single])
        chance.extend([is_hit.mean()] * is_single.sum())
    return float(1 - (1 - np.mean(found)) / (1 - np.mean(chance)))


class _WithoutDeltaRays(Simulator):
    def follow(self, muon: Muon, rng: np.random.Generator) -> Trajectory:
        path = super().follow(muon, rng)
        path.emitter.line_brightness[:, DELTA_RAYS] = 0.0
        return path


class _Sight(NamedTuple):
    """For every PMT; the distance is infinite for one that no muon lights directly."""

    distance_m: Array
    incidence_cosine: Array
    direct_ns: Array


def _sight(detector: Detector, muons: list[Muon]) -> _Sight:
    sight = _Sight(np.full(len(detector), np.inf), *np.zeros((2, len(detector))))
    from_leading_m = track_coordinates(detector.position, *muons[0][:2])[1]
    near = np.flatnonzero((from_leading_m < 2 * DISTANCE_EDGES_M[-1]) & detector.enabled)
    for muon in muons:
        along, across = track_coordinates(detector.position[near], muon.position, muon.direction)
        emission_m = emission_point(along, across, _MEDIUM.cot_angle)
        is_lit = (emission_m > 0) & (emission_m < _mean_range_m(muon.energy_gev))
        best = is_lit & (across < sight.distance_m[near])
        pmts, along, across = near[best], along[best], across[best]
        ray = detector.position[pmts] - muon.position - emission_m[best, None] * muon.direction
        facing = -np.sum(ray * detector.direction[pmts], axis=1)
        sight.distance_m[pmts] = across
        sight.incidence_cosine[pmts] = facing / np.linalg.norm(ray, axis=1)
        sight.direct_ns[pmts] = muon.time + arrival_time(along, across, _MEDIUM.kappa)
    return sight


def _mean_range_m(energy_gev: float) -> float:
    """For −dE/dx = a + bE, with Jpp's a and b."""
    return float(np.log1p(energy_gev * 3.4e-4 / 0.267) / (1.038 * 3.4e-4))


@dataclass
class Counts:
    """A row for each event. Its three rows in turn: PMTs, those hit in time, those hit off time."""

    by_distance: list[Array] = field(default_factory=list)
    by_incidence: list[Array] = field(default_factory=list)
    residuals: list[Array] = field(default_factory=list)
    """Hits less noise, by band of distance."""

    def add(self, sight: _Sight, pmt: Array, time: Array) -> None:
        residual = time - sight.direct_ns[pmt]
        on_time = (residual >= RESIDUAL_EDGES_NS[0]) & (residual < RESIDUAL_EDGES_NS[-1])
        off_time = (residual >= _OFF_TIME_NS[0]) & (residual < _OFF_TIME_NS[1])
        lit = np.flatnonzero(sight.distance_m < DISTANCE_EDGES_M[-1])
        groups = [lit, np.unique(pmt[on_time]), np.unique(pmt[off_time])]
        self.by_distance.append(_histograms(sight.distance_m, groups, DISTANCE_EDGES_M))
        close = [rows[sight.distance_m[rows] < INCIDENCE_WITHIN_M] for rows in groups]
        self.by_incidence.append(_histograms(sight.incidence_cosine, close, COSINE_EDGES))
        distance_m = sight.distance_m[pmt]
        hits = np.histogram2d(distance_m, residual, [RESIDUAL_BANDS_M, RESIDUAL_EDGES_NS])[0]
        noise = np.histogram(distance_m[off_time], RESIDUAL_BANDS_M)[0] * _OFF_TIME_SHARE
        self.residuals.append(hits - noise[:, None] / hits.shape[1])


def _histograms(values: Array, groups: list[Array], edges: Array) -> Array:
    return np.array([np.histogram(values[rows], edges)[0] for rows in groups])


def hit_probability(counts: Array) -> Array:
    """Of a hit by the muons' light, from counts summed over events."""
    pmts, on_time, off_time = counts
    return 1 - (1 - on_time / pmts) / (1 - off_time / pmts) ** _OFF_TIME_SHARE


def prompt_share(residuals: Array) -> Array:
    """The share within ±10 ns, in each band."""
    is_prompt = (RESIDUAL_EDGES_NS[:-1] >= -10) & (RESIDUAL_EDGES_NS[1:] <= 10)
    return residuals[:, is_prompt].sum(axis=1) / residuals.sum(axis=1)


def light_ratios(sample: Sample) -> Array:
    """Our photoelectrons over theirs in each event. No electronics or trigger comes into ours."""
    simulator, rng = Simulator(sample.events.detector, sample.settings, 0), np.random.default_rng(2)

    def photoelectrons(muons: list[Muon]) -> float:
        emitters = [simulator.follow(muon, rng).emitter for muon in muons]
        return float(simulator.light_of(emitters, rng).multiplicity.sum())

    ours = [[photoelectrons(muons) for _ in range(sample.repeats)] for muons in sample.muons]
    return np.array(ours) / sample.photoelectrons[:, None]


def compare(sample: Sample) -> dict[str, Counts]:
    """Counts of the file, and of ours in three variants with `repeats` rows to an event."""
    events, settings, rng = sample.events, sample.settings, np.random.default_rng(1)
    everything = settings.updated({"trigger": {"min_modules": 0}})
    untriggered = Simulator(events.detector, everything, seed=0)
    variants: dict[str, list[Simulator]] = {
        # Their events have all triggered, so each of ours is repeated until it does too.
        "ours": [Simulator(events.detector, settings, seed=0)] * _TRIGGER_ATTEMPTS + [untriggered],
        "no trigger": [untriggered],
        "no trigger or delta rays": [_WithoutDeltaRays(events.detector, everything, seed=0)],
    }
    counts = {name: Counts() for name in ("theirs", *variants)}
    for index, muons in enumerate(sample.muons):
        sight, theirs = _sight(events.detector, muons), events[index]
        counts["theirs"].add(sight, theirs.pmt, theirs.time)
        for name in list(variants) * sample.repeats:
            attempts = (simulator.observe(Primary(muons), rng) for simulator in variants[name])
            hits = next(event.hits for event in attempts if event)
            counts[name].add(sight, hits.pmt, hits.time)
    return counts
