"""The likelihood ratio and the choice of hits, against their definitions in docs/methods.md."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import DIRECTION, POSITION, candidate_in, direct_hits, events_of, with_noise
from scipy.optimize import minimize_scalar
from scipy.stats import nbinom, norm

from nemo_reco.cherenkov import track_coordinates
from nemo_reco.io.model_file import default_model
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.brightness import likeliest_brightness
from nemo_reco.reconstruction.track.fitters.linear import linearise
from nemo_reco.reconstruction.track.likelihood_ratio import assess_tracks
from nemo_reco.reconstruction.track.problem import hits_of, pose_problem
from nemo_reco.response import classes
from nemo_reco.response.model import kernel_tables
from nemo_reco.response.tables import LEVEL_LIGHT

MODEL = default_model("pmt10")


def quality_of(events, **track):
    return assess_tracks(*candidate_in(events, **track)).take(0)


def cells_of(points, facing, track):
    """Each PMT's cell of distance and incidence, and its distance."""
    (position,), (direction,), _ = track
    along, across = track_coordinates(points, position, direction)
    back = position + np.outer(along - across / np.tan(np.arccos(1 / 1.3499)), direction) - points
    cosine = np.sum(facing[:, :3] * back, axis=1) / np.linalg.norm(back, axis=1)
    step = np.minimum(6 * np.sqrt(across), 127).astype(int)
    return 32 * step + np.clip(16 * (cosine + 1), 0, 31).astype(int), across


def test_the_likelihood_ratio_is_the_sum_over_lit_and_dark_pmts(nemo):
    pmt, time, charge = direct_hits(nemo, POSITION, DIRECTION, 60)
    batch, candidate = candidate_in(events_of(nemo, [(pmt, time + 3, charge)]))
    quality, (hits, _, _, noise_per_ns, *_) = (
        assess_tracks(batch, candidate).take(0),
        batch.prepared,
    )
    telescope, light = batch.telescope, batch.response.light

    def odds(cells):
        return np.minimum(1 / nbinom.pmf(0, 2, 2 / (2 + quality.brightness * light[cells])) - 1, 40)

    modules = np.column_stack([telescope.module_x, telescope.module_y, telescope.module_z])
    places = modules.repeat(np.diff(telescope.module_start), axis=0)
    dark = np.log1p(odds(cells_of(places, telescope.facing, candidate.tracks)[0])).sum()

    cells, _ = cells_of(places[hits.slot], telescope.facing[hits.slot], candidate.tracks)
    group = np.digitize(quality.brightness, classes.BRIGHTNESS_EDGES)
    index = (0, group, hits.kind, *divmod(classes.PLACE_OF_CELL[cells], 4))
    weight, mean, sigma = (values[index] for values in MODEL.mixtures)
    density = (weight * norm.pdf(3.0, mean, sigma)).sum(axis=1)
    charge_ratio = batch.response.charge_ratio.reshape(classes.CLASS_SHAPE)[index]
    against_noise = odds(cells) * charge_ratio * density / noise_per_ns
    # The kernel rounds the light to steps of 28%, and leaves out the PMTs that expect next to none.
    assert quality.log_ratio == pytest.approx(np.log1p(against_noise).sum() - dark, abs=0.15 * dark)
    assert 0.15 * dark < 0.05 * quality.log_ratio
    assert quality.n_hits == np.sum(against_noise > 1)
    assert quality.n_strings == len(set(telescope.module_string[hits.module[against_noise > 10]]))


def test_the_true_track_beats_those_beside_it_and_noise_gives_nothing(nemo):
    events = events_of(nemo, [with_noise(direct_hits(nemo, POSITION, DIRECTION, 60), nemo)])
    true = quality_of(events).log_ratio
    assert true > quality_of(events, position=POSITION + np.array([6, 0, 0])).log_ratio + 20
    assert true > quality_of(events, time=20.0).log_ratio + 20
    assert quality_of(events, direction=-DIRECTION).log_ratio < 0.2 * true
    assert quality_of(events, time=3000.0).log_ratio < 0
    assert quality_of(events, time=np.nan).log_ratio == -np.inf


