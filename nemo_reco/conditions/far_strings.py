"""Strings whose clocks are tens of nanoseconds off, as in a new detector.

A fit takes such a string's hits for noise, so it learns nothing of them. But against tracks that
other strings have fixed, its residuals have a peak at its offset.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.numerics import GAUSSIAN_HEIGHT
from nemo_reco.reconstruction.fit.linear import Linearised
from nemo_reco.response.classes import EARLIEST_NS, WINDOW_NS

N_BINS = int(WINDOW_NS)
_LEAST_PEAK_ODDS = 30.0
"""Against noise, of a hit at its class's peak."""
_ON_TIME_NS = 12.0  # a string with a smaller residual helps to fix the track
_LEAST_OTHER_STRINGS = 3  # that must do so; or half of all, if that is fewer
_SMOOTHING_NS = 2.0  # the σ that smooths the usual shape of the residuals
_FLAT_SHARE = 0.1  # of its counts, that is added to it evenly
_JUMPS_NS = np.array([jump for jump in range(-130, 161) if abs(jump) >= 20])  # the offsets tried
_DELAYS_NS = (5, 10, 20, 40, 80, 160)  # the mean delays of late light that are tried against those
_SHARE_AT_OFFSET = 0.45
"""Of a far string's counts. The other tracks have bent to fit it, and peak where all strings do."""
_LEAST_LOG_RATIO = 8.0  # by which the best offset must beat every such delay


def residual_histograms(hits: Linearised, string: Array, n_strings: int) -> Array:
    """By string and nanosecond, of the hits that could hardly be noise. A track gives each string
    one count in all, because its hits there are not independent."""
    is_sure = hits.signal_ns * GAUSSIAN_HEIGHT > _LEAST_PEAK_ODDS * hits.sigma_ns
    track, string, residual_ns = hits.fit[is_sure], string[is_sure], hits.residual_ns[is_sure]
    n_hits, n_prompt = np.zeros((2, track.max(initial=0) + 1, n_strings))
    np.add.at(n_hits, (track, string), 1)
    np.add.at(n_prompt, (track, string), abs(residual_ns) < _ON_TIME_NS)
    n_others = np.count_nonzero(n_prompt, axis=1)[track] - (n_prompt[track, string] > 0)
    is_fixed = n_others >= min(_LEAST_OTHER_STRINGS, n_strings // 2)
    counts, bins = np.zeros((n_strings, N_BINS)), (residual_ns - EARLIEST_NS).astype(int)
    np.add.at(counts, (string, bins.clip(0, N_BINS - 1)), is_fixed / n_hits[track, string])
    return counts


def jumps_ns(counts: Array) -> Array:
    """For each string, where its residuals clearly have a second peak; else zero."""
    zero, reach = int(-EARLIEST_NS), int(_ON_TIME_NS)
    share_on_time = counts[:, zero - reach : zero + reach].sum(axis=1) / (counts.sum(axis=1) + 1)
    usual = gaussian_filter1d(
        counts[share_on_time >= np.median(share_on_time)].sum(axis=0), _SMOOTHING_NS
    )
    usual += (1 + _FLAT_SHARE * usual.sum()) / N_BINS
    shifted = usual[(np.arange(N_BINS) - _JUMPS_NS[:, None]).clip(0, N_BINS - 1)]
    # Strings at the rim see more distant tracks, and so more late light, but no peak in it.
    delays = [lfilter([1], [1, -np.exp(-1 / delay_ns)], usual) for delay_ns in _DELAYS_NS]
    log_ratio = _log_ratios(counts, shifted, usual)
    log_ratio -= _log_ratios(counts, np.array([usual, *delays]), usual).max(axis=1, keepdims=True)
    is_clear = log_ratio.max(axis=1) > _LEAST_LOG_RATIO
    return np.where(is_clear, _JUMPS_NS[log_ratio.argmax(axis=1)], 0.0)


def _log_ratios(counts: Array, shapes: Array, usual: Array) -> Array:
    """By string and shape: of a mixture of that with the usual shape, over the usual alone."""
    ratio = shapes / shapes.sum(axis=1, keepdims=True) / (usual / usual.sum())
    return np.asarray(counts @ np.log(1 - _SHARE_AT_OFFSET + _SHARE_AT_OFFSET * ratio).T)
