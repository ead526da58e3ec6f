"""The PMTs' efficiency, from the decays of ⁴⁰K.

The sea's salt is the same everywhere, and a decay can light two PMTs of a module at once, so the
rate of such pairs goes with the square of the efficiency. Bioluminescence comes in single photons.
It adds only accidental pairs, which are measured beside the true ones and taken off. Both kinds of
light come from all sides, so single hits tell how the PMTs that look up compare with the others.

Each module is watched from the event's start until shortly before the muon's light. A fixed part
of the event would lack pairs: one that joins the trigger moves the event's start away from itself.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vectors
from nemo_reco.conditions.changes import Level
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.hits.detector_tables import Module
from nemo_reco.reconstruction.hits.prepared import Hit
from nemo_reco.telescope.cherenkov import arrival_time
from nemo_reco.telescope.modules import looks_up
from nemo_reco.telescope.optical_module import OpticalModule

_START_SHARE = (
    0.04  # of an event's hits come before its start, and after its end: they may be stray
)
_TIMED_HITS = 300  # are enough to tell those
_BEFORE_NS = 300.0  # the muon's light; no other muon of its bundle is so early
_DECAY_SPREAD_NS = 1.0  # of the photons of one decay
_WINDOW_SIGMAS = 2.0  # of the time between two hits that count as a pair
_ACCIDENTAL_WINDOWS = 3, 15  # pairs that are so many of those windows apart are accidental
_MOST_FOLD = 8  # a hit is paired with no more of those after it
_MOST_PAIRS_SIGMAS = 4.0  # an event with more pairs than usual by so many σ,
_MOST_PAIRS = 1.5  # and by so many more, has light that its track does not explain
_RATE_ERROR = 0.07  # of the rate of pairs that a module's description gives
_STRAY_PAIRS_HZ = 2.0  # on a module, that come with the event and from no decay
_UPWARD_ERROR = 0.02  # of the ratio of the single hits
_LEAST_PAIRS = 20.0  # that must be expected
_LEAST_SQUARE = 0.1  # of the efficiency; with fewer pairs, the noise was made without decays
_LEAST_SINGLES = 0.2  # of the module's rate; with fewer, there is no noise
_LOW_SINGLES = 0.8  # with fewer, either efficiency is lost or the sea glows less than is stated
_FEWER_SIGMAS = 2.0  # by which the hits before the light must fall short of that share
_SINGLES_LEEWAY = 1.15
"""Decays alone give singles in proportion to the efficiency. Pairs that would need more than this
times the singles that there are do not come from decays."""


class Efficiencies(NamedTuple):
    common: Level
    """Of the PMTs that do not look up."""
    upward: Level
    """Of the others, over that."""
    has_noise: bool


def noise_counts(batch: Batch, tracks: Array, module: OpticalModule) -> Columns:
    """A row for each track. Its hits and its PMTs' seconds are by whether those look up. Its
    modules' seconds are weighted by the share of their pairs of PMTs that work."""
    prepared, detector = batch.prepared, batch.detector
    first_slots, is_up = detector.first_slots, looks_up(detector.facing[:3].T)
    direction, point = (vectors(tracks, name).astype(np.float32) for name in ("dir", "pos"))
    centres = detector.modules[: Module.STRING, : len(first_slots) - 1]
    along = direction @ centres - np.sum(direction * point, axis=1, keepdims=True)
    squared = np.sum(centres**2, axis=0) - 2 * point @ centres + np.sum(point**2, axis=1)[:, None]
    across = np.sqrt(np.maximum(squared - along**2, 0))
    ends_ns = (
        tracks["time"][:, None].astype(np.float32)
        + arrival_time(along, across, detector.optics.kappa)
        - _BEFORE_NS
    )

    parts, starts_ns = [], np.zeros(len(tracks), np.float32)
    for row, event in enumerate(tracks["event"]):
        hits = prepared.hits[:, prepared.offsets[event] : prepared.offsets[event + 1]]
        time, some = hits[Hit.TIME], np.sort(hits[Hit.TIME, :: 1 + hits.shape[1] // _TIMED_HITS])
        rank = int(_START_SHARE * len(some))
        starts_ns[row], last_ns = some[rank], some[-1 - rank]
        ends_ns[row] = ends_ns[row].clip(max=last_ns)
        is_early = time < ends_ns[row, hits[Hit.MODULE].astype(int)]
        parts.append(prepared.offsets[event] + np.flatnonzero(is_early & (time > starts_ns[row])))
    track = np.arange(len(tracks)).repeat([len(part) for part in parts])
    time, slot, on = prepared.hits[[[Hit.TIME], [Hit.SLOT], [Hit.MODULE]], np.concatenate(parts)]
    window_ns = (
        _WINDOW_SIGMAS * math.sqrt(2) * math.hypot(module.transit_time_spread_ns, _DECAY_SPREAD_NS)
    )
    close, accidental = _pairs(track * len(first_slots) + on.astype(int), time / window_ns, slot)

    seconds = 1e-9 * np.maximum(ends_ns - starts_ns[:, None], 0)
    rows, place = np.unique(prepared.working_row[tracks["event"]], return_inverse=True)
    working = prepared.working_modules[rows, : len(first_slots) - 1]
    upward = np.add.reduceat(prepared.working_pmts[rows] * is_up, first_slots, axis=1)[:, :-1]
    n_pmts = max(np.diff(first_slots).max(), 2)
    kinds = [working - upward, upward, working * (working - 1) / (n_pmts * (n_pmts - 1))]
    exposure_s = np.column_stack([np.sum(seconds * kind[place], axis=1) for kind in kinds])
    return {
        "event": tracks["event"],
        "hits": np.bincount(2 * track + is_up[slot.astype(int)], minlength=2 * len(tracks)).reshape(
            -1, 2
        ),
        "close": np.bincount(track, close, len(tracks)),
        "accidental": np.bincount(track, accidental, len(tracks)),
        "pmt_s": exposure_s[:, :2],
        "module_s": exposure_s[:, 2],
    }


def with_noise_before_light(batch: Batch, noise: Columns) -> Batch:
    """In a small or quiet detector, even the quietest third of an event holds the muon's light.
    Taken for noise, that would make the far PMTs seem too dark, and so the water murky."""
    per_ns, exposure_ns = batch.prepared.noise_per_ns, 1e9 * noise["pmt_s"].sum(axis=1)
    seen, expected = noise["hits"].sum(), exposure_ns @ per_ns[noise["event"]]
    if seen + _FEWER_SIGMAS * math.sqrt(expected) >= _LOW_SINGLES * expected:
        return batch
    per_ns = per_ns.clip(max=(seen + 1) / exposure_ns.sum())
    return batch._replace(prepared=batch.prepared._replace(noise_per_ns=per_ns))


def _pairs(module: Array, windows: Array, slot: Array) -> tuple[Array, Array]:
    """For each hit: the later ones within a window, and how many of those chance would give."""
    close, accidental = np.zeros((2, len(module)))
    nearest, farthest = _ACCIDENTAL_WINDOWS
    first = np.arange(len(module))
    for lag in range(1, _MOST_FOLD):
        first = first[first + lag < len(module)]
        first = first[
            (module[first + lag] == module[first])
            & (windows[first + lag] - windows[first] < farthest)
        ]
        apart, is_pair = windows[first + lag] - windows[first], slot[first + lag] != slot[first]
        close[first] += is_pair & (apart < 1)
        accidental[first] += (is_pair & (apart >= nearest)) / (farthest - nearest)
    return close, accidental


def efficiencies(
    noise: Columns, knots: Array, module: OpticalModule, singles_hz: float, rate_scale: float
) -> Efficiencies:
    """`rate_scale` multiplies the module's rates of coincidences."""
    unmeasured, rates_hz = (
        Level.unmeasured(len(knots)),
        np.atleast_1d(module.coincidence_rates_hz or 0.0),
    )
    singles = noise["hits"].sum() / max(singles_hz * noise["pmt_s"].sum(), 1e-9)
    if singles < _LEAST_SINGLES:
        return Efficiencies(unmeasured, unmeasured, False)
    n_pairs = np.cumsum(1 + np.arange(len(rates_hz)))  # two PMTs make one, and three make three
    clump = (rates_hz @ n_pairs**2 + 1e-9) / (rates_hz @ n_pairs + 1e-9)
    pairs_hz = rate_scale * (rates_hz @ n_pairs) * math.erf(_WINDOW_SIGMAS / math.sqrt(2))
    usual = noise["module_s"] * (
        pairs_hz + noise["accidental"].sum() / (noise["module_s"].sum() + 1e-30)
    )
    is_quiet = (
        noise["close"] < usual + _MOST_PAIRS_SIGMAS * np.sqrt(clump * usual) + _MOST_PAIRS * clump
    )
    knot = np.searchsorted(knots, noise["moment"][is_quiet], "right") - 1
    sums = {name: np.zeros((len(knots), *column.shape[1:])) for name, column in noise.items()}
    for name, column in noise.items():
        np.add.at(sums[name], knot, column[is_quiet])

    upward, (hits, pmt_s) = unmeasured, (sums["hits"], sums["pmt_s"])
    if hits[:, 0].any() and pmt_s[:, 1].any():
        trust = hits[:, 0].sum() / hits.sum()
        expected = hits[:, 0] * pmt_s[:, 1] / (pmt_s[:, 0] + 1e-30)
        upward = Level.of(trust * expected, trust * hits[:, 1], _UPWARD_ERROR, _LEAST_SQUARE)
    share = pmt_s[:, 1].sum() / (pmt_s.sum() + 1e-30)
    relative = 1 - share + share * upward.value**2
    expected, pairs = pairs_hz * sums["module_s"] * relative, sums["close"] - sums["accidental"]
    by_singles = singles**2 / relative.mean()
    if (total := expected.sum()) < _LEAST_PAIRS:
        likeliest = np.full(len(knots), singles if singles < _LOW_SINGLES else 1.0)
        return Efficiencies(unmeasured._replace(likeliest=likeliest), upward, True)
    # The count's own variance would make a low one seem sure, so it is met halfway by the expected.
    variance = clump * (max(pairs.sum(), 0) + total) / 2 + 1.1 * sums["accidental"].sum()
    square, stray, found = pairs.sum() / total, _STRAY_PAIRS_HZ / pairs_hz, unmeasured
    error = math.hypot(math.sqrt(variance) / total, stray)
    if _LEAST_SQUARE + error < square < _SINGLES_LEEWAY**2 * by_singles + 2 * error:
        weight = total / variance
        found = Level.of(
            weight * expected, weight * pairs, math.hypot(_RATE_ERROR, stray), _LEAST_SQUARE
        )
        found = found._replace(value=found.value.clip(max=max(by_singles, 1)))
    # Few pairs can still choose between a loss of efficiency and a sea that glows less.
    is_lost = singles < _LOW_SINGLES and abs(square - by_singles) < min(1 - square, 2 * error)
    if is_lost and error > _RATE_ERROR and not np.ptp(found.value):
        found = Level(*np.outer([by_singles, error, by_singles], np.ones(len(knots))))
    return Efficiencies(found.to_the(0.5), upward, True)
