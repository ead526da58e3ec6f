"""Events of noise alone. A trial is a stretch of live time in which a trigger may start.

Where triggers are rare, the trials that fail are skipped: a chance cluster of level-one hits is
drawn directly, with the number of trials that it takes. Each of its modules then gets a piece of
simulated noise that has a level-one hit at the right time. All other modules get plain noise, and
the trigger judges the result as it does any event.
"""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.kernels.jit import kernel
from nemo_reco.simulation.chance_clusters import ChanceClusters
from nemo_reco.simulation.electronics import Hits
from nemo_reco.simulation.readout import Readout
from nemo_reco.simulation.seeds import Purpose
from nemo_reco.simulation.trigger import LATE_LIGHT_NS, Snapshot, level_one
from nemo_reco.telescope.cherenkov import NS_PER_M

_MOST_PLAIN_TRIALS = 200_000
"""For one event, before that is given up."""
_RARE_CANDIDATES_PER_TRIAL = 0.2
"""Few candidates match, so below this a trial hardly ever has two clusters for one trigger."""
_RATE_LEVEL_ONE_HITS = 20_000
"""The rate of level-one hits is counted from so many, which gives it to 0.7%."""
_RATE_PULSES_PER_PIECE = 50_000
"""The noise for that is simulated in pieces of this size."""
_RATE_SHORTEST_PIECE_NS = 2e4
"""Long against a coincidence, so that few are cut at the ends."""
_RATE_MOST_PIECES = 1000
"""A quiet detector makes do with fewer hits."""
_CURE = "Lower trigger.min_modules (0 keeps every event), or raise noise_rate_hz."
_level_one = kernel(level_one)


class NoiseTrials:
    def __init__(self, readout: Readout, seed: int) -> None:
        self.readout, margin = readout, readout.criteria.margin_ns
        self.live = self.window = (-margin, LATE_LIGHT_NS + margin)
        self.trial_ns = self.live[1] - self.live[0]
        self.clusters = None
        if readout.criteria.min_modules:
            # Room for a cluster across the whole detector, and for the snapshot around it.
            crossing_ns = float(np.linalg.norm(np.ptp(readout.modules.centre, axis=0))) * NS_PER_M
            self.window = (-2 * margin, self.live[1] + crossing_ns + LATE_LIGHT_NS + margin)
            rng = Purpose.NOISE_RATES.generator(seed)
            self.rate_per_ns = level_one_rates_per_ns(readout, rng)
            clusters = ChanceClusters(
                readout.modules.centre, self.rate_per_ns, self.trial_ns, readout.criteria, rng
            )
            if not clusters.candidates_per_trial:
                raise InputError("this noise cannot trigger the detector", _CURE)
            if clusters.candidates_per_trial < _RARE_CANDIDATES_PER_TRIAL:
                self.clusters = clusters

    def next_trigger(self, rng: np.random.Generator) -> tuple[Snapshot, int]:
        """An event, and the number of trials up to and including it."""
        trials = 0
        for _ in range(_MOST_PLAIN_TRIALS):
            hits = self.readout.noise_hits(self.window, rng)
            if self.clusters:
                modules, times_ns, taken = self.clusters.draw(rng)
                if not len(modules):
                    raise InputError(f"nothing triggered in {taken:.1e} trials", _CURE)
                hits = self._with_cluster(hits, modules, self.live[0] + times_ns, rng)
            trials += taken if self.clusters else 1
            if snapshot := self.readout.snapshot(hits, self.window, self.live):
                return snapshot, trials
        raise InputError(f"nothing triggered in {trials:,} trials", _CURE)

    def _with_cluster(
        self, hits: Hits, modules: Array, times_ns: Array, rng: np.random.Generator
    ) -> Hits:
        others = np.flatnonzero(~np.isin(self.readout.modules.of_pmt[hits.pmt], modules))
        pieces = [self._piece(*planted, rng) for planted in zip(modules, times_ns, strict=True)]
        hits = Hits.joined(hits.take(others), *pieces)
        return hits.take(np.argsort(hits.time))

    def _piece(self, module: int, time_ns: float, rng: np.random.Generator) -> Hits:
        """A module's noise over the window, given that it has a level-one hit at this time."""
        readout, (start, end) = self.readout, self.window
        search_ns, room_ns = 2.0 / self.rate_per_ns[module], end - start
        found = np.empty(0)
        while not len(found):
            hits = readout.noise_hits((-room_ns, search_ns + room_ns), rng, module)
            found = hits.time[_level_one(hits, readout.modules, readout.criteria)]
            found = found[(found >= 0) & (found < search_ns)]
        hits = hits._replace(time=hits.time - rng.choice(found) + time_ns)
        return hits.take(np.flatnonzero((hits.time >= start) & (hits.time <= end)))


def level_one_rates_per_ns(readout: Readout, rng: np.random.Generator) -> Array:
    """Each module's rate, counted in simulated noise and shared among modules of one size."""
    modules = readout.modules
    sizes = np.diff(modules.start)
    pulses_hz = readout.singles_hz * sizes.sum() + 2 * readout.coincidences_hz.sum() * len(sizes)
    if not pulses_hz:
        return np.zeros(len(sizes))
    piece_ns = max(1e9 * _RATE_PULSES_PER_PIECE / pulses_hz, _RATE_SHORTEST_PIECE_NS)
    counts, pieces = np.zeros(len(sizes)), 0
    while counts.sum() < _RATE_LEVEL_ONE_HITS and pieces < _RATE_MOST_PIECES:
        hits = readout.noise_hits((0.0, piece_ns), rng)
        module = modules.of_pmt[hits.pmt[_level_one(hits, modules, readout.criteria)]]
        counts, pieces = counts + np.bincount(module, minlength=len(sizes)), pieces + 1
    return np.bincount(sizes, counts)[sizes] / np.bincount(sizes)[sizes] / (pieces * piece_ns)
