"""The likelihood ratio and the choice of hits, against their definitions in docs/methods.md."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import DIRECTION, POSITION, direct_hits, events_of, with_noise
from reconstruction.problems import MODEL, SETTINGS, given_in, hits_in
from scipy.interpolate import interpn
from scipy.optimize import minimize_scalar
from scipy.stats import nbinom, norm

from nemo_reco.kernels.jit import lean_kernel
from nemo_reco.reconstruction.evidence.assessment import assess_all
from nemo_reco.reconstruction.evidence.light_profile import LEVEL_LIGHT, likeliest_brightness
from nemo_reco.reconstruction.evidence.prior import VERTEX_COST, stop_cost
from nemo_reco.reconstruction.fit.linear import linearise
from nemo_reco.reconstruction.fit.problem import pose_problem
from nemo_reco.reconstruction.hits.detector_tables import DetectorIndex
from nemo_reco.reconstruction.hits.prepared import Hit
from nemo_reco.reconstruction.measurements.table import Measured, mixture
from nemo_reco.reconstruction.sources import FAINTEST_PE
from nemo_reco.response import classes, shower_light
from nemo_reco.response.tables import LINE, POINT, Pdf
from nemo_reco.telescope.cherenkov import C_M_PER_NS, SEA_WATER, expected_time, track_coordinates

NOISE_PER_NS = 4e-5


def quality_of(events, position=POSITION, direction=DIRECTION, **others):
    return given_in(events, position, direction, **others)[1][0]


def seen_by_every_pmt(detector, kind):
    """Of a line or a point at `POSITION`: the arrival times, the light at unit strength, the
    distances, and the places in the model's tables."""
    offset = detector.position - POSITION
    if kind == LINE:
        along, distance = track_coordinates(detector.position, POSITION, DIRECTION)
        offset = offset - np.outer(along - distance / np.tan(np.arccos(1 / 1.3499)), DIRECTION)
        arrival = expected_time(detector.position, POSITION, DIRECTION, 0.0, SEA_WATER)
    else:
        distance = np.linalg.norm(offset, axis=1)
        arrival = distance * SEA_WATER.group_index / C_M_PER_NS
    ray = offset / np.linalg.norm(offset, axis=1, keepdims=True)
    # The kernel looks a PMT up at the middle of its cell.
    step = np.minimum(6 * np.sqrt(distance), 127).astype(int)
    turn = np.clip(16 * (1 - np.sum(detector.direction * ray, axis=1)), 0, 31).astype(int)
    place = [ray @ DIRECTION, classes.CELL_DISTANCE_M[step], classes.CELL_INCIDENCE[turn]]
    nodes = shower_light.LIGHT_EMISSIONS, classes.LIGHT_DISTANCES_M, classes.LIGHT_INCIDENCES
    table = (MODEL, MODEL.vertex)[kind].log_light
    light = np.exp(interpn(nodes[-table.ndim :], table, np.column_stack(place[-table.ndim :])))
    return arrival, light, distance, place


def odds_of(kind, expected_pe):
    if kind == LINE:
        return np.minimum(1 / nbinom.pmf(0, 2, 2 / (2 + expected_pe)) - 1, 40)
    return 1 / (np.exp(-expected_pe) * 40 / 41 + 1 / 41) - 1


def source_terms(detector, batch, one, kind, factor, faintest_pe):
    """Of every hit o·s·f/b and o·L, and of every PMT ln(1 + o). The factor on the source's strength
    leaves the hits' classes as they are."""
    arrival, light, distance_m, (emission, distance, incidence) = seen_by_every_pmt(detector, kind)
    hits, pmt = hits_and_pmts(detector, batch)
    strength = (one.brightness, one.shower_gev)[kind]
    source, grid = (MODEL, classes) if kind == LINE else (MODEL.vertex, shower_light)
    if kind == LINE:
        group = 0, np.digitize(strength, classes.BRIGHTNESS_EDGES)
    else:
        group = (
            np.digitize(emission[pmt], grid.EMISSION_EDGES),
            np.digitize(strength * light[pmt], grid.EXPECTED_EDGES_PE),
        )
    index = (
        *group,
        hits[Hit.KIND].astype(int),
        np.digitize(distance[pmt], grid.DISTANCE_EDGES_M),
        np.digitize(incidence[pmt], grid.INCIDENCE_EDGES),
    )
    weight, mean, sigma = (values[index] for values in source.mixtures)
    residual = (hits[Hit.TIME] + batch.prepared.time_offset[0] - arrival[pmt])[:, None]
    density, later = ((weight * f(residual, mean, sigma)).sum(axis=1) for f in (norm.pdf, norm.sf))
    charge_ratios = batch.response.mixtures.reshape(-1, Pdf.SIGNAL + 1)[
        kind * classes.N_CLASSES :, Pdf.SIGNAL
    ]
    charge_ratio = charge_ratios[np.ravel_multi_index(index, grid.CLASS_SHAPE)]
    reached = classes.CELL_DISTANCE_M[strength * batch.response.brightest[kind] >= faintest_pe]
    odds = odds_of(kind, factor * strength * light) * (distance_m < reached.max(initial=0))
    own = odds[pmt] * (residual[:, 0] > classes.EARLIEST_NS) * (residual[:, 0] < classes.LATEST_NS)
    return own * charge_ratio * density / NOISE_PER_NS, own * later, np.log1p(odds)


