"""Ratings against counts. The telescope here is a formula, so that it can take data for decades:
its events are drawn one by one from the fluxes, and share nothing with the weighted sample."""

from functools import cache

import numpy as np
import pytest

import nemo_reco
from nemo_reco.alerts.expected import Expected, cosmic_flux
from nemo_reco.alerts.selection import is_eligible
from nemo_reco.analysis.exposure import Exposure
from nemo_reco.analysis.fluxes import YEAR_S, atmospheric
from nemo_reco.analysis.sample import Fit, Sample
from nemo_reco.tables.columns import no_neutrinos
from nemo_reco.tables.cuts import Cut
from nemo_reco.tables.generation import ATMOSPHERIC_MUONS, NEUTRINOS, Generation

YEARS = 30
LATITUDES = [-90.0, 0.0, 36.3, 42.8, 51.8]
MONTHLY_HZ = 3.9e-7


def area_m2(gev, cosine):
    return 2 * (gev / 1e3) ** 1.3 / (1 + gev / 3e4) / (1 + gev / 2e5 * cosine.clip(max=0) ** 2)


def tracks_of(gev, cosine, rng):
    zenith, azimuth = np.arccos(cosine), rng.uniform(0, 2 * np.pi, len(gev))
    columns = {
        "energy": gev * 10 ** rng.normal(-0.4, 0.35, len(gev)),
        "zenith": zenith,
        "azimuth": azimuth,
        "dir_x": -np.sin(zenith) * np.cos(azimuth),
        "dir_y": -np.sin(zenith) * np.sin(azimuth),
        "dir_z": -cosine,
        "neutrino_candidate": cosine < 0,
        "selected": gev > 0,
        "track_score": np.ones(len(gev)),
    } | dict.fromkeys(("angular_error_90", "n_hits_used", "brightness"), 0 * gev)
    return np.rec.fromarrays([*columns.values()], names=[*columns])


def sample_of(tracks, exposure, **more):
    truth = {f"{k}dir_{axis}": tracks[f"dir_{axis}"] for k in ("", "neutrino_") for axis in "xyz"}
    fit = Fit("gsf", "", "", tracks, None, None, np.zeros(2))
    ids = np.arange(len(tracks))
    return Sample(
        {"gsf": fit}, {"event_id": ids}, truth, exposure, neutrinos=no_neutrinos(ids), **more
    )


def simulated(count, gev=(1e2, 1e8), cosines=(-1, 1), seed=0, background=None, **thrown):
    rng = np.random.default_rng(seed)
    energy, cosine = np.exp(rng.uniform(*np.log(gev), count)), rng.uniform(*cosines, count)
    volume = energy * np.log(gev[1] / gev[0]) * 2 * np.pi * np.ptp(cosines)
    thrown = {"pdg_types": (-14, 14), "currents": ("cc",)} | thrown
    generation = Generation(primary=NEUTRINOS, energy_gev=gev, cos_zenith=cosines, **thrown)
    weight, types = 2 * volume * area_m2(energy, cosine) / count, rng.choice([-14, 14], count)
    exposure = Exposure([generation], energy, cosine, types, weight)
    return sample_of(tracks_of(energy, cosine, rng), exposure, background=background)


@cache
def large_sample():
    return simulated(400_000)


def recorded(flux, seed):
    rng, edges = np.random.default_rng(seed), np.geomspace(1e3, 1e8, 501)
    gev, cosine = np.meshgrid(np.sqrt(edges[1:] * edges[:-1]), np.linspace(-0.999, 0.999, 1000))
    cells = np.diff(edges) * 2 * np.pi * 0.002 * area_m2(gev, cosine)
    gev, cosine = gev.ravel(), cosine.ravel()
    fluxes = sum(flux(gev, cosine, np.full(len(gev), pdg)) for pdg in (-14, 14))
    counts = rng.poisson(YEARS * YEAR_S * cells.ravel() * fluxes)
    tracks = tracks_of(gev.repeat(counts), cosine.repeat(counts), rng)
    return tracks[is_eligible(tracks) & (tracks["energy"] > 1e4)]


@pytest.fixture(scope="module")
def decades():
    """The tracks above 10 TeV, and whether each is cosmic."""
    background, signal = recorded(atmospheric, 1), recorded(cosmic_flux, 2)
    tracks = np.concatenate([background, signal])
    return tracks, np.arange(len(tracks)) >= len(background)


def rated(tracks, sample, latitude):
    """Each track's declination; and its p_astro, far and is_bound, which are NaN if not given."""
    utc_s = 1.8e9 + 86400 * (1e3 * tracks["azimuth"] % 1)
    _, dec = nemo_reco.sky_coordinates(tracks["zenith"], tracks["azimuth"], utc_s, (latitude, 9.0))
    expected = Expected(sample, latitude)
    ratings = map(expected.rating, tracks["energy"], dec, -tracks["dir_z"])
    found = [[one.get(key, np.nan) for key in ("p_astro", "far", "is_bound")] for one in ratings]
    return dec, *np.reshape(np.array(found, float), (-1, 3)).T


