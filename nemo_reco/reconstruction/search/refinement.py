"""From starts to hypotheses: rough fits to pulses, a polish on hits, and all PMTs' verdict."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.symmetric5 import ZERO_VECTOR
from nemo_reco._support.vectors import dot
from nemo_reco.reconstruction.evidence import weigh
from nemo_reco.reconstruction.m_estimator import angular_spread, anneal
from nemo_reco.reconstruction.road import Context
from nemo_reco.reconstruction.search.candidates import (
    BRIGHTNESS,
    IS_BUNDLE,
    N_COLUMNS,
    N_HITS,
    SCORE,
    SPREAD,
    best_row,
    clear,
    enlist,
    is_listed,
)
from nemo_reco.reconstruction.search.pulses import Pulses
from nemo_reco.reconstruction.search.rough_fit import Sieve, rough_fit
from nemo_reco.reconstruction.search.scan import glow_of
from nemo_reco.reconstruction.selection import Chosen, choose_hits
from nemo_reco.reconstruction.track import Track, load_track, track_of_state

_POLISHES = 4
_POLISH_MARGIN = 10.0
"""A rough fit that scores this much below the best is not worth a polish."""
_POLISH_HITS = 120
_POLISH_BLUR_NS = 2.5
_SAME_ROUGH_ANGLE, _SAME_ANGLE = 0.02, 0.006
_FAR_TILT = 0.01


class Bench(NamedTuple):
    """Work space."""

    rough: Array
    sieve: Sieve
    chosen: Chosen

    @classmethod
    def empty(cls, n_pulses: int) -> "Bench":
        return cls(
            np.zeros((_POLISHES, N_COLUMNS)), Sieve.empty(n_pulses), Chosen.empty(_POLISH_HITS)
        )


@compiled
def follow_starts(
    event: Context,
    pulses: Pulses,
    starts: Array,
    brightness: float,
    blur_ns: float,
    bench: Bench,
    hypotheses: Array,
) -> None:
    """Fit the starts roughly, unless `blur_ns` is zero, and polish the best new ones."""
    clear(bench.rough)
    glow = glow_of(event, brightness)
    for row in starts:
        track, score = load_track(row), 0.0
        if dot(track.direction, track.direction) > 0.5:
            if blur_ns > 0.0:
                track, score = rough_fit(pulses, track, blur_ns, glow, event.telescope, bench.sieve)
            enlist(bench.rough, track, score, _SAME_ROUGH_ANGLE if blur_ns > 0.0 else 0.0)
    top = bench.rough[best_row(bench.rough), SCORE]
    for _ in range(_POLISHES):
        best = bench.rough[best_row(bench.rough)]
        if not best[SCORE] > 0.95 * top - _POLISH_MARGIN:
            break
        best[SCORE], track = -math.inf, load_track(best)
        if not is_listed(hypotheses, track, _SAME_ANGLE):
            _polish(event, track, brightness, bench.chosen, hypotheses)


@inline
def _polish(
    event: Context, track: Track, brightness: float, chosen: Chosen, hypotheses: Array
) -> None:
    """Refit on hits instead of pulses, each with the peak and width of its class, and weigh."""
    points, kappa = chosen.points, event.telescope.kappa
    for turn in range(3):
        frame, count = choose_hits(event, track, brightness, False, chosen, 0, _POLISH_HITS)
        for row in range(count):
            points.time[row] -= event.response.peak_ns[chosen.hit_class[row]]
        state = anneal(points, count, ZERO_VECTOR, kappa, _POLISH_BLUR_NS, 7)
        track = track_of_state(frame, state)
        if turn == 0 and is_listed(hypotheses, track, 0.3 * _SAME_ANGLE):
            break
        spread = angular_spread(points, count, state, kappa)
        evidence, guess = weigh(event, track, brightness), brightness
        brightness = evidence.brightness
        row = enlist(hypotheses, track, evidence.log_ratio, _SAME_ANGLE)
        if row < 0:
            break
        hypotheses[row, BRIGHTNESS], hypotheses[row, IS_BUNDLE] = brightness, evidence.is_bundle
        hypotheses[row, N_HITS], hypotheses[row, SPREAD] = evidence.n_hits, spread
        # The hits' classes hold only near the start, and for the brightness assumed.
        is_far = math.hypot(state[3], state[4]) > _FAR_TILT or not 0.25 < brightness / guess < 4.0
        if not is_far or evidence.log_ratio < 0.7 * hypotheses[best_row(hypotheses), SCORE]:
            break
