"""From the tracks' evidence to the offsets of strings and modules, with errors."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.kalman_alignment import (
    Evidence,
    independent_width,
    posterior,
    prior_width,
)
from nemo_reco.telescope.layout import Layout

_STRING_WIDTHS_NS = np.geomspace(0.05, 30, 200)  # the widths of the priors that are tried
_LEAN_WIDTHS_M = np.geomspace(0.01, 5, 200)
_MODULE_WIDTHS_NS = np.geomspace(0.05, 10, 200)
_FAR_WIDTHS = 4.0  # a value beyond so many of the common width does not widen the others' prior,
_FAR_VARIANCE = np.array([100.0, 10.0, 10.0]) ** 2  # and gets this one, in ns², m², m²
_LEAST_OF_SCATTER = 0.5
"""Few tracks, or a string far off, can leave the curvature with either sign, which would throw a
step anywhere. The scores' scatter estimates the same information, and is always positive."""
_LONGEST_STEP = np.array([6.0, 1.5, 1.5])  # ns, m, m
_FIRST_WIDTHS = 5.0, 1.0, 1.0  # ns, m, m: of the strings' priors, before they are measured
_USUAL_MODULE_NS = 1.0  # the scatter of modules that is taken where the tracks tell little
_TELLING_INFORMATION = 0.2  # on a module, in 1/ns², at which the measured scatter counts as much
_LEAST_TRUST = 0.05
_RIM_ERROR = np.array([0.5, 0.4, 0.4])
"""The strings at the rim see muons from one side. So any flaw of the light model, such as the
width of bundles, makes them seem late or leaning outwards, by up to about this (ns, m, m)."""
_RIM_SHARE_FROM_BELOW = 0.1
"""Of that, for muons that go up, and so come alone."""


class Solution(NamedTuple):
    strings: Array
    """Time offset (ns), and leans along x and y (m); shape (strings, 3)."""
    string_variance: Array
    is_far: Array
    widths: Array
    """The scatter of those three among the strings."""
    modules: Array
    module_variance: Array
    module_width_ns: float

    @classmethod
    def first(cls, n_strings: int, n_modules: int) -> "Solution":
        widths, zeros = np.array(_FIRST_WIDTHS), np.zeros((n_strings, 3))
        return cls(
            zeros,
            zeros + widths**2,
            zeros > 0,
            widths,
            np.zeros(n_modules),
            np.ones(n_modules),
            _USUAL_MODULE_NS,
        )

    def jumped(self, jumps_ns: Array) -> "Solution":
        jumps = np.outer(jumps_ns, [1, 0, 0])
        return self._replace(strings=self.strings + jumps, is_far=self.is_far | (jumps != 0))


def with_strings_fitted(now: Solution, evidence: Evidence, response: float, rim: Array) -> Solution:
    """One Newton step. The scores change by `response` times what the information foretells.

    Their scatter and that response are measured, so the errors do not rest on the light model.
    """
    shape, values = now.strings.shape, now.strings.ravel()
    is_time = np.arange(len(values)) % 3 == 0
    trust = _trust(
        evidence.information.diagonal()[is_time], evidence.scatter.diagonal()[is_time], response
    )
    # A string that no track has met stays as it is stated, and has no say in the common time.
    is_met = (evidence.scatter.diagonal()[is_time] > 0).repeat(3)
    # A common time is not measured at all.
    is_common = is_time & is_met
    centring = np.eye(len(values)) - np.outer(is_common, is_common) / is_common.sum()
    curvature, scatter = (centring @ matrix @ centring for matrix in evidence[1:])
    information = trust * _at_least(response * curvature, _LEAST_OF_SCATTER * trust * scatter)
    weighted = information @ values + trust * centring @ evidence.score
    information, weighted = _marginalised(information, weighted, rim)

    widths, is_far = now.widths.copy(), now.is_far
    for kinds, grid in [([0], _STRING_WIDTHS_NS), ([1, 2], _LEAN_WIDTHS_M)]:
        members = (np.isin(np.arange(3), kinds) & ~is_far).ravel()
        variance = np.where(is_far, _FAR_VARIANCE, widths**2).ravel()
        widths[kinds] = prior_width(information, weighted, variance, members, grid)
    fitted = posterior(information, weighted, np.where(is_far, _FAR_VARIANCE, widths**2).ravel())

    is_reference = is_time & is_met & (~is_far.ravel() | is_far[is_met[is_time], 0].all())
    gauge = np.eye(len(values)) - np.outer(is_time, is_reference) / is_reference.sum()
    step = (gauge @ (fitted.mean - values)).reshape(shape).clip(-_LONGEST_STEP, _LONGEST_STEP)
    strings = (gauge @ (values + step.ravel()) * is_met).reshape(shape)
    return now._replace(
        strings=strings,
        string_variance=(gauge @ fitted.covariance @ gauge.T).diagonal().reshape(shape),
        is_far=abs(strings) > _FAR_WIDTHS * widths,
        widths=widths,
    )


