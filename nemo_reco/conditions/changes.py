"""When did something change? The two answers that all of a run's measurements use.

A fault switches on and off, so the likeliest path through its states is found. A slow quantity is
taken as level until the evidence before and after some time disagrees.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.kalman_alignment import log_evidence
from nemo_reco.kernels.jit import lean_kernel

_STEP_SIZES = np.geomspace(0.1, 1, 4)  # by which a level may change
_LEAST_SIGMAS = 3.0, 2.3  # of a correction: statistical and systematic errors


class Level(NamedTuple):
    """A quantity at each knot. It is exactly 1 unless it is corrected."""

    value: Array
    error: Array
    """NaN if it was not measured."""
    likeliest: Array
    """The value however near to 1 it is."""

    @classmethod
    def unmeasured(cls, n_knots: int) -> "Level":
        return cls(np.ones(n_knots), np.full(n_knots, np.nan), np.ones(n_knots))

    @classmethod
    def of(cls, information: Array, weighted: Array, systematic: float, least: float) -> "Level":
        """From the evidence at each knot. It is level between the steps that this shows."""
        found = cls.unmeasured(len(information))
        starts = level_starts(information[:, None], weighted[:, None], _STEP_SIZES)
        for start, stop in zip(starts, [*starts[1:], None], strict=True):
            total = information[start:stop].sum() + 1e-30
            found.likeliest[start:stop] = likeliest = max(weighted[start:stop].sum() / total, least)
            errors = np.array([total**-0.5, systematic])
            found.error[start:stop] = np.hypot(*errors)
            if abs(likeliest - 1) > np.hypot(*errors * _LEAST_SIGMAS):
                found.value[start:stop] = likeliest
        return found

    def to_the(self, power: float) -> "Level":
        value = self.value**power
        return Level(value, abs(power) * value * self.error / self.value, self.likeliest**power)


class Spell(NamedTuple):
    """The moments from `start` up to `stop`, in which something is wrong with some modules."""

    kind: str
    start: int
    stop: int
    modules: tuple[int, ...] = ()
    """By their rows in the layout."""

    @classmethod
    def over(cls, kind: str, moment: Array, first: int, end: int, moments: range) -> "Spell":
        """From just after the last of these moments that is sound, up to the next one."""
        start = moment[first - 1] + 1 if first else moments.start
        return cls(kind, int(start), int(moment[end] if end < len(moment) else moments.stop))

    def holds(self, moment: Array | int) -> Array:
        return np.asarray((self.start <= moment) & (moment < self.stop))


def likeliest_path(log_likelihood: Array, switch_cost: float, first_cost: Array) -> Array:
    """The state at each step, from a table by step and state (Viterbi, "Error bounds for
    convolutional codes and an asymptotically optimum decoding algorithm")."""
    totals, path = np.array(log_likelihood, float, order="C"), np.zeros(len(log_likelihood), int)
    totals[0] -= first_cost
    _viterbi(totals, float(switch_cost), path)
    return path


@lean_kernel
def _viterbi(totals: Array, switch_cost: float, path: Array) -> None:
    """`path` first holds the best state of each step, and is then traced back from the last."""
    best = -math.inf
    for step in range(len(path)):
        switched, best = best - switch_cost, -math.inf
        for state in range(totals.shape[1]):
            if step:
                totals[step, state] += max(totals[step - 1, state], switched)
            if totals[step, state] > best:
                best, path[step] = totals[step, state], state
    for step in range(len(path) - 2, -1, -1):
        if totals[step, path[step + 1]] >= totals[step, path[step]] - switch_cost:
            path[step] = path[step + 1]


def runs_of(values: Array) -> list[tuple[int, int]]:
    """The ranges in which they stay the same."""
    edges = [0, *(1 + np.flatnonzero(values[1:] != values[:-1])).tolist(), len(values)]
    return [(start, stop) for start, stop in pairwise(edges) if stop > start]


def faulty_runs(log_odds: Array, needed: float) -> list[tuple[int, int, int]]:
    """From the odds of a fault by step and unit: each unit with the range of steps of a fault. The
    log-odds of a fault must add up to `needed`."""
    found, sums = [], np.cumsum(log_odds, axis=0, dtype=np.float32)
    rise = sums - np.minimum(np.minimum.accumulate(sums, axis=0), 0)
    for unit in np.flatnonzero(rise.max(axis=0, initial=0) > needed).tolist():
        table = np.column_stack([np.zeros(len(log_odds)), log_odds[:, unit]])
        path = likeliest_path(table, needed / 2, np.zeros(2))
        found += [
            (unit, start, stop)
            for start, stop in runs_of(path)
            if path[start] and table[start:stop, 1].sum() > needed
        ]
    return found


def level_starts(
    information: Array, weighted: Array, step_sizes: Array, log_odds: float = 10.0
) -> list[int]:
    """Where some parameters take new values, from their evidence by time and parameter. All may
    step at once, with any of `step_sizes` as their scatter. A step needs these `log_odds`."""
    before, after = np.cumsum(information, axis=0)[:-1], np.cumsum(information[::-1], 0)[-2::-1]
    if not len(before):
        return [0]
    early, late = np.cumsum(weighted, axis=0)[:-1], np.cumsum(weighted[::-1], axis=0)[-2::-1]
    both = before + after + 1e-30
    of_steps = log_evidence(
        before * after / both, (late * before - early * after) / both, step_sizes
    )
    cut = 1 + int(of_steps.max(axis=1).argmax())
    if of_steps.max() < log_odds:
        return [0]
    later = level_starts(information[cut:], weighted[cut:], step_sizes, log_odds)
    return level_starts(information[:cut], weighted[:cut], step_sizes, log_odds) + [
        cut + k for k in later
    ]
