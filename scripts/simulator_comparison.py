"""Send the true particles of KM3NeT's simulations through ours, and count hits alike on both sides.

Each PMT is referred to the shower, or to the nearest muon whose mean range takes it to the point of
emission. Both sides are calibrated hits; noise is measured before the light arrives, and taken out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import h5py
import numpy as np
import uproot
from known_files import ARCA_115, locate
from simulator_checks import light_of_primary

import nemo_reco
from nemo_reco._support.arrays import Array, vectors
from nemo_reco.io.detectors.channel_map import channel_address
from nemo_reco.settings.simulation import SimulationSettings
from nemo_reco.simulation.muon import Muon
from nemo_reco.simulation.primaries import Primary
from nemo_reco.simulation.shower import Shower
from nemo_reco.simulation.simulator import Simulator
from nemo_reco.tables.events import Events
from nemo_reco.telescope.cherenkov import (
    NS_PER_M,
    Medium,
    arrival_time,
    emission_point,
    track_coordinates,
)
from nemo_reco.telescope.geometry import Detector

COSINE_EDGES = np.linspace(-1, 1, 11)
RESIDUAL_EDGES_NS = np.arange(-30, 201, 5)
_OFF_TIME_NS = (-800.0, -300.0)
_OFF_TIME_SHARE = np.ptp(RESIDUAL_EDGES_NS) / np.ptp(_OFF_TIME_NS)
_TRIGGER_ATTEMPTS = 20
_SHOWER_MAXIMUM_M = 5.0
_KM3SIM_FILE, _SHOWER_FILE = "offline/mcv6.0.gsg_muon_highE-CC*", "offline/mcv6.gsg_nue*"
_JSIRENE_FILE = "hdf5/mupage_ARCA.h5"
_MEDIUM = Medium()


class Binning(NamedTuple):
    distance_edges_m: Array
    angle: str
    angle_band_m: tuple[float, float]
    """The PMTs that are counted by angle."""
    residual_bands_m: Array


_ABOUT_MUONS = Binning(
    np.array([0, 10, 20, 30, 45, 60, 80, 100]), "incidence", (0, 45), np.array([0, 20, 45, 100])
)
_ABOUT_SHOWERS = Binning(
    np.array([0, 50, 80, 110, 140, 170, 210, 250]),
    "emission",
    (60, 200),
    np.array([0, 80, 140, 250]),
)


class Sample(NamedTuple):
    name: str
    events: Events
    primaries: list[Primary]
    settings: SimulationSettings
    repeats: int
    """How often each event is simulated."""
    binning: Binning = _ABOUT_MUONS


def jsirene_sample() -> Sample:
    """Bundles in ARCA. The reader keeps the leading muon, which gives each event's clock."""
    path = locate(_JSIRENE_FILE)
    events = nemo_reco.read_events(path, geometry=locate(ARCA_115))
    with h5py.File(path) as file:
        tracks, groups = file["mc_tracks"][:], file["event_info"]["group_id"]
    bundles = []
    for group, leading_ns in zip(groups, events.truth["time"], strict=True):
        rows = tracks[(tracks["group_id"] == group) & (abs(tracks["type"]) == 13)]
        rows = rows[np.argsort(-rows["energy"])]
        times = rows["time"] - rows["time"][0] + leading_ns
        columns = vectors(rows, "pos"), vectors(rows, "dir"), rows["energy"], times
        bundles.append(Primary([Muon(*muon) for muon in zip(*columns, strict=True)]))
    return Sample("JSirene", events, bundles, SimulationSettings(), repeats=4)


def shower_sample() -> Sample:
    """Electron neutrinos in ARCA. At these energies both showers go the neutrino's way."""
    events = nemo_reco.read_events(locate(_SHOWER_FILE), geometry=locate(ARCA_115))
    truth, primaries = events.truth, []
    columns = vectors(truth, "vertex"), vectors(truth, "neutrino_dir"), truth["neutrino_energy"]
    for *place, gev, time, y in zip(
        *columns, truth["vertex_time"], truth["inelasticity"], strict=True
    ):
        vertex, direction = place
        electron = Shower(vertex, direction, (1 - y) * gev, time, is_hadronic=False)
        hadrons = Shower(vertex, direction, y * gev, time, is_hadronic=True)
        primaries.append(Primary([], showers=[electron, hadrons]))
    return Sample("JSirene showers", events, primaries, SimulationSettings(), 4, _ABOUT_SHOWERS)