def with_modules_fitted(now: Solution, sums: Evidence, response: float, string: Array) -> Solution:
    """Each on its own, since a track hardly depends on one module. What a string's modules have
    in common is left to the string."""
    trust = _trust(sums.information, sums.scatter, response)
    information = trust * np.maximum(
        response * sums.information, _LEAST_OF_SCATTER * trust * sums.scatter
    )
    weighted = information * now.modules + trust * sums.score
    common = np.bincount(string, weighted) / (np.bincount(string, information) + 1e-9)
    weighted -= information * common[string]
    measured_ns = independent_width(information, weighted, _MODULE_WIDTHS_NS)
    weights = information.mean() ** 2, _TELLING_INFORMATION**2
    width_ns = float(np.sqrt(np.average([measured_ns**2, _USUAL_MODULE_NS**2], weights=weights)))
    variance = 1 / (information + width_ns**-2)
    return now._replace(
        modules=variance * weighted, module_variance=variance, module_width_ns=width_ns
    )


def rim_patterns(layout: Layout, share_from_above: float) -> Array:
    """The biases that have to be allowed for, one standard deviation each; shape (parameters, 4).

    Both grow towards the rim, slowly or steeply. Muons hardly tell them from a real pattern, which
    is thus left to the prior unless it is large.
    """
    xy = layout.string_places()
    xy -= xy.mean(axis=0)
    xy /= max(np.hypot(*xy.T).max(), 1.0)
    squared = np.sum(xy**2, axis=1, keepdims=True)
    patterns = []
    for growth in (np.ones_like(squared), squared):
        patterns += [
            np.pad(growth * squared, [(0, 0), (0, 2)]),
            np.pad(growth * xy, [(0, 0), (1, 0)]),
        ]
    error = _RIM_ERROR * max(share_from_above, _RIM_SHARE_FROM_BELOW)
    return np.column_stack([(pattern * error).ravel() for pattern in patterns])


def _marginalised(information: Array, weighted: Array, biases: Array) -> tuple[Array, Array]:
    coupling = information @ biases
    gain = coupling @ np.linalg.inv(np.eye(biases.shape[1]) + biases.T @ coupling)
    return information - gain @ coupling.T, weighted - gain @ biases.T @ weighted


def _trust(information: Array, scatter: Array, response: float) -> float:
    """What turns the scores into those of a likelihood, whose variance equals their slope."""
    return float(
        np.clip(response * information.sum() / max(scatter.sum(), 1e-9), _LEAST_TRUST, 1.0)
    )


def _at_least(information: Array, floor: Array) -> Array:
    values, vectors = np.linalg.eigh(information)
    floors = np.sum(vectors * (floor @ vectors), axis=0)
    return np.asarray(vectors * np.maximum(values, floors) @ vectors.T)
