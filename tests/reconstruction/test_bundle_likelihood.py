"""Λ of parallel lines, against a plain sum over every PMT."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import DIRECTION, POSITION, events_of
from reconstruction.problems import given_in
from reconstruction.test_evidence import hits_and_pmts, odds_of, seen_by_every_pmt, source_terms

from nemo_reco.kernels.jit import lean_kernel
from nemo_reco.reconstruction.bundle.lines import SOLUTION, Lines, look
from nemo_reco.reconstruction.bundle.surroundings import gather
from nemo_reco.reconstruction.context import event_of
from nemo_reco.reconstruction.evidence.survey import Survey
from nemo_reco.response.tables import LINE
from nemo_reco.telescope.coordinates import transverse_axes

MUONS = np.array([(0.0, 0.0, 30.0), (14.0, -6.0, 12.0), (-9.0, 11.0, 5.0)])
"""Each one's place across the axis in metres, and its brightness."""
REACH_M = 160.0
"""Only PMTs so near to the axis count."""


@lean_kernel
def _rate(batch, axes, survey, lines, solutions):
    event = event_of(batch, 0)
    gather(event, axes[0], survey, lines)
    look(event, solutions[0], 0.0, lines)


def as_seen_from(detector, x_m, y_m):
    """To move the line is to move the detector the other way."""
    first, second = transverse_axes(DIRECTION)
    return replace(detector, position=detector.position - x_m * first - y_m * second)


@pytest.fixture(scope="module")
def bundle(nemo):
    """Each PMT has a hit from the first of the muons that it sees."""
    rng, time = np.random.default_rng(0), np.full(len(nemo), np.inf)
    for x_m, y_m, brightness in MUONS:
        arrival, light, *_ = seen_by_every_pmt(as_seen_from(nemo, x_m, y_m), LINE)
        is_seen = rng.random(len(time)) > 1 / (1 + odds_of(LINE, brightness * light))
        time[is_seen] = np.minimum(time, arrival + rng.exponential(6, len(time)))[is_seen]
    pmt = np.flatnonzero(np.isfinite(time))
    events = events_of(nemo, [(pmt, time[pmt], rng.choice([1.0, 1.0, 2.5, 5.0], len(pmt)))])
    batch, axis = given_in(events, POSITION, DIRECTION, 0.0, MUONS[:, 2].sum())
    axis["first_lit_m"], axis["last_lit_m"] = -1e4, 1e4
    return batch, axis


def kernels_log_ratio(batch, axis, muons):
    solutions = np.zeros(1, (np.record, SOLUTION))
    solutions["n_lines"] = len(muons)
    for name, values in zip(("x", "y", "brightness"), muons.T, strict=True):
        solutions[name][0, : len(muons)] = values
    lines = Lines.sized_for(len(batch.detector.first_slots))
    _rate(batch, axis, Survey.sized_for(batch), lines, solutions)
    return solutions["log_ratio"][0]


def plain_log_ratio(detector, batch, axis, muons):
    """A line comes first on a PMT if each of the others is unseen there, or later."""
    terms = []
    for x_m, y_m, brightness in muons:
        line = axis.copy()[0]
        line.brightness = brightness
        terms.append(source_terms(as_seen_from(detector, x_m, y_m), batch, line, LINE, 1.0, 0.0))
    first, later, dark = map(np.array, zip(*terms, strict=True))
    odds = sum(first[j] * np.delete(1 + later, j, axis=0).prod(axis=0) for j in range(len(muons)))
    is_near = seen_by_every_pmt(detector, LINE)[2] < REACH_M
    return np.log1p(odds)[is_near[hits_and_pmts(detector, batch)[1]]].sum() - dark[:, is_near].sum()


@pytest.mark.parametrize(
    "muons",
    [MUONS[:1], MUONS[:2], MUONS, MUONS[::-1], MUONS * [-1, -1, 1], MUONS * [1, 1, 0.5]],
    ids=["one", "two", "true", "reordered", "misplaced", "too faint"],
)
def test_the_likelihood_ratio_of_a_bundle_is_the_sum_over_lit_and_dark_pmts(nemo, bundle, muons):
    """The kernel judges the dark PMTs of a module together, which costs it a part in a thousand."""
    wanted = plain_log_ratio(nemo, *bundle, muons)
    assert kernels_log_ratio(*bundle, muons) == pytest.approx(wanted, rel=0.002)