def hits_and_pmts(detector, batch):
    hits = batch.prepared.hits[:, : batch.prepared.offsets[1]]
    return hits, np.argsort(DetectorIndex.of(detector, SEA_WATER).slot_of_pmt)[
        hits[Hit.SLOT].astype(int)
    ]


def brute_force(detector, batch, one, factor=1.0, faintest_pe=0.0):
    """Each hit's odds against noise, and what all PMTs cost."""
    (line, line_later, line_cost), (point, point_later, point_cost) = (
        source_terms(detector, batch, one, kind, factor, faintest_pe) for kind in (LINE, POINT)
    )
    return line * (1 + point_later) + point * (1 + line_later), np.sum(line_cost + point_cost)


def lit_by(detector, brightness, shower_gev):
    """An event with a hit on each PMT that sees a source, and with noise on some that do not."""
    rng, time = np.random.default_rng(0), np.full(len(detector), np.inf)
    for kind, strength in enumerate([brightness, shower_gev]):
        arrival, light, *_ = seen_by_every_pmt(detector, kind)
        is_seen = rng.random(len(time)) > 1 / (1 + odds_of(kind, strength * light))
        time[is_seen] = np.minimum(time, arrival + rng.exponential(6, len(time)))[is_seen]
    is_noise = np.isinf(time) & (rng.random(len(time)) < NOISE_PER_NS * 4000)
    time[is_noise] = rng.uniform(-2000, 2000, is_noise.sum())
    pmt = np.flatnonzero(np.isfinite(time))
    events = events_of(detector, [(pmt, time[pmt], rng.choice([1.0, 1.0, 2.5, 5.0], len(pmt)))])
    batch, found = given_in(events, POSITION, DIRECTION, 0.0, 3 * brightness, shower_gev / 3)
    assess_all(batch, found)  # now with the reach of the strengths that it has found
    return batch, found[0]


@pytest.mark.parametrize(("brightness", "shower_gev"), [(50.0, 0.0), (0.0, 1e4), (50.0, 1e4)])
def test_the_likelihood_ratio_is_the_sum_over_lit_and_dark_pmts(nemo, brightness, shower_gev):
    batch, one = lit_by(nemo, brightness, shower_gev)
    assert (one.first_m, one.last_m) == (-np.inf, np.inf)
    against_noise, dark = brute_force(nemo, batch, one)
    log_ratio = one.log_ratio + VERTEX_COST * (brightness * shower_gev > 0)
    # The kernel leaves out the PMTs that expect next to no light.
    assert log_ratio == pytest.approx(np.log1p(against_noise).sum() - dark, abs=0.1 * dark)
    assert 0.1 * dark < 0.05 * log_ratio

    # Without those, what is left is that its tables of densities are good to 2%.
    against_noise, dark = brute_force(nemo, batch, one, faintest_pe=FAINTEST_PE)
    assert log_ratio == pytest.approx(np.log1p(against_noise).sum() - dark, abs=0.01 * one.n_hits)
    assert np.sum(against_noise > 1.02) <= one.n_hits <= np.sum(against_noise > 0.98)
    strings = batch.detector.module_string[hits_and_pmts(nemo, batch)[0][Hit.MODULE].astype(int)]
    assert one.n_strings == len(set(strings[against_noise > 10]))


@pytest.mark.parametrize(("brightness", "shower_gev"), [(50.0, 0.0), (0.0, 1e4)])
def test_a_source_gets_the_strength_at_which_that_sum_is_largest(nemo, brightness, shower_gev):
    batch, one = lit_by(nemo, brightness, shower_gev)

    def cost(log_factor):
        against_noise, dark = brute_force(nemo, batch, one, np.exp(log_factor))
        return dark - np.log1p(against_noise).sum()

    best = minimize_scalar(cost, bounds=(-1, 1), options={"xatol": 0.01}).x
    assert abs(best) < one.light_sigma < 0.2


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