def test_a_dark_pmt_counts_against_a_track_unless_it_is_disabled(nemo):
    pmt, time, charge = direct_hits(nemo, POSITION, DIRECTION, 60)
    along = (nemo.position[pmt] - POSITION) @ DIRECTION
    is_lit = abs(along) > 200
    hits = pmt[is_lit], time[is_lit], charge[is_lit]
    disabled = replace(nemo, enabled=~np.isin(np.arange(len(nemo)), pmt[~is_lit]))
    assert (
        quality_of(events_of(disabled, [hits])).log_ratio
        > quality_of(events_of(nemo, [hits])).log_ratio + 5
    )


def test_a_muon_that_stops_pays_once_and_not_for_each_dark_pmt(nemo):
    pmt, time, charge = direct_hits(nemo, POSITION, DIRECTION, 60)
    along = (nemo.position - POSITION) @ DIRECTION
    hits = tuple(column[along[pmt] < 0] for column in (pmt, time, charge))
    shorter = replace(nemo, enabled=along < 100)
    cost = (
        quality_of(events_of(shorter, [hits])).log_ratio
        - quality_of(events_of(nemo, [hits])).log_ratio
    )
    assert 0 < cost < 4.5


def test_the_brightness_maximises_the_binomial_likelihood():
    pmts = np.where((LEVEL_LIGHT > 1e-4) & (LEVEL_LIGHT < 0.05), 200, 0)

    def dark(brightness):
        return nbinom.pmf(0, 2, 2 / (2 + brightness * LEVEL_LIGHT)) * np.exp(-4e-5 * 600)

    lit = np.random.default_rng(0).binomial(pmts, 1 - dark(50.0))
    cost = lambda b: -np.sum((pmts - lit) * np.log(dark(b)) + lit * np.log1p(-dark(b)))  # noqa: E731
    best = minimize_scalar(cost, bounds=(10, 200)).x
    assert likeliest_brightness(pmts, lit, 4e-5, 3.0) == pytest.approx(best, rel=0.005)
    assert best == pytest.approx(50, rel=0.1)


def chosen(events, max_hits=600):
    """The chosen hits' places along and across the track, their residuals, and the problem."""
    settings = ReconstructionSettings(max_hits=max_hits)
    batch, candidate = candidate_in(events)
    problem = pose_problem(batch.by_class(), candidate, settings)
    x, y, *_ = hits_of(problem, 0).measurements
    hits = linearise(problem, settings)
    return np.hypot(x, y).round(6), hits.residual_ns, hits.emission_m, problem


def test_the_most_informative_hits_come_first_whatever_their_residuals(nemo):
    pmt, time, charge = direct_hits(nemo, POSITION, DIRECTION, 100)
    across, *_, problem = chosen(events_of(nemo, [(pmt, time, charge)]))
    information = kernel_tables(MODEL).information[hits_of(problem, 0).hit_class]
    assert information[:10].min() > 3 * information[-10:].max()
    np.testing.assert_array_equal(
        chosen(events_of(nemo, [(pmt, time, charge)]), 12)[0], across[:12]
    )
    # Whole modules are delayed, so that their coincidences stay.
    delay = np.random.default_rng(1).uniform(-50, 200, len(nemo))[nemo.module_id[pmt]]
    np.testing.assert_array_equal(chosen(events_of(nemo, [(pmt, time + delay, charge)]))[0], across)


def test_only_a_pmts_first_hit_in_the_window_and_in_the_road_is_chosen(nemo):
    pmt, time, charge = direct_hits(nemo, POSITION, DIRECTION, 40)
    far = direct_hits(nemo, POSITION, DIRECTION, 500)
    is_far = track_coordinates(nemo.position[far[0]], POSITION, DIRECTION)[1] > 300
    groups = [(pmt, time + delay, charge) for delay in (-400, 0, 250, 600)]
    hits = map(np.concatenate, zip(*groups, [column[is_far] for column in far], strict=True))
    _, residual_ns, emission_m, _ = chosen(events_of(nemo, [tuple(hits)]))
    np.testing.assert_allclose(residual_ns, np.zeros(len(pmt)), atol=1e-3)  # single precision
    assert emission_m.min() < 0 < emission_m.max()
