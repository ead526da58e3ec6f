"""The search for sources, against counting and against made-up skies."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import invoke
from scipy import stats

import nemo_reco
from nemo_reco import InputError, point_source
from nemo_reco.analysis.fluxes import YEAR_S
from nemo_reco.analysis.sensitivity import upper_limit
from nemo_reco.astronomy.likelihood import King, best_excess, density_at, share_within
from nemo_reco.tables.columns import no_neutrinos

NOON, NOON_S = "2026-01-01T12:00:00", 1_767_268_800
WINDOW = {"start": "2026-01-01T11:55:00", "end": "2026-01-01T12:05:00"}


def first(*arguments, **options):
    return point_source(*arguments, **options)["sources"][0]


def listed(path, places):
    path.write_text("ra,dec\n" + "".join(f"{ra},{dec}\n" for ra, dec in places))
    return path


def at_noon(zenith_deg, azimuth_deg):
    sky = nemo_reco.sky_coordinates(np.radians(zenith_deg), np.radians(azimuth_deg), NOON_S, "arca")
    return np.degrees(sky).T


@pytest.mark.parametrize(("seen", "background"), [(5, 1.2), (1, 0.01), (130, 100.0)])
def test_with_equal_shapes_the_likelihood_is_that_of_counting(seen, background):
    statistic, strength = best_excess(np.full(seen, 7.0), 7.0 * background)
    ratio = stats.poisson.logpmf(seen, seen) - stats.poisson.logpmf(seen, background)
    assert statistic == pytest.approx(2 * ratio)
    assert strength * 7.0 * background == pytest.approx(seen - background)


@pytest.mark.parametrize(("seen", "background"), [(0, 1e-6), (3, 1e-6), (8, 3.0), (400, 2.0)])
def test_a_limit_in_one_bin_is_neymans(seen, background):
    neyman = stats.chi2.ppf(0.9, 2 * seen + 2) / 2 - background
    limit = upper_limit(np.array([2.0]), np.array([background]), np.array([seen]))
    assert 2 * limit == pytest.approx(neyman, rel=0.01)


def test_a_spread_has_both_radii_and_its_density():
    spread = King.of(np.full(3, 0.01), np.array([0.015, 0.018, 0.03]))
    assert share_within(0.01**2, *spread) == pytest.approx(0.68)
    assert share_within(np.array([0.015, 0.018, 0.03]) ** 2, *spread) == pytest.approx(
        0.9, abs=2e-3
    )
    slope = (share_within(1.001e-4, *spread) - share_within(0.999e-4, *spread)) / 2e-7
    assert density_at(1e-4, *spread) == pytest.approx(slope / np.pi, rel=1e-4)


def test_one_event_in_a_short_window_has_the_p_value_of_counting_in_its_cone(sky):
    """Its rivals are the other events that chance could bring as near."""
    dates_s = sky.dates(20_000, days=300)
    dates_s = dates_s[abs(dates_s - NOON_S) > 400]
    place, angle = at_noon([130], [40])[0], np.radians(6.0)
    event = sky.moved(sky.towards(place, np.array([NOON_S])), angle, 0.0)
    data = [sky.results(sky.from_below(len(dates_s)), dates_s, 4.0)]
    data.append(sky.results(event, np.array([NOON_S + 0.5]), 4.0))
    in_cone = len(dates_s) * 600 / (300 * 86400) * (1 - np.cos(np.arctan(angle)))
    found = first(data, at=place, scrambles=100_000, **WINDOW)
    assert found["p_value"] == pytest.approx(-np.expm1(-in_cone), rel=0.25)


@pytest.mark.parametrize("case", ["RA 0", "edge of the sky", "horizon, in a window", "pole"])
def test_p_values_are_uniform_without_a_source(sky, case, tmp_path):
    ring, options, p_values = np.arange(0, 360, 6.0), {"scrambles": 199}, []
    places = {
        "RA 0": [(0, dec) for dec in np.linspace(-85, 45, 60)],
        "edge of the sky": [(ra, 53) for ra in ring],
        "horizon, in a window": at_noon(90.2 + 0 * ring, ring),
        "pole": [(0, -90)],
    }[case]
    options |= WINDOW if "window" in case else {}
    for _ in range(80 if case == "pole" else 8):
        data = sky.background(1500, days=0.55 if "window" in case else 30)
        found = point_source(data, catalogue=listed(tmp_path / "places.csv", places), **options)
        p_values += [source["p_value"] for source in found["sources"]]
    # In a window all places share a few events, so their p-values rise and fall together.
    assert stats.kstest(p_values, "uniform").statistic < (0.16 if len(places) == 1 else 0.1)
    assert stats.binomtest(sum(p <= 0.05 for p in p_values), len(p_values), 0.05).pvalue > 0.003


@pytest.mark.parametrize("place", [(0.0, -90.0), (0.05, -20.0), (200.0, 45.0)])
def test_a_source_is_found_and_counted(sky, place):
    found = first([sky.background(5000), sky.source(place, 30)], at=place, scrambles=999)
    assert found["n_signal"] == pytest.approx(30, abs=3) and found["p_value"] == 0.001
    assert min(event["p_signal"] for event in found["events"]) > 0.9


def test_a_source_with_sharper_events_than_the_background_is_not_overcounted(sky):
    counts = []
    for _ in range(6):
        radii = 0.8 * np.exp(0.7 * sky.rng.normal(size=60_000))
        source = sky.source((30, -40), 20, 0.2 * np.exp(0.7 * sky.rng.normal()))
        data = [sky.background(60_000, radius_deg=radii), source]
        counts.append(first(data, at=(30, -40), scrambles=10)["n_signal"])
    assert np.mean(counts) == pytest.approx(20, rel=0.15)


def test_a_rival_solution_counts(sky):
    dates_s = sky.dates(12)
    origins, rivals = sky.from_below(12), sky.missed(sky.towards((80, -70), dates_s), 0.5)
    background, options = sky.background(3000), {"at": (80, -70), "scrambles": 10}
    assert first([background, sky.results(origins, dates_s)], **options)["n_signal"] < 3
    found = first([background, sky.results(origins, dates_s, rivals=rivals)], **options)
    assert found["n_signal"] > 9 and found["test_statistic"] > 25


def test_the_trials_of_a_catalogue_are_those_of_its_distinct_places(sky, tmp_path):
    data, options = [sky.background(3000), sky.source((10, -30), 2)], {"scrambles": 4000}
    apart = [(10 + 36 * k, -30) for k in range(10)]
    many, same = (
        point_source(data, catalogue=listed(tmp_path / "places.csv", places), **options)
        for places in (apart, [apart[0]] * 10)
    )
    least = min(source["p_value"] for source in many["sources"])
    assert many["post_trial_p_value"] == pytest.approx(1 - (1 - least) ** 10, rel=0.2)
    assert same["post_trial_p_value"] == same["sources"][0]["p_value"]


def test_a_bright_source_in_a_long_catalogue_is_not_lost_in_its_trials(sky, tmp_path):
    places = listed(tmp_path / "places.csv", [(ra, -30) for ra in range(10, 360, 3)])
    data = [sky.background(2000), sky.source((10, -30), 20)]
    assert point_source(data, catalogue=places, scrambles=199)["post_trial_p_value"] == 0.005


def test_a_scan_finds_a_source_on_the_seam_and_nothing_without_one(sky):
    background = sky.background(1500)
    found = point_source([background, sky.source((0.0, 10.0), 12)], scan=True, scrambles=490)
    best = found["sources"][0]
    assert abs((best["ra_deg"] + 180) % 360 - 180) < 0.4 and abs(best["dec_deg"] - 10) < 0.4
    assert found["post_trial_p_value"] == 0.02
    assert point_source(background, scan=True, scrambles=490)["post_trial_p_value"] > 0.04


def test_the_result_does_not_depend_on_the_cores(sky):
    data = sky.background(500)
    one, two = (first(data, at=(5, -5), scrambles=300, jobs=jobs)["p_value"] for jobs in (1, 2))
    assert one == two


def test_a_pause_is_no_live_time(sky):
    dates_s = sky.dates(4000)
    dates_s = dates_s[(dates_s - dates_s.min()) % (10 * 86400) < 5 * 86400]
    data, options = (
        sky.results(sky.from_below(len(dates_s)), dates_s),
        {"at": (0, -60), "scrambles": 10},
    )
    assert point_source(data, **options)["livetime_s"] == pytest.approx(15 * 86400, rel=0.01)
    with pytest.raises(InputError, match="outside the live time"):
        point_source(data, start="2026-01-07", end="2026-01-09", **options)
    later = point_source(data, where=f"utc_s > {NOON_S + 7 * 86400}", **options)
    assert later["livetime_s"] == pytest.approx(10 * 86400, rel=0.01)


def test_the_muons_rate_is_not_taken_for_the_neutrinos(sky):
    """As when one whole run is given among files that hold only neutrinos."""
    neutrinos, muons = (
        sky.background(3000),
        sky.results(-sky.from_below(9000), sky.dates(9000, 0.5)),
    )
    ring = [(ra, -20) for ra in range(0, 360, 30)]
    options = {"start": "2026-01-10", "scrambles": 99}
    alone, together = (
        [first(data, at=place, **options)["p_value"] for place in ring]
        for data in (neutrinos, [neutrinos, muons])
    )
    assert together == pytest.approx(alone, abs=0.1)


def test_a_stray_event_in_a_pause_leaves_a_search_but_no_window(sky):
    dates_s = np.concatenate(
        [sky.dates(500, 5), [NOON_S + 15 * 86400], sky.dates(500, 5) + 25 * 86400]
    )
    data, options = sky.results(sky.from_below(1001), dates_s), {"at": (0, -60), "scrambles": 99}
    found = point_source(data, **options)
    assert found["livetime_s"] is None and found["post_trial_p_value"] > 0.02
    with pytest.raises(InputError, match="live time is not known"):
        point_source(data, end=NOON, **options)
    assert point_source(data, end=NOON, where="event_id != 500", **options)["livetime_s"] > 0


def test_a_place_out_of_view_has_no_p_value(sky):
    data = sky.background(500, days=1)
    for options in [{"at": (10, 80)}, {"at": at_noon([60], [0])[0], **WINDOW}]:
        found = point_source(data, **options)
        assert found["post_trial_p_value"] is None and found["sources"][0]["p_value"] is None
        assert found["sources"][0]["status"] == "no exposure"


def test_what_cannot_be_tested_is_refused(sky):
    data = sky.background(200)
    undated = replace(data, events=data.events | {"utc_s": np.zeros(200, int)})
    for results, options, message in [
        (undated, {}, "have no date"),
        (replace(data, metadata={}), {}, "site is not known"),
        (data[:20], {}, "too few"),
        ([data, data], {}, "twice"),
        (data, {"start": "2030-01-01"}, "outside the live time"),
        (data, {"start": NOON, "end": NOON}, "not after its start"),
        (data, {"start": "1/2/2026"}, "not a date"),
        (data, {"where": "dec < 0"}, "bend the background"),
        (data, {"scan": True}, "where to look"),
        (data, {"at": (10, -100)}, "not a place"),
        (data, {"expected": data}, "no weights"),
    ]:
        with pytest.raises(InputError, match=message):
            point_source(results, **{"at": (0, 0)} | options)


def test_a_limit_without_events_is_that_of_2_3(simulated_neutrinos):
    """In a short window, from the rate that the source's own simulation gives."""
    place, window = (0.0, -90.0), {"start": "2026-03-01T00:00", "end": "2026-03-01T01:00"}
    source = {"ra_deg": 0, "dec_deg": -90, "energy_max_gev": 1e6}
    own = nemo_reco.reconstruct(nemo_reco.simulate(400, seed=22, settings={"source": source}))
    passes = (own.neutrinos["neutrino_score"] > 0.5) | own.tracks["gsf"]["neutrino_candidate"]
    rate_hz = nemo_reco.event_rates(own, lambda gev, _: 1e4 / gev**2, selection=passes).sum()
    options = {"at": place, "expected": simulated_neutrinos, "scrambles": 10}
    limit = first(simulated_neutrinos, **options, **window)["flux_limit"]
    assert limit * rate_hz * 3600 == pytest.approx(2.3, rel=0.25)

    n_source, found = passes[:40].sum(), first([simulated_neutrinos, own[:40]], **options)
    assert found["n_signal"] == pytest.approx(n_source, rel=0.1)
    neyman = stats.chi2.ppf(0.9, 2 * n_source + 2) / 2
    assert found["flux_limit"] * rate_hz * YEAR_S == pytest.approx(neyman, rel=0.25)


