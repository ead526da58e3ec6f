"""Anchors: pulses that are taken to be near a source, since their neighbours are lit too."""

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import (
    LANES,
    Block,
    Lanes,
    block,
    in_all_lanes,
    maximum,
    minimum,
    row_numbers,
    total,
    where,
)
from nemo_reco.kernels.numerics import fill
from nemo_reco.kernels.vectors import dot, minus, vector_at
from nemo_reco.reconstruction.search.pulses import MOST_COUNTED_STRENGTH, STRONG, Pulse
from nemo_reco.telescope.cherenkov import NS_PER_M

_UNRATED = -1.0
"""The support of a pulse that has not been looked at yet. A used one has none."""
_MOST_WEAK_ANCHORS = 3000  # only the event's first so many pulses are rated if they are weak
_NEIGHBOUR_M = 160.0
"""A neighbour's vote falls to nothing at this distance."""
CAUSAL_SLACK_NS = 30.0  # two pulses may be so much farther apart in time than light needs
_VOTE_FOR_NEARNESS = 2.0  # of any neighbour that is very near
_VOTE_PER_STRENGTH = 0.7  # and more for each unit of its strength
_FULL_VOTES = 12.0  # a pulse takes only so many in full, or noise beside a bright spot would win
_FULL_VOTES_PER_STRENGTH = 4.0  # so many more for each unit of its own strength
_SURPLUS_WORTH = 0.05  # what every vote adds, even beyond those
_SAME_SPOT_M = 70.0  # pulses this close to a used anchor would lead the same way,
_SAME_SPOT_NS = 400.0  # if they are also this close in time,
_SAME_SPOT_FACTOR = 0.6  # so their support is multiplied by this


@compiled
def next_anchor(
    pulses: Array, supports: Array, turn: int, with_weak: bool, group_index: float
) -> int:
    """The unused pulse with most support, or −1.

    Holding every pulse against every other is slow, so weak ones wait until they are wanted or
    nothing else is left.
    """
    best, count = -1, pulses.shape[1]
    if turn == 0:
        fill(supports[:count], _UNRATED)
    for wants_weak in (with_weak, True):
        most, n_weak = 0.0, _MOST_WEAK_ANCHORS if wants_weak else 0
        for pulse in range(count):
            if pulses[Pulse.STRENGTH, pulse] > STRONG or pulse < n_weak:
                if supports[pulse] < 0.0:
                    supports[pulse] = _support(pulses, pulse, group_index * NS_PER_M) + 1e-3
                if supports[pulse] > most:
                    best, most = pulse, supports[pulse]
        if best >= 0:
            for first in range(0, count, LANES):
                squared_m, delay_ns = separation(pulses, block(first), best)
                is_near = (squared_m < _SAME_SPOT_M**2) & (abs(delay_ns) < _SAME_SPOT_NS)
                supports[block(first)] *= where(is_near, _SAME_SPOT_FACTOR, 1.0)
            supports[best] = 0.0
            break
    return best


@inline
def separation(pulses: Array, rows: Block, anchor: int) -> tuple[Lanes, Lanes]:
    """The squared distance from the anchor, and the delay after it."""
    offset = minus(vector_at(pulses, Pulse.X, rows), vector_at(pulses, Pulse.X, anchor))
    return dot(offset, offset), pulses[Pulse.TIME, rows] - pulses[Pulse.TIME, anchor]


@inline
def _support(pulses: Array, pulse: int, light_ns_per_m: float) -> float:
    """A pulse's strength, plus the votes of the causally connected ones near it."""
    votes = in_all_lanes(0.0)
    for first in range(0, pulses.shape[1], LANES):
        rows = block(first)
        squared_m, delay_ns = separation(pulses, rows, pulse)
        nearness = maximum(1.0 - squared_m * (1 / _NEIGHBOUR_M**2), 0.0)
        nearness *= nearness
        is_causal = delay_ns * delay_ns < squared_m * light_ns_per_m**2 + CAUSAL_SLACK_NS**2
        is_other = (squared_m > 1.0) & (row_numbers(rows) < pulses.shape[1])
        strength = minimum(pulses[Pulse.STRENGTH, rows], MOST_COUNTED_STRENGTH)
        vote = nearness * (_VOTE_FOR_NEARNESS * nearness + _VOTE_PER_STRENGTH * strength)
        votes += where(is_causal & is_other, vote, 0.0)
    anchor_strength = pulses[Pulse.STRENGTH, pulse]
    in_full = min(total(votes), _FULL_VOTES_PER_STRENGTH * anchor_strength + _FULL_VOTES)
    return float(anchor_strength + in_full + _SURPLUS_WORTH * total(votes))
