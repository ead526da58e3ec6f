"""What the seeders of one event work on."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record, records
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import LANES, new_table
from nemo_reco.reconstruction.context import Batch, Event
from nemo_reco.reconstruction.evidence.survey import Survey
from nemo_reco.reconstruction.fit.weights import Densities, mixtures_with
from nemo_reco.reconstruction.hypothesis import N_TOPOLOGIES, best_of, empty_hypotheses, set_track
from nemo_reco.reconstruction.measurements.table import Problem, empty_problem
from nemo_reco.reconstruction.search.pulses import Pulse
from nemo_reco.reconstruction.settings import ReconstructionSettings, added_variance
from nemo_reco.reconstruction.straight_track import Track

MOST_CANDIDATES = 5
"""Of each topology."""
FEW_PULSES, MANY_PULSES, N_TRIALS = 64, 512, 1024
MOST_MEASUREMENTS = 256
_MOST_SEEDS = 8


class Workspace(NamedTuple):
    pulses: Array
    """Two tables for an event's: all, and those that the seeders of tracks use."""
    chosen: Array
    """Two small ones, for the pulses that one seeder looks at."""
    supports: Array
    """Of each pulse, as an anchor."""
    trials: Array
    """Two rows of scores, for whatever a seeder scans."""
    seeds: Array
    scratch: Array
    """Two hypotheses: the one being proposed, and the one before a step."""
    survey: Survey
    problem: Problem
    densities: Densities
    effort: Record
    """The settings; and what the pulses say of the event: the brightness of a muon that would make
    them, the light below which PMTs are left out, and the unit and the reach of the rough light."""

    @classmethod
    def sized_for(cls, batch: Batch, settings: ReconstructionSettings) -> "Workspace":
        own = settings.search.model_dump() | {
            "sure_error": math.radians(settings.search.sure_error_deg)
        }
        own |= {"max_hits": settings.max_hits, "wants_showers": False}
        own |= dict.fromkeys(["brightness", "faintest_pe", "signal_ns", "reach", "bar"], 0.0)
        effort = records(1, **{name: type(value) for name, value in own.items()})
        effort[0] = tuple(own.values())
        n_pulses = max(batch.most_hits, len(batch.detector.first_slots), FEW_PULSES)
        return cls(
            np.stack(2 * [new_table(Pulse.N_QUANTITIES, n_pulses)]),
            np.stack(2 * [new_table(Pulse.N_QUANTITIES, MANY_PULSES)]),
            np.zeros(n_pulses + LANES, np.float32),
            new_table(2, N_TRIALS),
            empty_hypotheses(_MOST_SEEDS),
            empty_hypotheses(2),
            Survey.sized_for(batch),
            empty_problem(1, MOST_MEASUREMENTS + LANES, 0, batch.detector.optics),
            mixtures_with(added_variance(settings.calibration_error)),
            effort[0],
        )


class Search(NamedTuple):
    event: Event
    pulses: Array
    useful: Array
    """Of a bright event the strongest pulses, and otherwise all."""
    start: Record
    """The user's, or an empty row."""
    candidates: Array
    """By topology."""
    work: Workspace


class Progress(NamedTuple):
    """Of one seeder in one event."""

    turn: int
    fruitless: int
    """The last turns that brought nothing better."""


@compiled
def best_log_ratio(candidates: Array) -> float:
    best = -math.inf
    for topology in range(N_TOPOLOGIES):
        best = max(best, best_of(candidates[topology]).log_ratio)
    return best


@inline
def proposal(work: Workspace, track: Track, brightness: float, shower_gev: float) -> Record:
    """A point's light is at the track's reference point. It lasts until the next proposal."""
    one = work.scratch[0]
    set_track(one, track)
    one.brightness, one.shower_gev, one.is_bundle = brightness, shower_gev, False
    one.flash_m = one.middle_m = one.log_ratio = 0.0
    one.first_m, one.last_m = 0.0 if shower_gev else -math.inf, math.inf
    return one