def test_a_cut_is_on_the_neutrinos_and_all_events_need_the_whole_sky(simulated_neutrinos):
    options = {"at": (0, -50), "scrambles": 10}
    found = first(simulated_neutrinos, where="is_track and energy > 1e4", **options)
    assert min(event["energy_gev"] for event in found["events"]) > 1e4
    with pytest.raises(InputError, match=r"from every direction\."):
        point_source(simulated_neutrinos, all_events=True, expected=simulated_neutrinos, **options)


def test_results_without_the_table_of_neutrinos_are_taken(simulated_neutrinos):
    earlier = replace(simulated_neutrinos, neutrinos=no_neutrinos())
    found = point_source(earlier, at=(0, -50), expected=simulated_neutrinos, scrambles=10)
    assert found["n_events"] == earlier.tracks["gsf"]["neutrino_candidate"].sum()
    assert found["sources"][0]["flux_limit"] > 0


def test_events_without_a_score_are_not_lost_among_others(simulated_neutrinos, tmp_path):
    table = simulated_neutrinos.neutrinos
    table = np.concatenate([no_neutrinos(table["event_id"][:600]), table[600:]])
    mixed = replace(simulated_neutrinos, neutrinos=table)
    nemo_reco.write_results(mixed, tmp_path / "mixed.h5")
    for results in (mixed, tmp_path / "mixed.h5"):
        found = point_source(results, at=(0, -50), scrambles=10)
        assert found["n_events"] == mixed.tracks["gsf"]["neutrino_candidate"].sum()


def test_the_command_writes_its_page_and_keeps_names_as_text(sky, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nemo_reco.write_results(sky.background(500), "data.h5")
    nemo_reco.write_results(sky.source((83.63, 22.01), 8), "source.h5")
    Path("list.csv").write_text("name,ra,dec\nPolaris,37.9,89.3\n<b>$Crab{0},5h34m31s,+22:00:52\n")
    command = "point-source", "data.h5", "source.h5", "-o", "out", "--scrambles", 99
    done = invoke(*command, "--catalogue", "list.csv")
    assert "p ≤ 0.01" in done.stdout and "Polaris: no exposure" in done.stdout
    page, summary = (
        Path("out/index.html").read_text(),
        json.loads(Path("out/summary.json").read_text()),
    )
    assert "&lt;b&gt;$Crab{0}" in page and "<b>$Crab" not in page and "source.h5" in page
    assert [source["p_value"] for source in summary["sources"]] == [None, 0.01]
    assert summary["sources"][1]["flux_limit"] is None
    assert invoke(*command, "--scan").exit_code == 2
    assert "hot spot 1 at 83." in invoke(*command, "--scan", "--overwrite").stdout
    assert invoke(*command, "--at", "-10,5", "--overwrite").exit_code == 2
