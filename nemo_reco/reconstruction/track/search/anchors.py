"""The pulses worth searching, and among them the anchors: pulses taken to be near the track."""

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import f32, rank_largest
from nemo_reco._support.vectors import dot, minus, single
from nemo_reco.cherenkov import NS_PER_M
from nemo_reco.reconstruction.hits.pulses import (
    STRENGTH,
    STRONG,
    SURE_STRENGTH,
    TIME,
    Pulses,
    X,
    Y,
    Z,
    copy_pulse,
    position_of,
)

STRONGEST_KEPT = 64
UNRATED = -1.0
"""The support of a pulse that has not been looked at yet."""

_STRONG_SHARE_OF_NOISE = 0.004
_PLENTY_STRONG = 15
"""With this many strong pulses, single photoelectrons add nothing to the search."""
_BARE_BRIGHTNESS, _BRIGHTNESS_PER_STRONG_SQUARED, _MOST_BRIGHTNESS = 2.0, 0.05, 1e5
_MOST_WEAK_ANCHORS = 6000

_NEIGHBOUR_M = 160.0
"""A neighbour's vote falls to nothing at this distance."""
_CAUSAL_SLACK_NS = 30.0
_VOTE_FOR_NEARNESS, _VOTE_PER_STRENGTH = 2.0, 0.7
_VOTES_PER_STRENGTH, _VOTES_FOR_ANY, _SURPLUS_WORTH = 4.0, 12.0, 0.05
"""A pulse takes only so many votes in full, or noise beside a bright spot would outrank it."""
_SAME_SPOT_M, _SAME_SPOT_NS, _SAME_SPOT_FACTOR = 70.0, 400.0, 0.6
"""Pulses this close to a used anchor would lead the same way, so they lose support."""


@compiled
def useful_pulses(pulses: Pulses, strongest: Array, ranking: Array) -> tuple[Pulses, float]:
    """The pulses to search, and a first guess at the muon's brightness."""
    strength, n_strong = pulses.table[STRENGTH][: pulses.size], 0
    for pulse in range(pulses.size):
        n_strong += strength[pulse] > STRONG
    excess = max(n_strong - _STRONG_SHARE_OF_NOISE * pulses.size, 0.0)
    brightness = _BARE_BRIGHTNESS + _BRIGHTNESS_PER_STRONG_SQUARED * excess * excess
    brightness = min(brightness, _MOST_BRIGHTNESS)
    if excess < _PLENTY_STRONG:
        return pulses, brightness
    count = rank_largest(strength, ranking[: min(n_strong, STRONGEST_KEPT)])
    for rank in range(count):
        copy_pulse(pulses.table, ranking[rank], strongest, rank)
    return Pulses(strongest, count), brightness


@compiled
def next_anchor(pulses: Pulses, supports: Array, with_weak: bool, group_index: float) -> int:
    """The unused pulse with most support, or −1. `supports` starts as `UNRATED` for each event.

    Holding every pulse against every other is slow, so weak ones wait until they are wanted or
    nothing else is left.
    """
    table, best = pulses.table, -1
    for wants_weak in (with_weak, True):
        weakest, most = -f32(1) if wants_weak else f32(STRONG), f32(0)
        for pulse in range(pulses.size):
            strength = table[STRENGTH, pulse]
            if strength > weakest and (strength > STRONG or pulse < _MOST_WEAK_ANCHORS):
                if supports[pulse] < 0.0:  # 0 marks a used one
                    supports[pulse] = _support(pulses, pulse, group_index * NS_PER_M) + 1e-3
                if supports[pulse] > most:
                    best, most = pulse, supports[pulse]
        if best >= 0:
            _discount_neighbours(pulses, best, supports)
            break
    return best


@inline
def _discount_neighbours(pulses: Pulses, anchor: int, supports: Array) -> None:
    table, place, time = (
        pulses.table,
        single(position_of(pulses.table, anchor)),
        pulses.table[TIME, anchor],
    )
    for pulse in range(pulses.size):
        offset = minus((table[X, pulse], table[Y, pulse], table[Z, pulse]), place)
        is_soon = abs(table[TIME, pulse] - time) < f32(_SAME_SPOT_NS)
        is_near = is_soon & (dot(offset, offset) < f32(_SAME_SPOT_M**2))
        supports[pulse] *= f32(_SAME_SPOT_FACTOR) if is_near else f32(1)
    supports[anchor] = 0.0


@inline
def _support(pulses: Pulses, pulse: int, light_ns_per_m: float) -> float:
    """A pulse's strength, plus the votes of the causally connected ones near it: the muon lights
    neighbours, and noise does not."""
    table = pulses.table
    x, y, z, time = table[X, pulse], table[Y, pulse], table[Z, pulse], table[TIME, pulse]
    total = f32(0)
    for other in range(pulses.size):
        dx, dy, dz = table[X, other] - x, table[Y, other] - y, table[Z, other] - z
        squared_m, squared_ns = dx * dx + dy * dy + dz * dz, (table[TIME, other] - time) ** 2
        nearness = max(f32(1) - squared_m * f32(1 / _NEIGHBOUR_M**2), f32(0))
        nearness *= nearness
        is_causal = squared_ns < squared_m * f32(light_ns_per_m**2) + f32(_CAUSAL_SLACK_NS**2)
        is_elsewhere = squared_m > f32(1)
        strength = min(table[STRENGTH, other], f32(SURE_STRENGTH))
        vote = nearness * (f32(_VOTE_FOR_NEARNESS) * nearness + f32(_VOTE_PER_STRENGTH) * strength)
        total += vote if is_causal & is_elsewhere else f32(0)
    own = table[STRENGTH, pulse]
    in_full = min(total, f32(_VOTES_PER_STRENGTH) * own + f32(_VOTES_FOR_ANY))
    return float(own + in_full + f32(_SURPLUS_WORTH) * total)
