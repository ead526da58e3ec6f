"""Train the learners of the table of neutrinos, and set the score's threshold for each telescope.

Muons outnumber neutrinos so far that one in millions may pass, and no simulation that fits into
minutes has so many. So the threshold comes from the tail of the muons' outputs, continued as an
exponential (Pickands, "Statistical inference using extreme order statistics").
"""

import logging
from collections.abc import Sequence

import numpy as np

from nemo_reco._support.arrays import Array, Columns, take
from nemo_reco.analysis.fluxes import YEAR_S
from nemo_reco.calibration.held_out import better_learner
from nemo_reco.calibration.neutrino_examples import Simulated
from nemo_reco.learning.learner_fit import Examples, fitted_learner
from nemo_reco.reconstruction.columns.selections import MIN_QUALITY
from nemo_reco.reconstruction.neutrinos.estimates import ANGLE_EDGES, ENERGY_EDGES
from nemo_reco.reconstruction.neutrinos.features import N_FEATURES
from nemo_reco.response.learner import Learner, Learners, outputs_of
from nemo_reco.tables.events import concatenate_columns

FEWEST_MUONS = 19_000  # that have a fit, so that a sample of 20,000 is enough
FEWEST_NEUTRINOS = 1_900
_BACKGROUND_SHARE = 0.025  # of the rate of the atmospheric neutrinos, at which the threshold aims
_TAIL_EVENTS = 100  # the tail is fitted to as many as are worth so many unweighted ones
_REFUTING_EVENTS = 2  # a threshold is too low if more of the background's events pass it,
_REFUTING_SHARE = 0.1  # and they are over this share of the neutrinos
_BACKGROUND_WEIGHT = 10.0
"""In training. It makes the learner attend to the few muons that look like neutrinos."""
_HARDER_FROM_GEV = 1e4
"""The score is trained to keep atmospheric neutrinos. Above this energy their weight grows in
proportion to it, which makes their spectrum about that of the cosmic ones."""
_LARGEST_WEIGHT = 30.0  # over the mean
_QUALITY_EDGES = np.geomspace(MIN_QUALITY, 2e4, 10)
_log = logging.getLogger("nemo_reco")


def neutrino_learners(
    base: Learners, telescopes: Sequence[Simulated], jobs: int | None, from_scratch: bool = False
) -> Learners:
    """What too few events bear on, or what they do not improve, stays as it is."""
    if scored := [telescope for telescope in telescopes if _has_enough(telescope.rows)]:
        base = _with_score(base, scored, jobs, from_scratch)
    elif telescopes:
        text = "The neutrino score stays as it is: it needs %d atmospheric muons and %d neutrinos."
        _log.info(text, FEWEST_MUONS, FEWEST_NEUTRINOS)
    tables = [
        take(rows, rows["is_neutrino"] & rows["is_as_stated"])
        for _, rows, has_all_neutrinos in telescopes
        if has_all_neutrinos
    ]
    if sum(len(table["weight"]) for table in tables) < FEWEST_NEUTRINOS:
        return base
    return _with_estimates(base, tables, jobs, from_scratch)


def _has_enough(rows: Columns) -> bool:
    n_others, n_neutrinos = np.bincount(rows["is_neutrino"], minlength=2)
    has_both = len(np.unique(rows["is_neutrino"][rows["is_real"]])) == 2  # one string has neither
    return bool(has_both and n_others >= FEWEST_MUONS and n_neutrinos >= FEWEST_NEUTRINOS)


def _evened(weight: Array, rows: Columns) -> Array:
    """With a mean of one in each step of the quality, for neutrinos and for the others. The rare
    bright events are then learned too, and among like events the true weights hold."""
    group = 2 * np.digitize(rows["quality"], _QUALITY_EDGES) + rows["is_neutrino"]
    means = np.bincount(group, weight) / np.bincount(group).clip(1)
    return np.minimum(weight / means[group].clip(1e-300), _LARGEST_WEIGHT)


