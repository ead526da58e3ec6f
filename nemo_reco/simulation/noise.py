"""Light from ⁴⁰K decays: single photoelectrons, and genuine coincidences within a module."""

import math

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import inline, kernel
from nemo_reco.kernels.vectors import dot, row
from nemo_reco.telescope.modules import Modules

_COINCIDENCE_SPREAD_NS = 1.0
"""Of the photons from one decay."""


@kernel
def background(
    start_ns: float,
    span_ns: float,
    singles_hz: float,
    coincidences_hz: Array,
    modules: Modules,
    facing: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """PMTs and times. The coincidences, two-fold first, come on top of the singles."""
    singles = rng.poisson(singles_hz * 1e-9 * span_ns * len(modules.pmts))
    decays = np.empty(len(coincidences_hz), np.int64)
    most = singles
    for kind in range(len(decays)):
        decays[kind] = rng.poisson(coincidences_hz[kind] * 1e-9 * span_ns * len(modules.centre))
        most += decays[kind] * (kind + 2)
    pmt, time = np.empty(most, np.int32), np.empty(most)
    for hit in range(singles):
        pmt[hit] = modules.pmts[int(rng.random() * len(modules.pmts))]
        time[hit] = start_ns + span_ns * rng.random()

    count = singles
    for kind in range(len(decays)):
        for _ in range(decays[kind]):
            module = int(rng.random() * len(modules.centre))
            members = modules.pmts[modules.start[module] : modules.start[module + 1]]
            if len(members) >= kind + 2:
                _choose_neighbours(members, facing, pmt[count : count + kind + 2], rng)
                decay_time = start_ns + span_ns * rng.random()
                for hit in range(count, count + kind + 2):
                    time[hit] = decay_time + _COINCIDENCE_SPREAD_NS * rng.standard_normal()
                count += kind + 2
    return pmt[:count], time[:count]


@inline
def _choose_neighbours(
    members: Array, facing: Array, chosen: Array, rng: np.random.Generator
) -> None:
    """Different PMTs, preferring those that look the same way as the first (k40gen's weights)."""
    chosen[0] = members[int(rng.random() * len(members))]
    count = 1
    while count < len(chosen):
        other = members[int(rng.random() * len(members))]
        cosine = dot(row(facing, chosen[0]), row(facing, other))
        is_new = True
        for earlier in chosen[:count]:
            is_new &= earlier != other
        if is_new and rng.random() < math.exp(_log_pair_weight(cosine) - _log_pair_weight(1.0)):
            chosen[count] = other
            count += 1


@inline
def _log_pair_weight(cosine: float) -> float:
    return 2.4347 * cosine - 0.68884 * cosine**2 + 1.3911 * cosine**3