def km3sim_sample() -> Sample:
    """Muons that enter ORCA from outside: those born inside come with a hadronic shower. The
    PMTs' efficiencies scatter as ARCA's do."""
    events = nemo_reco.read_events(locate(_KM3SIM_FILE))[_enters_orca()]
    truth = events.truth
    columns = vectors(truth, "pos"), vectors(truth, "dir"), truth["energy"], truth["time"]
    muons = [Primary([Muon(*muon)]) for muon in zip(*columns, strict=True)]
    settings = {"trigger": {"road_width_m": 43}, "miscalibration": {"efficiency": 0.1}}
    return Sample(
        "KM3Sim", events, muons, SimulationSettings.of(settings | {"noise_rate_hz": 7000}), 20
    )


def _enters_orca() -> Array:
    """An entering muon is listed where it was born, with this status, and again on arrival."""
    with uproot.open(locate(_KM3SIM_FILE)) as file:
        statuses = file["E/Evt/mc_trks/mc_trks.status"].array(library="np")
    return np.array([1001 in abs(status) for status in statuses])


def their_photoelectrons(sample: Sample) -> Array:
    """Before the electronics, by event and PMT."""
    detector = sample.events.detector
    if sample.name == "JSirene":
        with h5py.File(locate(_JSIRENE_FILE)) as file:
            group, pmt_id, amount = (
                file["mc_hits"][name][:] for name in ("group_id", "pmt_id", "a")
            )
            lists = [
                (pmt_id[group == own], amount[group == own])
                for own in file["event_info"]["group_id"]
            ]
    else:
        is_km3sim = sample.name == "KM3Sim"
        with uproot.open(locate(_KM3SIM_FILE if is_km3sim else _SHOWER_FILE)) as file:
            pmt_id, module, channel, amount = (
                file[f"E/Evt/mc_hits/mc_hits.{name}"].array(library="np")
                for name in ("pmt_id", "dom_id", "channel_id", "a")
            )
        if is_km3sim:
            pmt_id = np.array([*map(channel_address, module, channel)], object)[_enters_orca()]
            amount = amount[_enters_orca()]
        lists = list(zip(pmt_id, amount, strict=True))
    # A row of −1 is a PMT that is dead.
    return np.array(
        [np.bincount(detector.rows(ids) + 1, pe, len(detector) + 1)[1:] for ids, pe in lists]
    )


def recorded_share(sample: Sample) -> float:
    """Of the PMTs to which the file gives one photoelectron, those with a hit, beyond chance."""
    photoelectrons, events = their_photoelectrons(sample), sample.events
    is_hit = np.zeros(photoelectrons.shape, bool)
    is_hit[np.repeat(np.arange(len(events)), events.n_hits), events.pmt] = True
    chance = np.average(
        is_hit.mean(axis=1, where=photoelectrons == 0), weights=(photoelectrons == 1).sum(axis=1)
    )
    return float(1 - (1 - is_hit[photoelectrons == 1].mean()) / (1 - chance)) / _kept_share(sample)


def _kept_share(sample: Sample) -> float:
    """KM3Sim made twice the light: the processing record gives the next step QE=0.5."""
    return 0.5 if sample.name == "KM3Sim" else 1.0


class _Sight(NamedTuple):
    """For every PMT; the distance is infinite for one that no muon lights directly."""

    distance_m: Array
    cosine: Array
    direct_ns: Array


def _sight(detector: Detector, primary: Primary) -> _Sight:
    if primary.muons:
        return _sight_of_muons(detector, primary.muons)
    vertex, direction, _, time, _ = primary.showers[0]
    ray = detector.position - vertex - _SHOWER_MAXIMUM_M * np.array(direction)
    distance_m = np.linalg.norm(ray, axis=1)
    flight_ns = (_SHOWER_MAXIMUM_M + _MEDIUM.group_index * distance_m) * NS_PER_M
    return _Sight(distance_m, ray @ direction / distance_m, time + flight_ns)


