"""What fitted tracks say of the offsets of their strings and modules."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import inline, lean_kernel
from nemo_reco._support.numerics import is_number
from nemo_reco._support.symmetric5 import SQUARE, dot5, inverse, load_vector, store, times
from nemo_reco._support.vectors import row, set_row
from nemo_reco.estimation.kalman_alignment import TrackPosteriors
from nemo_reco.reconstruction.track.candidates import TrackCandidates
from nemo_reco.reconstruction.track.cuts import is_selected
from nemo_reco.reconstruction.track.fitters.equations import Component
from nemo_reco.reconstruction.track.fitters.offset_gsf import filter_track, first_information
from nemo_reco.reconstruction.track.fitters.offsets import (
    OffsetPrior,
    Offsets,
    delay_of,
    list_offsets,
    reset_offsets,
)
from nemo_reco.reconstruction.track.fitting import BestFits
from nemo_reco.reconstruction.track.problem import Problem
from nemo_reco.reconstruction.track.uncertainty import containment_radius

_RADIUS_ALLOWANCE = 3.0


class ModuleSums(NamedTuple):
    """Over the tracks, as in `Evidence`, but each module on its own."""

    score: Array
    information: Array
    scatter: Array

    def plus(self, other: "ModuleSums") -> "ModuleSums":
        return ModuleSums(*(one + two for one, two in zip(self, other, strict=True)))


def sound_tracks(fits: BestFits) -> TrackCandidates:
    """The recommended selection, but a track need not point well to show its hits' residuals."""
    radius = containment_radius(fits.covariance) / _RADIUS_ALLOWANCE
    return fits.best.take(
        is_selected(fits.quality.log_ratio, fits.quality.n_strings, radius, fits.rivals)
    )


def offset_posteriors(problem: Problem, prior: OffsetPrior) -> tuple[TrackPosteriors, ModuleSums]:
    """The blocks are the strings. No variance of the prior may be zero."""
    count, n_strings = len(problem.brightness), len(prior.string_mean)
    room = int(np.minimum(np.diff(problem.offsets), n_strings).sum())
    found = TrackPosteriors(
        track=np.empty(room, np.int64),
        block=np.empty(room, np.int64),
        shift=np.empty((room, 3)),
        covariance=np.empty((room, 3, 3)),
        slope=np.empty((room, 3, 5)),
        track_covariance=np.empty((count, 15)),
    )
    modules = ModuleSums(*np.zeros((3, len(prior.module_mean))))
    first = first_information(problem, prior)
    used = _filter_all(problem, prior, first, Offsets.sized_for(prior), found, modules)
    covariance = found.track_covariance[:, SQUARE]
    covariance[np.bincount(found.track[:used], minlength=count) == 0] = np.eye(5)  # failed fits
    return TrackPosteriors(*(column[:used] for column in found))._replace(
        track_covariance=covariance
    ), modules


@lean_kernel
def _filter_all(
    problem: Problem,
    prior: OffsetPrior,
    first: Array,
    offsets: Offsets,
    found: TrackPosteriors,
    modules: ModuleSums,
) -> int:
    used = 0
    for track in range(len(first)):
        listed = list_offsets(offsets, prior, problem, track)
        reset_offsets(offsets, prior, listed)
        fitted = filter_track(problem, track, prior, first, offsets)
        store(found.track_covariance[track], 0, fitted.covariance)
        if not is_number(inverse(fitted.covariance)[0] + dot5(fitted.state, fitted.state)):
            continue
        for string in offsets.strings[: listed.n_strings]:
            found.track[used], found.block[used] = track, string
            for k in range(3):
                slope = load_vector(offsets.string_slope[string, k], 0)
                mean = offsets.string_mean[string, k] + dot5(slope, fitted.state)
                found.shift[used, k] = mean - prior.string_mean[string, k]
                store(found.slope[used, k], 0, slope)
                set_row(found.covariance[used], k, row(offsets.string_covariance[string], k))
            used += 1
        for module in offsets.modules[: listed.n_modules]:
            _add_module(offsets, prior, module, fitted, modules)
    return used


@inline
def _add_module(
    offsets: Offsets, prior: OffsetPrior, module: int, fitted: Component, sums: ModuleSums
) -> None:
    """Its own offset is m = τ − z."""
    delay, slope = (
        delay_of(offsets, module, prior.module_string[module]),
        offsets.module_slope[module] - 1.0,
    )
    mean = offsets.module_mean[module] + slope * (delay.mean + dot5(delay.slope, fitted.state))
    spread = delay.variance + dot5(delay.slope, times(fitted.covariance, delay.slope))
    variance = offsets.module_variance[module] + slope * slope * spread
    score = (mean - prior.module_mean[module]) / prior.module_variance
    sums.score[module] += score
    sums.scatter[module] += score * score
    sums.information[module] += (prior.module_variance - variance) / prior.module_variance**2
