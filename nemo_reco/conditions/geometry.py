"""Where the strings are and what their clocks say, from the tracks' evidence.

Each string has an offset and a lean of its own, and each module an offset. These stay the same
through an *epoch*, while the current changes. The priors' widths come from the offsets' own
scatter, and what does not clearly exceed the tolerated scatter is not corrected at all.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns, take
from nemo_reco.conditions.changes import level_starts
from nemo_reco.conditions.clocks import FAR_NS, Slip
from nemo_reco.conditions.current import N_BENDS, Current
from nemo_reco.conditions.links import RESPONSE, each_on_its_own, equations, trust_of
from nemo_reco.estimation.kalman_alignment import Scatter, independent, marginal, posterior
from nemo_reco.estimation.mixture import Gaussian
from nemo_reco.telescope.layout import Layout

LEAST_TRACKS = 20
_WIDTHS = {"time": np.geomspace(0.05, 30, 100), "lean": np.geomspace(0.01, 5, 100)}
_KINDS = {"time": [0], "lean": [1, 2]}
TOLERATED = {"time": 0.5, "lean": 0.2}  # ns and m: such a scatter hardly costs accuracy
_LOG_ODDS = 5.0  # that a larger one needs
_SLIP_VARIANCE = 100.0**2  # in ns², about the value that it was found at
_SAME_SLIP_NS = 10.0  # a track tells nothing if a clock was taken for more different than this
_STEP_SIZES_NS = np.geomspace(2, 20, 6)  # with which all strings may change from epoch to epoch
_LEAST_OF_SCATTER = 0.5  # a module's information is at least this share of its scores' scatter
_RIM_ERROR = np.array([0.5, 0.4, 0.4])
"""The strings at the rim see muons from one side. So any flaw of the light model, such as the
width of bundles, makes them seem late or leaning outwards, by up to about this (ns, m, m)."""
_RIM_SHARE_FROM_BELOW = 0.1
"""Of that, for muons that go up, and so come alone."""


class Offsets(NamedTuple):
    """Of the strings, with the shape (strings, 3) for time and leans; or of the modules."""

    values: Array
    """All zero, unless they are corrected."""
    errors: Array
    scatter: Array
    """Among them; NaN if it was not measured."""
    left: Array
    """The scatter that the tracks meet after the correction."""

    @classmethod
    def unmeasured(cls, *shape: int) -> "Offsets":
        return cls(np.zeros(shape), np.full(shape, np.nan), *np.full((2, *shape[1:]), np.nan))


class Epoch(NamedTuple):
    start: int
    strings: Offsets
    modules: Offsets


class Geometry(NamedTuple):
    epochs: list[Epoch]
    bend_m: Array
    """By knot, in four numbers. It is zero where no current is seen."""
    bend_error_m: Array
    """Of the first two; NaN if it was not measured."""
    slips: list[Slip]
    """Of strings."""

    @classmethod
    def as_stated(cls, layout: Layout, knots: Array) -> "Geometry":
        strings = Offsets.unmeasured(layout.string.max() + 1, 3)
        epoch = Epoch(int(knots[0]), strings, Offsets.unmeasured(len(layout.string)))
        return cls([epoch], np.zeros((len(knots), N_BENDS)), np.full((len(knots), 2), np.nan), [])

    def epoch_at(self, moment: int) -> Epoch:
        return next(epoch for epoch in self.epochs[::-1] if epoch.start <= moment)


def fit_geometry(
    links: Columns,
    modules: Columns,
    slips: list[Slip],
    layout: Layout,
    knots: Array,
    time: Array,
    always: bool,
) -> Geometry:
    """`knots` are the moments from which each value of the current holds, and `time` is theirs. If
    the offsets are wanted `always`, they are fitted however small, and as one epoch."""
    found, ends = Geometry.as_stated(layout, knots), np.array([knots[0], links["moment"].max()])
    are_own = [always and abs(slip.late_ns) < FAR_NS and slip.holds(ends).all() for slip in slips]
    slips = [slip for slip, is_own in zip(slips, are_own, strict=True) if not is_own]
    links, module_knot = (
        _with_slips(links, slips),
        np.searchsorted(knots, modules["moment"], "right") - 1,
    )
    knot = np.searchsorted(knots, links["moment"], "right") - 1
    information, weighted = _by_string(links, knot, (len(knots), layout.string.max() + 1))
    starts = [0] if always else level_starts(information[..., 0], weighted[..., 0], _STEP_SIZES_NS)
    epochs = []
    for first, end in pairwise([*starts, len(knots)]):
        part = take(links | {"knot": knot - first}, (knot >= first) & (knot < end))
        epoch = found.epochs[0]._replace(start=int(knots[first]))
        if len(np.unique(part["moment"])) >= LEAST_TRACKS:
            strings, solution = _fit_epoch(part, layout, len(slips), time[first:end], always)
            found.bend_m[first:end], found.bend_error_m[first:end] = (
                solution.bend_m,
                solution.bend_error_m,
            )
            for number in np.unique(part["slip"][part["slip"] >= 0]):
                row, (mean, covariance) = number - len(slips), solution.steady
                step_ns, error_ns = mean[row], covariance[row, row] ** 0.5
                slips[number] = slips[number]._replace(
                    late_ns=part["found_ns"][part["slip"] == number][0] + step_ns, error_ns=error_ns
                )
            of_modules = take(modules, (module_knot >= first) & (module_knot < end))
            epoch = Epoch(epoch.start, strings, _fit_modules(of_modules, layout.string, always))
        epochs.append(epoch)
    return found._replace(epochs=epochs, slips=slips)


def _with_slips(links: Columns, slips: list[Slip]) -> Columns:
    """Each row names its slip, and counts from the value at which that was found. A track that was
    fitted with quite another is left out."""
    slip = np.full(len(links["moment"]), -1)
    for number, known in enumerate(slips):
        slip[(links["string"] == known.unit) & known.holds(links["moment"])] = number
    found_ns = np.array([*(known.late_ns for known in slips), 0.0])[slip]
    links = links | {"slip": slip, "found_ns": found_ns, "slip_ns": links["slip_ns"] - found_ns}
    miss_ns = np.minimum(abs(links["slip_ns"]), abs(links["slip_ns"] + links["offsets"][:, 0]))
    is_stale = miss_ns > np.where(slip < 0, FAR_NS, _SAME_SLIP_NS)
    return take(links, ~np.isin(links["moment"], links["moment"][is_stale]))


def _by_string(links: Columns, group: Array, shape: tuple[int, int]) -> Array:
    """The information and the weighted values of each string on its own, by group and string."""
    sums = np.zeros((2, *shape, 3))
    for total, terms in zip(sums, each_on_its_own(links), strict=True):
        np.add.at(total, (group, links["string"]), terms * (links["slip"] < 0)[:, None])
    return sums


class _Solution(NamedTuple):
    steady: Gaussian
    """The strings' own offsets, if they were fitted, and then what is to be added to each slip."""
    n_slips: int
    bend_m: Array
    bend_error_m: Array


