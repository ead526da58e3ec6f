"""`hit_selection` for the continuous response: each module gives one measurement, its first hit,
and that has a mixture of its own."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import unsigned
from nemo_reco._support.vectors import perpendiculars
from nemo_reco.reconstruction.track.context import EventContext
from nemo_reco.reconstruction.track.hit_selection import (
    ChosenHits,
    RankingBuffers,
    is_prompt,
    next_rank,
    set_measurement,
    start_ranking,
    useful_information,
)
from nemo_reco.reconstruction.track.pulse_features import FeatureBuffers, Spread, describe_pulses
from nemo_reco.reconstruction.track.road import RoadBuffers
from nemo_reco.reconstruction.track.straight_track import Track, advanced
from nemo_reco.response.network import (
    BLOCK,
    INFORMATION,
    MEAN_NS,
    N_GAUSSIANS,
    N_HIDDEN,
    N_OUTPUTS,
    PEAK_NS,
    SIGMA_NS,
    SIGNAL,
    WIDTH_NS,
    at,
    empty_blocks,
    evaluate,
)
from nemo_reco.response.tables import HEIGHT, MEAN, PRECISION, VARIANCE, WEIGHT, MixtureTables


class PulseBuffers(NamedTuple):
    features: FeatureBuffers
    hidden: Array
    outputs: Array
    signal_over_noise_ns: Array
    ranking: RankingBuffers

    @classmethod
    def sized_for(cls, road: RoadBuffers, most_pulses: int) -> "PulseBuffers":
        features = FeatureBuffers.sized_for(most_pulses)
        return cls(
            features,
            empty_blocks(2, N_HIDDEN),
            empty_blocks(len(features.blocks), N_OUTPUTS),
            np.empty(most_pulses),
            RankingBuffers.sized_for(road),
        )


@compiled
def choose_pulses(
    event: EventContext,
    track: Track,
    brightness: float,
    leeway_ns: float,
    buffers: PulseBuffers,
    chosen: ChosenHits,
    mixtures: MixtureTables,
    first_row: int,
    most: int,
) -> tuple[Track, int, Spread]:
    """As `choose_hits`. Each pulse is a class of its own, in the same row of `mixtures`."""
    features, room = buffers.features, len(buffers.signal_over_noise_ns)
    found, spread = describe_pulses(event, track, brightness, room, leeway_ns, features)
    for block in range(-(-found // BLOCK)):
        evaluate(
            event.response.network, features.blocks[block], buffers.hidden, buffers.outputs[block]
        )
    listed, axes = event.road.hits[:found], perpendiculars(track.direction)
    frame = advanced(track, _rate_pulses(event, listed, buffers))
    count = min(start_ranking(event.hits, listed, buffers.ranking), most)
    for index in range(found):
        rank = next_rank(buffers.ranking, index)
        if rank < count:
            row, signal = unsigned(first_row + rank), buffers.signal_over_noise_ns[index]
            _set_mixture(
                buffers.outputs[unsigned(index) // BLOCK], unsigned(index) % BLOCK, mixtures, row
            )
            set_measurement(
                chosen,
                row,
                event.hits,
                listed[index].row,
                frame,
                axes,
                row,
                signal,
                mixtures.width_ns[row],
            )
    return frame, count, spread


@inline
def _rate_pulses(event: EventContext, listed: Array, buffers: PulseBuffers) -> float:
    """Fill in each pulse's information, and return the mean emission point of the prompt ones."""
    total, moment = 1e-12, 0.0
    for index in range(len(listed)):
        hit, pulse = listed[index], unsigned(index) % BLOCK
        outputs = buffers.outputs[unsigned(index) // BLOCK]
        signal = _signal(outputs, pulse) / event.noise_by_kind[event.hits.kind[hit.row]]
        width_ns = outputs[at(WIDTH_NS, pulse)]
        information = useful_information(outputs[at(INFORMATION, pulse)], signal, width_ns)
        buffers.signal_over_noise_ns[index] = signal
        buffers.ranking.hits[index].information = information
        information *= is_prompt(hit.residual_ns, width_ns)
        total, moment = total + information, moment + information * hit.emission_m
    return moment / total


@inline
def _signal(outputs: Array, pulse: int) -> float:
    total = 0.0
    for k in range(N_GAUSSIANS):
        total += outputs[at(SIGNAL + k, pulse)]
    return total


@inline
def _set_mixture(outputs: Array, pulse: int, mixtures: MixtureTables, row: int) -> None:
    gaussians, norm = mixtures.gaussians, 1.0 / (math.sqrt(2.0 * math.pi) * _signal(outputs, pulse))
    for k in range(N_GAUSSIANS):
        weight, sigma = norm * outputs[at(SIGNAL + k, pulse)], outputs[at(SIGMA_NS + k, pulse)]
        per_sigma = 1.0 / sigma
        gaussians[row, WEIGHT, k], gaussians[row, HEIGHT, k] = weight, weight * per_sigma
        gaussians[row, VARIANCE, k], gaussians[row, PRECISION, k] = (
            1.0 * sigma * sigma,
            per_sigma**2,
        )
        gaussians[row, MEAN, k] = outputs[at(MEAN_NS + k, pulse)]
    mixtures.peak_ns[row] = outputs[at(PEAK_NS, pulse)]
    mixtures.width_ns[row] = outputs[at(WIDTH_NS, pulse)]
    mixtures.information[row] = outputs[at(INFORMATION, pulse)]
