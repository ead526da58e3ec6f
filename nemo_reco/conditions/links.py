"""The table ``links``: what each track says of each string that it passes, and sums over it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.conditions.current import N_BENDS
from nemo_reco.estimation.kalman_alignment import Blocks

RESPONSE = 0.9
"""A score changes by this share of what its information foretells: the choice of hits and their
mixtures lean on the track, which has followed the offsets."""
_HALF_RESPONSE = 0.11
"""In a faint track they lean more. Its share goes with I / (I + this), where I is its information
on all its clocks together, in 1/ns²."""
_LEAST_RESPONSE = 0.75  # of that, or else the rounds of a calibration could overshoot
FEW_STRINGS = 12  # a track bends to suit any one of so few, so its I is small however bright it is
_LEAST_TRUST = 0.05
_MOST_SIGMAS = 2.5  # of one track on one clock
_MOST_PULL = 6.0  # of a track, over the median one's
_SCATTERS_M = np.geomspace(0.3, 20, 25)  # of the bend, that are tried; the first hardly matters
_SCORE_SCALES = np.geomspace(0.25, 1, 6)  # on I, which the leeway makes too large
_SCATTER_LOG_ODDS = 4.0


def trust_of(information: Array, scatter: Array) -> float:
    """What turns scores into those of a likelihood, whose squares add up to their slope. So the
    errors do not rest on the model of the light."""
    return float(np.clip(RESPONSE * information.sum() / (scatter.sum() + 1e-9), _LEAST_TRUST, 1))


def tempered(links: Columns) -> Columns:
    """A track that pulls far harder than its information allows is wrong, and counts for less. A
    faint one has less information than it seems."""
    blocks = _blocks(links)
    pull = np.bincount(blocks.track, links["score"][:, 0] ** 2)
    known = np.bincount(blocks.track, blocks.diagonal()[:, 0]).clip(1e-6)
    ratio, known = pull / known + 1e-9, known[blocks.track]
    weight = np.minimum(_MOST_PULL * np.median(ratio) / ratio, 1)[blocks.track, None]
    least = _LEAST_RESPONSE if links["string"].max() + 1 >= FEW_STRINGS else 1.0
    share = (weight * (known / (known + _HALF_RESPONSE)).clip(least)[:, None])[..., None]
    return links | {
        "score": links["score"] * weight,
        "local": blocks.local * share,
        "taken": blocks.taken * share**0.5,
    }


def each_on_its_own(links: Columns) -> tuple[Array, Array]:
    """The information on each row's time and two leans if all else were right, and that times the
    likeliest values. Those include the string's slip, but not the current."""
    information, score = _blocks(links).diagonal()[:, :3], links["score"][:, :3]
    trust = trust_of(information[:, 0], score[:, 0] ** 2)
    applied = links["offsets"] + np.outer(links["slip_ns"], [1, 0, 0])
    return trust * RESPONSE * information, trust * (score + RESPONSE * information * applied)


def pulls_on_clocks(links: Columns) -> Iterator[tuple[Array, Array]]:
    """The same two for the time alone: from the fits with little leeway, and from those with much.
    No track counts for more than a few σ, so that a wrong one cannot pass for a slip."""
    applied_ns = links["offsets"][:, 0] + links["slip_ns"]
    for information, score in [
        (_blocks(links).diagonal()[:, 0], links["score"][:, 0]),
        (links["wide_information"], links["wide_score"]),
    ]:
        information = RESPONSE * information.clip(0)
        score = score.clip(-_MOST_SIGMAS * information**0.5, _MOST_SIGMAS * information**0.5)
        yield information, score + information * applied_ns


def unfollowed_bend_m(links: Columns, bend_m: Array) -> float:
    """How the tops scatter along each axis about `bend_m`, which has a row for each link; 0 unless
    that is clear. A current that changes from track to track, as among the neutrinos of a year,
    cannot be followed. But it widens a score's variance from I to I + I²·scatter²."""
    blocks, starts = _blocks(links), np.flatnonzero(np.diff(links["moment"], prepend=np.nan))
    score = links["score"] - RESPONSE * blocks.times(
        np.pad(bend_m - links["bend_m"], [(0, 0), (1, 0)])
    )
    score, local, taken = (
        np.add.reduceat(rows, starts)
        for rows in (score[:, 1:3], blocks.local[:, 1:3, 1:3], blocks.taken[:, 1:3])
    )
    information, axes = np.linalg.eigh(local - taken @ taken.swapaxes(1, 2))
    is_telling = information > 1e-3
    score, information = np.einsum("tij,ti->tj", axes, score)[is_telling], information[is_telling]
    variance = _SCORE_SCALES[:, None, None] * information + np.outer(_SCATTERS_M, information) ** 2
    # Student's t with five degrees of freedom, since a few tracks are wrong.
    logs = -(np.log(variance) / 2 + 3 * np.log1p(score**2 / variance / 5)).sum(axis=2).min(axis=0)
    is_clear = logs.max() > logs[0] + _SCATTER_LOG_ODDS
    return float(_SCATTERS_M[logs.argmax()]) if is_clear else 0.0


def equations(
    links: Columns, n_strings: int, patterns: Array, n_slips: int, n_knots: int
) -> tuple[Array, Array]:
    """The information on all parameters together, and it times their likeliest values.

    The parameters are three for each of `n_strings`, which may be 0; the strengths of some
    `patterns` among those; the slips; and the bend at each knot. A row names its ``slip``
    and its ``knot``.
    """
    from scipy.sparse import csr_array, hstack

    rows, bends, has_slip = (
        5 * np.arange(len(links["slip"]))[:, None],
        np.arange(N_BENDS),
        links["slip"] >= 0,
    )

    def ones(row: Array, column: Array, n_columns: int) -> Any:
        places = row.ravel(), column.ravel()
        return csr_array((np.ones(row.size), places), (5 * len(rows), n_columns))

    parts = [
        ones(rows[has_slip], links["slip"][has_slip], n_slips),
        ones(rows + 1 + bends, N_BENDS * links["knot"][:, None] + bends, N_BENDS * n_knots),
    ]
    if n_strings:
        own = ones(rows + np.arange(3), 3 * links["string"][:, None] + np.arange(3), 3 * n_strings)
        parts = [own, own @ csr_array(patterns), *parts]
    design, blocks = hstack(parts).tocsr(), _blocks(links)
    applied = np.column_stack([links["slip_ns"], links["bend_m"]])
    applied[:, :3] += links["offsets"]
    trust = trust_of(blocks.diagonal()[:, 0], links["score"][:, 0] ** 2)
    weighted = (links["score"] + RESPONSE * blocks.times(applied)).ravel() @ design
    return trust * RESPONSE * blocks.information(design), trust * weighted


def _blocks(links: Columns) -> Blocks:
    return Blocks(
        np.unique(links["moment"], return_inverse=True)[1], links["local"], links["taken"]
    )