def _fit_epoch(
    links: Columns, layout: Layout, n_slips: int, time: Array, always: bool
) -> tuple[Offsets, _Solution]:
    """The strings are fitted together only if, each on its own, they seem to scatter."""
    n_strings = layout.string.max() + 1
    (information,), (weighted,) = _by_string(links, 0 * links["string"], (1, n_strings))
    scatters = [
        _scatter(kind, information[:, axes].ravel(), weighted[:, axes].ravel())
        for kind, axes in _KINDS.items()
    ]
    if always or _are_wide(scatters):
        rim = _rim_patterns(layout, float(np.mean(links["from_above"])))
        system = _System(
            *equations(links, n_strings, rim, n_slips, len(time)), n_strings, n_slips, time
        )
        scatters = system.scatters(_widths(scatters))
        if always or _are_wide(scatters):
            solution = system.solved(_widths(scatters), always)
            return _as_offsets(solution, _widths(scatters), links)
    widths, without = _widths(scatters), equations(links, 0, np.zeros(0), n_slips, len(time))
    errors = (information + widths**-2) ** -0.5
    solution = _System(*without, 0, n_slips, time).solved(widths, always)
    return Offsets(0 * errors, errors, widths, widths), solution


def _are_wide(scatters: list[Scatter]) -> bool:
    return max(found.log_odds for found in scatters) > _LOG_ODDS


def _widths(scatters: list[Scatter]) -> Array:
    return np.array([scatters[kind].width for kind in (0, 1, 1)])