@pytest.mark.parametrize("end", ["first_m", "last_m"])
def test_a_muon_that_starts_or_stops_pays_once_and_not_for_each_dark_pmt(nemo, end):
    """The price of a stop grows with the brightness."""
    pmt, time, charge = direct_hits(nemo, POSITION, DIRECTION, 60)
    along, across = track_coordinates(nemo.position, POSITION, DIRECTION)
    outward = 1 if end == "last_m" else -1
    beyond = outward * (along - across * SEA_WATER.cot_angle)
    hits = tuple(column[beyond[pmt] < 0] for column in (pmt, time, charge))
    ending = quality_of(events_of(nemo, [hits]))
    unseen = quality_of(events_of(replace(nemo, enabled=beyond < 0), [hits]))
    assert outward * ending[end] == pytest.approx(beyond[hits[0]].max(), abs=15)
    assert np.isinf(unseen[end])
    price = stop_cost(ending) if end == "last_m" else 4.0
    assert 0 < unseen.log_ratio - ending.log_ratio < price + 0.5


@lean_kernel
def _likeliest_brightness(counts, noise_per_ns, brightness):
    return likeliest_brightness(counts, noise_per_ns, brightness)


def test_the_brightness_maximises_the_binomial_likelihood():
    light = LEVEL_LIGHT.astype(float)
    pmts = np.where((light > 1e-4) & (light < 0.05), 200, 0)

    def dark(brightness):
        return nbinom.pmf(0, 2, 2 / (2 + brightness * light)) * np.exp(-4e-5 * 600)

    lit = np.random.default_rng(0).binomial(pmts, 1 - dark(50.0))
    cost = lambda b: -np.sum((pmts - lit) * np.log(dark(b)) + lit * np.log1p(-dark(b)))  # noqa: E731
    best = minimize_scalar(cost, bounds=(10, 200)).x
    found, _ = _likeliest_brightness(np.array([pmts, lit], "f4"), 4e-5, 3.0)
    assert found == pytest.approx(best, rel=0.005)
    assert best == pytest.approx(50, rel=0.1)


def chosen(events, max_hits=600):
    """The chosen hits' places across and along the track, their residuals, and the problem."""
    settings = SETTINGS.updated({"max_hits": max_hits})
    problem = pose_problem(*given_in(events, POSITION, DIRECTION), settings, by_class=True)
    hits = linearise(problem)
    return np.hypot(*hits_in(problem)[:2]), hits.residual_ns, hits.emission_m, problem


def test_the_most_informative_hits_come_first(nemo):
    events = events_of(nemo, [direct_hits(nemo, POSITION, DIRECTION, 100)])
    across, *_, problem = chosen(events)
    information = hits_in(problem)[mixture(LINE, Pdf.INFORMATION)]
    assert information[:10].min() > 3 * information[-10:].max()
    np.testing.assert_array_equal(chosen(events, 12)[0], across[:12])


def test_at_a_given_brightness_the_choice_of_hits_ignores_their_residuals(nemo):
    """The pulses are weak, since the network is told by how much the strong ones are late."""
    pmt, time, charge = direct_hits(nemo, POSITION, DIRECTION, 100)
    batch, start = given_in(events_of(nemo, [(pmt, time, 0 * charge + 0.7)]), POSITION, DIRECTION)
    on_time = hits_in(pose_problem(batch, start.copy(), SETTINGS))
    hits, _ = hits_and_pmts(nemo, batch)
    # Whole modules are delayed, so that their coincidences stay.
    hits[Hit.TIME] += np.random.default_rng(1).uniform(-50, 200, len(nemo))[
        hits[Hit.MODULE].astype(int)
    ]
    delayed = hits_in(pose_problem(batch, start.copy(), SETTINGS))
    np.testing.assert_array_equal(delayed[: Measured.TIME], on_time[: Measured.TIME])
    assert np.std(delayed[Measured.TIME] - on_time[Measured.TIME]) > 50


def test_only_a_pmts_first_hit_in_the_window_and_in_the_road_is_chosen(nemo):
    pmt, time, charge = direct_hits(nemo, POSITION, DIRECTION, 40)
    far = direct_hits(nemo, POSITION, DIRECTION, 500)
    is_far = track_coordinates(nemo.position[far[0]], POSITION, DIRECTION)[1] > 300
    groups = [(pmt, time + delay, charge) for delay in (-400, 0, 250, 600)]
    hits = map(np.concatenate, zip(*groups, [column[is_far] for column in far], strict=True))
    _, residual_ns, emission_m, _ = chosen(events_of(nemo, [tuple(hits)]))
    np.testing.assert_allclose(residual_ns, np.zeros(len(pmt)), atol=1e-3)  # single precision
    assert emission_m.min() < 0 < emission_m.max()