@pytest.mark.parametrize("latitude", LATITUDES)
def test_ratings_agree_with_the_counts_at_every_declination(decades, latitude):
    tracks, is_cosmic = decades
    dec, p_astro, far, _ = rated(tracks, large_sample(), latitude)
    is_below = tracks["dir_z"] > 0
    assert np.isfinite(far[is_below]).all() and np.isnan(far[~is_below]).all()
    for a_year in (3, 12, 50):
        count = np.sum(far[~is_cosmic] * YEAR_S <= a_year)
        assert 0.6 < count / (YEARS * a_year) < 1.15
    assert tracks["energy"][far <= MONTHLY_HZ].min() > 2e4
    band, n_tested = np.floor(10 * np.sin(dec)), 0
    for is_in in (is_below & (band == k) for k in range(-10, 10)):
        for gev in (1.13e4, 5.1e4):  # just above the edges of steps
            is_above = is_in & (tracks["energy"] > gev)
            if is_above.sum() >= 30:
                stated = p_astro[is_above][np.argmin(tracks["energy"][is_above])]
                error = np.sqrt(stated / is_above.sum())
                assert stated == pytest.approx(
                    is_cosmic[is_above].mean(), abs=3 * error + 0.15 * stated
                )
                n_tested += 1
    assert n_tested >= 18


@pytest.mark.parametrize("count", [1000, 3000, 10_000])
def test_a_small_sample_understates_no_rate_by_much_and_its_bounds_hold(decades, count):
    tracks, is_cosmic = decades
    tracks = tracks[~is_cosmic & (tracks["energy"] > 6e4) & (tracks["dir_z"] > 0)]
    n_judged, is_broken = 0, []
    for seed in range(8):
        latitude = LATITUDES[seed % 5]
        _, p_astro, far, is_bound = rated(tracks, simulated(count, seed=seed), latitude)
        passing = np.searchsorted(np.sort(far), far, "right")
        excess = (passing - 2 * np.sqrt(passing)) / (YEARS * YEAR_S) / far
        assert np.nanmax(excess, initial=0) < 2.5
        _, right_p_astro, right_far, _ = rated(tracks[is_bound == 1], large_sample(), latitude)
        is_broken += list(far[is_bound == 1] < right_far)
        assert np.all(p_astro[is_bound == 1] < 1.5 * right_p_astro)  # it has no margin for chance
        n_judged += np.isfinite(far).sum()
    assert n_judged > 3 * len(tracks) and np.mean(is_broken) < 0.02


@pytest.mark.parametrize("latitude", [36.3, 42.8, 51.8, -60.0])
def test_a_faint_track_at_the_edge_of_the_sky_is_rated_like_its_neighbours(latitude):
    expected, edge = Expected(simulated(50_000), latitude), 90 - abs(latitude)
    decs = np.sign(latitude) * np.radians(edge + np.array([-10, -3, -0.5, -0.01, 0.2]))
    ratings = [expected.rating(2e3, dec, -1e-3) for dec in decs]
    p_astro = [rating["p_astro"] for rating in ratings]
    assert max(p_astro) < min(0.02, 2 * min(p_astro))
    assert min(rating["far"] for rating in ratings) > 30 * MONTHLY_HZ


@pytest.mark.parametrize(
    "lack",
    [
        {"gev": (1e5, 1e8)},
        {"cosines": (-1, -0.5)},
        {"cosines": (-0.9, 1)},
        {"is_contained": True},
        {"currents": ("nc",)},
        {"pdg_types": (14,)},
    ],
    ids=str,
)
def test_a_sample_that_lacks_some_of_the_background_gives_no_rating(lack):
    rating = Expected(simulated(50_000, **lack), 36.3).rating(1.2e5, -0.6, -0.8)
    assert [*rating] == ["remarks"] and "lacks" in rating["remarks"][0]


@pytest.mark.parametrize("count", [3000, 30_000])
def test_a_brighter_track_is_never_rated_worse(count):
    expected = Expected(simulated(count), 36.3)
    ratings = [expected.rating(gev, -0.3, -0.5) for gev in np.geomspace(3e3, 1e9, 100)]
    p_astro, far = ([rating[key] for rating in ratings] for key in ("p_astro", "far"))
    assert p_astro == sorted(p_astro) and far == sorted(far, reverse=True)


def test_a_sample_that_was_cut_in_energy_rates_no_fainter_track():
    whole = simulated(50_000)
    expected = Expected(whole.passing(Cut("energy > 1e5")), 36.3)
    assert "far" in expected.rating(2e5, -0.6, -0.8) and "far" not in expected.rating(
        1e3, -0.6, -0.8
    )


def test_beyond_the_simulated_energies_a_rating_is_a_bound():
    whole, short = (Expected(simulated(100_000, gev=(1e2, top)), 36.3) for top in (1e8, 2e5))
    for gev in (3e4, 1e5, 1e6):
        right, bound = (expected.rating(gev, -0.6, -0.8) for expected in (whole, short))
        assert bound["is_bound"] and not right["is_bound"]
        assert bound["far"] > right["far"] and bound["p_astro"] < right["p_astro"]


def test_muons_that_pass_as_neutrinos_count():
    rng, count = np.random.default_rng(4), 2000
    gev, cosine = np.geomspace(1e4, 1e7, count), rng.uniform(0.1, 1, count)
    generation = Generation(primary=ATMOSPHERIC_MUONS, energy_gev=(1e4, 1e7), cos_zenith=(0.1, 1))
    exposure = Exposure([generation], gev, cosine, 0 * gev, np.full(count, 1e-8))
    mirrored = tracks_of(gev, -cosine, rng)
    beside = Expected(simulated(100_000, background=sample_of(mirrored, exposure)), 36.3)
    passing_hz = 1e-8 * np.sum(mirrored["energy"] > 1e5)
    assert 0.7 < beside.rating(1e5, -0.3, -0.5)["far"] / passing_hz < 2
    assert "from above" in beside.rating(1e6, 0.3, 0.1)["remarks"][0]