def _as_offsets(solution: _Solution, widths: Array, links: Columns) -> tuple[Offsets, _Solution]:
    """Muons cannot tell a common time, so that of the clocks that are ever right is set to zero,
    and is no error either. Nor can they tell a lasting slip from its string's own offset, so the
    error of a slip is that of both together."""
    (mean, covariance), has_slip = solution.steady, links["slip"] >= 0
    n_own = len(mean) - solution.n_slips
    is_time = (np.arange(len(mean)) % 3 == 0) & (np.arange(len(mean)) < n_own)
    is_right = np.isin(np.arange(len(mean)), 3 * links["string"][~has_slip])
    gauge = np.eye(len(mean)) - np.outer(is_time, is_right) / max(is_right.sum(), 1)
    whole = gauge.copy()
    whole[n_own + links["slip"][has_slip]] += gauge[3 * links["string"][has_slip]]
    solution = solution._replace(steady=Gaussian(gauge @ mean, whole @ covariance @ whole.T))

    n_tracks = np.bincount(links["string"][~has_slip], minlength=n_own // 3) + 1e-9
    errors = np.sqrt(solution.steady.covariance.diagonal()[:n_own]).reshape(-1, 3)
    values = solution.steady.mean[:n_own].reshape(-1, 3)
    values = values * np.isin(np.arange(len(values)), links["string"])[:, None]
    left = np.sqrt(np.average(errors**2, axis=0, weights=n_tracks))
    return Offsets(values, errors, widths, left), solution


class _System(NamedTuple):
    """The `equations` of an epoch. `widths` are those of the strings' priors."""

    information: Array
    weighted: Array
    n_strings: int
    n_slips: int
    time: Array

    def scatters(self, widths: Array) -> list[Scatter]:
        information, weighted, variance, _ = self._with_current(widths)
        scatters = []
        for kind, axes in _KINDS.items():
            members = np.tile(np.isin(np.arange(3), axes), self.n_strings)
            members = np.pad(members, (0, len(variance) - len(members)))
            scatters.append(
                _scatter(kind, *independent(*marginal(information, weighted, variance, members)))
            )
        return scatters

    def solved(self, widths: Array, always: bool) -> _Solution:
        """A current that is not clearly seen is not corrected, and counts as an error."""
        information, weighted, variance, (basis, is_seen) = self._with_current(widths)
        mean, covariance = posterior(information, weighted, variance)
        first, is_seen = len(mean) - basis.shape[1], is_seen or always
        steady = np.r_[: 3 * self.n_strings, first - self.n_slips : first]
        bend_m = (basis @ mean[first:]).reshape(-1, N_BENDS)
        bend_variance = np.sum(basis @ covariance[first:, first:] * basis, axis=1).reshape(
            -1, N_BENDS
        )
        return _Solution(
            Gaussian(mean[steady], covariance[np.ix_(steady, steady)]),
            self.n_slips,
            bend_m * is_seen,
            np.sqrt(bend_variance + bend_m**2 * (not is_seen))[:, :2],
        )

    def _with_current(self, widths: Array) -> tuple[Array, Array, Array, Current]:
        """The equations and the prior's variances, with the current's parameters for the bends."""
        n_steady = len(self.weighted) - N_BENDS * len(self.time)
        variance = np.ones(len(self.weighted))
        variance[: 3 * self.n_strings] = np.tile(widths**2, self.n_strings)
        variance[n_steady - self.n_slips : n_steady] = _SLIP_VARIANCE
        is_bend = np.arange(len(variance)) >= n_steady
        current = Current.of(
            *marginal(self.information, self.weighted, variance, is_bend), self.time
        )
        basis, steady = current.basis, self.information[:, :n_steady]
        columns = np.hstack([steady, self.information[:, n_steady:] @ basis])
        information = np.vstack([columns[:n_steady], basis.T @ columns[n_steady:]])
        weighted = np.append(self.weighted[:n_steady], self.weighted[n_steady:] @ basis)
        return information, weighted, variance[: len(weighted)], current


def _scatter(kind: str, information: Array, weighted: Array) -> Scatter:
    return Scatter.of(information, weighted, _WIDTHS[kind], TOLERATED[kind])


def _fit_modules(sums: Columns, string: Array, always: bool) -> Offsets:
    """What a string's modules have in common is left to the string."""
    trust = trust_of(sums["information"], sums["scatter"])
    slope = np.maximum(RESPONSE * sums["information"], _LEAST_OF_SCATTER * trust * sums["scatter"])
    information, weighted = (
        trust * np.bincount(sums["module"], values, len(string))
        for values in (slope, sums["score"] + slope * sums["applied"])
    )
    common = np.bincount(string, weighted) / (np.bincount(string, information) + 1e-9)
    weighted -= information * common[string]
    found = _scatter("time", information, weighted)
    variance, width = 1 / (information + found.width**-2), np.array(found.width)
    if not (always or found.log_odds > _LOG_ODDS):
        return Offsets(0 * variance, variance**0.5, width, width)
    left = np.sqrt(np.average(variance, weights=information))
    return Offsets(variance * weighted, variance**0.5, width, left)


def _rim_patterns(layout: Layout, share_from_above: float) -> Array:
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
