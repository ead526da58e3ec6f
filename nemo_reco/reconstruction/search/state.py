"""What the seeders of one event work on."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record, records
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import LANES, new_table
from nemo_reco.kernels.quantities import quantities
from nemo_reco.reconstruction.context import Batch, Event
from nemo_reco.reconstruction.evidence.survey import Survey
from nemo_reco.reconstruction.fit.weights import Densities, mixtures_with
from nemo_reco.reconstruction.hypothesis import N_TOPOLOGIES, best_of, empty_hypotheses, set_track
from nemo_reco.reconstruction.measurements.table import Problem, empty_problem
from nemo_reco.reconstruction.search.aiming import AimingSpace
from nemo_reco.reconstruction.search.grids import N_DIRECTIONS
from nemo_reco.reconstruction.search.pulses import Pulse
from nemo_reco.reconstruction.straight_track import Track
from nemo_reco.settings.reconstruction import ReconstructionSettings, added_variance

MOST_CANDIDATES = 5  # of each topology
MOST_STRONG_PULSES = 48  # that the seeders of a bright event use
MOST_MEASUREMENTS = 256  # of a rough fit
_MOST_PICKED_PULSES = 512
_MOST_PLACES = 1024  # more than any one scan tries
_MOST_SEEDS = 8  # of one turn
SAME_SHOWER_RAD = 0.03  # hypotheses with a shower are twins within this angle
LOST_ERROR_RAD = math.radians(0.5)  # a track is lost if its error is above this,
FAINT_BRIGHTNESS = 30.0  # and its brightness below this


@quantities
class Spare:
    """The hypotheses that are being worked on."""

    PROPOSAL = 0
    INCUMBENT = 1  # a copy of the candidate that sets the bar
    BEFORE_STEP = 2
    RETRY = 3  # that one again, to take a shorter step
    N_QUANTITIES = 4


@quantities
class Shortlisted:
    """A direction that got many votes."""

    DIRECTION = 0  # in the grid
    POSITION = 1  # the best about the anchor
    SCORE = 2  # its rough ratio there
    N_QUANTITIES = 3


class Workspace(NamedTuple):
    pulses: Array
    strong_pulses: Array
    picked: Array
    """The pulses that one turn of a seeder looks at."""
    near: Array
    """Those near one trial source."""
    supports: Array
    """Of each pulse, as an anchor."""
    direction_scores: Array
    """Of each direction of the grid."""
    place_scores: Array
    """The rough ratio of each place that a scan tries."""
    shortlist: Array
    seeds: Array
    spare: Array
    aiming: AimingSpace
    survey: Survey
    problem: Problem
    densities: Densities
    effort: Record
    """The settings, and what the search takes the event to be like."""

    @classmethod
    def sized_for(cls, batch: Batch, settings: ReconstructionSettings) -> "Workspace":
        fields = settings.search.model_dump() | {
            "sure_error": math.radians(settings.search.sure_error_deg),
            "max_hits": settings.max_hits,
            "wants_showers": False,
            "brightness": 0.0,  # of a muon that would make the pulses
            "faintest_pe": 0.0,  # PMTs that expect less are left out
            "signal_ns": 0.0,  # the height of the rough light
            "reach": 0.0,  # the factor on its distances
            "bar": 0.0,  # the rough ratio that seeds have to come near
        }
        effort = records(1, **{name: type(value) for name, value in fields.items()})
        effort[0] = tuple(fields.values())
        return cls(
            pulses=new_table(Pulse.N_QUANTITIES, batch.most_hits),
            strong_pulses=new_table(Pulse.N_QUANTITIES, MOST_STRONG_PULSES),
            picked=new_table(Pulse.N_QUANTITIES, _MOST_PICKED_PULSES),
            near=new_table(Pulse.N_QUANTITIES, _MOST_PICKED_PULSES),
            supports=np.zeros(batch.most_hits + LANES, np.float32),
            direction_scores=np.zeros(N_DIRECTIONS, np.float32),
            place_scores=np.zeros(_MOST_PLACES, np.float32),
            shortlist=new_table(Shortlisted.N_QUANTITIES, settings.search.directions),
            seeds=empty_hypotheses(_MOST_SEEDS),
            spare=empty_hypotheses(Spare.N_QUANTITIES),
            aiming=AimingSpace.sized_for(batch),
            survey=Survey.sized_for(batch),
            problem=empty_problem(1, MOST_MEASUREMENTS + LANES, 0, batch.detector.optics),
            densities=mixtures_with(added_variance(settings.calibration_error)),
            effort=effort[0],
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
    seed = work.spare[Spare.PROPOSAL]
    set_track(seed, track)
    seed.brightness, seed.shower_gev, seed.is_bundle = brightness, shower_gev, False
    seed.flash_m = seed.middle_m = seed.log_ratio = 0.0
    seed.first_m, seed.last_m = 0.0 if shower_gev else -math.inf, math.inf
    return seed