def _with_estimates(
    base: Learners, tables: list[Columns], jobs: int | None, from_scratch: bool
) -> Learners:
    _log.info("Training the neutrinos' energies and errors.")
    rows = concatenate_columns(tables)
    weight = np.concatenate([_evened(table["weight"], table) for table in tables])

    def improved(learner: Learner, decades: Array, edges: Array, features: Array) -> Learner:
        bins, is_known = np.searchsorted(edges[1:-1], decades), np.isfinite(decades)
        examples = Examples(features[is_known], bins[is_known], weight[is_known], len(edges) - 1)
        return better_learner(None if from_scratch else learner, examples, jobs)

    every, without_energy = rows["features"], rows["features"][:, :N_FEATURES]
    energy = improved(base.neutrino_energy, rows["energy_decades"], ENERGY_EDGES, every)
    angle = improved(base.neutrino_angle, rows["angle_decades"], ANGLE_EDGES, without_energy)
    return base._replace(neutrino_energy=energy, neutrino_angle=angle)


def _with_score(
    base: Learners, telescopes: list[Simulated], jobs: int | None, from_scratch: bool
) -> Learners:
    """The base's stays if it keeps more neutrinos, and these muons do not refute it."""
    _log.info("Training the neutrino score.")
    tables = [take(rows, rows["is_real"]) for _, rows, _ in telescopes]
    for rows in tables:
        weight = _evened(rows["rate_hz"] * (1 + rows["neutrino_gev"] / _HARDER_FROM_GEV), rows)
        rows["weight"] = weight * np.where(rows["is_neutrino"], 1, _BACKGROUND_WEIGHT)
        rows["features"] = rows["features"][:, :N_FEATURES]
    pooled = concatenate_columns(tables)
    examples = Examples(pooled["features"], pooled["is_neutrino"], pooled["weight"], 2)
    learner, unseen = fitted_learner(None if from_scratch else base.neutrino_score, examples, jobs)
    logits = np.split(unseen[:, 0], np.cumsum([len(rows["weight"]) for rows in tables[:-1]]))
    thresholds = np.round([*map(threshold_for, logits, tables)], 2)

    def is_better(k: int) -> bool:
        rows, passes = tables[k], logits[k] > thresholds[k]
        before = outputs_of(base.neutrino_score, rows["features"])[:, 0]
        passed = before > telescopes[k].traits.threshold(base)
        gain = (rows["weight"] * rows["is_neutrino"]) @ (1.0 * passes - passed)
        return bool(gain > 0) or _is_refuted(passed, rows)

    if not (from_scratch or any(map(is_better, range(len(tables))))):
        return base
    known = np.round([telescope.traits for telescope in telescopes], 3)
    return base._replace(neutrino_score=learner, telescopes=known, thresholds=thresholds)


def _is_refuted(passed: Array, rows: Columns) -> bool:
    is_false = passed & ~rows["is_neutrino"]
    false_hz, true_hz = (rows["rate_hz"][kept].sum() for kept in (is_false, passed & ~is_false))
    return bool(is_false.sum() > _REFUTING_EVENTS and false_hz > _REFUTING_SHARE * true_hz)


def threshold_for(logit: Array, rows: Columns) -> float:
    """Where the background's tail has fallen to its share of the neutrinos in that tail."""
    others = np.flatnonzero(~rows["is_neutrino"])
    others = others[np.argsort(-logit[others])]
    rate_hz = rows["rate_hz"][others]
    is_too_few = np.cumsum(rate_hz) ** 2 < _TAIL_EVENTS * np.cumsum(rate_hz**2)
    tail = others if is_too_few.all() else others[: is_too_few.argmin() + 1]
    start, tail_hz = logit[tail[-1]], rows["rate_hz"][tail]
    scale = np.average(logit[tail] - start, weights=tail_hz)
    neutrinos_hz = rows["rate_hz"][rows["is_neutrino"] & (logit > start)].sum()
    allowed_hz = max(_BACKGROUND_SHARE * neutrinos_hz, 1 / YEAR_S)
    return float(start + scale * np.log(max(tail_hz.sum() / allowed_hz, 1)))
