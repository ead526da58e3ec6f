"""The sea current: the bend that all strings share, followed in time.

The bend at each time has four numbers: how far the tops are moved along x and y, and the bow along
x and y; see `bend_shapes`. Each wanders smoothly, with the Matérn covariance of order 3/2. That is
a Kalman filter on its value and its rate, followed by a smoother (Hartikainen and Särkkä, "Kalman
filtering and smoothing solutions to temporal Gaussian process regression models"). The strings' own
offsets tie all times together, so they are solved at once, which gives the same.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.kalman_alignment import independent, log_evidence

N_BENDS = 4
_SIZES_M = np.geomspace(0.05, 50, 61)  # of the bend, that are tried
_TOLERATED_M = (
    0.25  # a steady bend of this size hardly matters, and may come from the strings' errors
)
_MEMORIES = (np.inf, 3.0, 1.0, 0.3, 0.1, 0.03)
"""The current's correlation times that are tried, over the time in which data were taken."""
_LOG_ODDS = 4.0  # that a current needs,
_CHANGE_LOG_ODDS = 2.0  # and a changing one beyond a steady one
_CURVATURES = (-1.0, -0.5, 0.0, 0.5, 1.0)  # the bow over the top's move, that are tried
_FREE_BOW = 0.3  # the scatter of the bow about that, over the size of the bend
_LEAST_EIGENVALUE = 1e-5  # of a course in time, over the largest, for it to be fitted


class Current(NamedTuple):
    """The prior that explains the tracks best."""

    basis: Array
    """The bends at all times are this times parameters whose prior is N(0, 1)."""
    is_seen: bool

    @classmethod
    def of(cls, information: Array, weighted: Array, time: Array) -> "Current":
        """From the evidence on the bends at each `time`, of which a pause counts for nothing."""

        def logs_and_basis(memory: float, curvature: float, free: float) -> tuple[Array, Array]:
            shape = np.kron([[1.0, 0.0], [curvature, free]], np.eye(2))
            basis = np.kron(_courses(time, memory * live), shape)
            axes = independent(basis.T @ information @ basis, weighted @ basis)
            return log_evidence(*axes, _SIZES_M), basis

        live = len(time) * np.median(np.diff(time)) if len(time) > 1 else 1.0
        trials = {memory: logs_and_basis(memory, 0.0, 1.0) for memory in _MEMORIES}
        odds = {memory: logs.max() for memory, (logs, _) in trials.items()}
        still = trials[np.inf][0][_SIZES_M <= _TOLERATED_M].max()
        odds[np.inf] += _CHANGE_LOG_ODDS
        memory = max(odds, key=lambda memory: odds[memory])
        logs, basis = trials[memory]
        is_seen = odds[memory] - _CHANGE_LOG_ODDS > still + _LOG_ODDS
        if is_seen:  # a string keeps its shape, and its bow tells much of its top
            shaped = [logs_and_basis(*trial, _FREE_BOW) for trial in product([memory], _CURVATURES)]
            logs, basis = max([(logs, basis), *shaped], key=lambda trial: trial[0].max())
        return cls(basis * max(_SIZES_M[logs.argmax()], _TOLERATED_M), bool(is_seen))


def _courses(time: Array, memory: float) -> Array:
    """A square root of the correlation between the times; shape (times, courses)."""
    if memory == np.inf:
        return np.ones((len(time), 1))
    apart = np.sqrt(3) * abs(time[:, None] - time) / memory
    values, vectors = np.linalg.eigh((1 + apart) * np.exp(-apart))
    is_kept = values > _LEAST_EIGENVALUE * values[-1]
    return np.asarray(vectors[:, is_kept] * np.sqrt(values[is_kept]))