def _sight_of_muons(detector: Detector, muons: Sequence[Muon]) -> _Sight:
    sight = _Sight(np.full(len(detector), np.inf), *np.zeros((2, len(detector))))
    from_leading_m = track_coordinates(detector.position, *np.array(muons[0][:2]))[1]
    near = np.flatnonzero(
        (from_leading_m < 2 * _ABOUT_MUONS.distance_edges_m[-1]) & detector.enabled
    )
    for muon in muons:
        along, across = track_coordinates(detector.position[near], *np.array(muon[:2]))
        emission_m = emission_point(along, across, _MEDIUM.cot_angle)
        is_lit = (emission_m > 0) & (emission_m < _mean_range_m(muon.energy_gev))
        best = is_lit & (across < sight.distance_m[near])
        pmts, along, across = near[best], along[best], across[best]
        ray = detector.position[pmts] - muon.position - emission_m[best, None] * muon.direction
        facing = -np.sum(ray * detector.direction[pmts], axis=1)
        sight.distance_m[pmts] = across
        sight.cosine[pmts] = facing / np.linalg.norm(ray, axis=1)
        sight.direct_ns[pmts] = muon.time + arrival_time(along, across, _MEDIUM.kappa)
    return sight


def _mean_range_m(energy_gev: float) -> float:
    """For −dE/dx = a + bE, with Jpp's a and b."""
    return float(np.log1p(energy_gev * 3.4e-4 / 0.267) / (1.038 * 3.4e-4))


@dataclass
class Counts:
    """A row for each event. Its three rows in turn: PMTs, those hit in time, those hit off time."""

    binning: Binning
    by_distance: list[Array] = field(default_factory=list)
    by_angle: list[Array] = field(default_factory=list)
    residuals: list[Array] = field(default_factory=list)
    """Hits less noise, by band of distance."""

    def add(self, sight: _Sight, pmt: Array, time: Array) -> None:
        residual = time - sight.direct_ns[pmt]
        on_time = (residual >= RESIDUAL_EDGES_NS[0]) & (residual < RESIDUAL_EDGES_NS[-1])
        off_time = (residual >= _OFF_TIME_NS[0]) & (residual < _OFF_TIME_NS[1])
        edges_m, _, (near_m, far_m), bands_m = self.binning
        groups = [np.flatnonzero(sight.distance_m < edges_m[-1])]
        groups += [np.unique(pmt[on_time]), np.unique(pmt[off_time])]
        self.by_distance.append(_histograms(sight.distance_m, groups, edges_m))
        is_in_band = (sight.distance_m >= near_m) & (sight.distance_m < far_m)
        in_band = [rows[is_in_band[rows]] for rows in groups]
        self.by_angle.append(_histograms(sight.cosine, in_band, COSINE_EDGES))
        distance_m = sight.distance_m[pmt]
        hits = np.histogram2d(distance_m, residual, [bands_m, RESIDUAL_EDGES_NS])[0]
        noise = np.histogram(distance_m[off_time], bands_m)[0] * _OFF_TIME_SHARE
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
    """Our photoelectrons over theirs, by distance. No electronics or trigger comes into either."""
    detector, edges_m = sample.events.detector, sample.binning.distance_edges_m
    simulator, rng = Simulator(detector, sample.settings, 0), np.random.default_rng(2)
    ratios = []
    for primary, theirs in zip(sample.primaries, their_photoelectrons(sample), strict=True):
        distance_m, ours = _sight(detector, primary).distance_m, 0.0
        for _ in range(sample.repeats):
            light = light_of_primary(simulator, primary, rng)
            ours += np.histogram(distance_m[light.pmt], edges_m, weights=light.multiplicity)[0]
        expected = np.histogram(distance_m, edges_m, weights=theirs)[0] * _kept_share(sample)
        # Each event counts alike, or one large loss would decide.
        ratios.append(
            np.array([ours / sample.repeats, expected])
            / (expected.sum() + np.sum(ours) / sample.repeats + 1)
        )
    return np.divide(*np.sum(ratios, axis=0))


def compare(sample: Sample) -> dict[str, Counts]:
    """Counts of the file, and of ours with `repeats` rows to an event."""
    events, settings, rng = sample.events, sample.settings, np.random.default_rng(1)
    untriggered = Simulator(events.detector, settings.updated({"trigger": {"min_modules": 0}}), 0)
    # Their events have all triggered, so each of ours is repeated until it does too.
    simulators = [Simulator(events.detector, settings, 0)] * _TRIGGER_ATTEMPTS + [untriggered]
    counts = {name: Counts(sample.binning) for name in ("theirs", "ours")}
    for index, primary in enumerate(sample.primaries):
        sight, theirs = _sight(events.detector, primary), events[index]
        counts["theirs"].add(sight, theirs.pmt, theirs.time)
        for _ in range(sample.repeats):
            attempts = (simulator.observe(primary, rng) for simulator in simulators)
            hits = next(event.hits for event in attempts if event)
            counts["ours"].add(sight, hits.pmt, hits.time)
    return counts
