"""Rates and effective areas, from our weights and from other generators'."""

import math
from dataclasses import replace

import numpy as np
import pytest
import uproot
from helpers import invoke
from known_files import ARCA_115, ARCA_2013, locate

import nemo_reco
from nemo_reco._support.arrays import vectors

SMALL = nemo_reco.tower_detector(towers_x=3, towers_y=3, storeys=8)
SOURCE = {"kind": "neutrinos", "energy_min_gev": 1e4, "energy_max_gev": 1e6, "margin_m": 100}


def simulated(count, seed=0, **source):
    return nemo_reco.simulate(
        count, seed=seed, detector=SMALL, settings={"source": SOURCE | source}
    )


def falling(energy, cos_zenith):
    return 1e-4 * energy**-2.0


@pytest.fixture(scope="module")
def neutrinos():
    return simulated(400)


def test_rates_and_areas_are_the_documented_sums(neutrinos):
    weight, energy = neutrinos.table["weight"], neutrinos.truth["neutrino_energy"]
    trials = neutrinos.table["n_thrown"].sum()
    rates = nemo_reco.event_rates(neutrinos, falling)
    np.testing.assert_allclose(rates, weight * falling(energy, 0) / trials)
    is_up = neutrinos.truth["neutrino_dir_z"] > 0
    area, _ = nemo_reco.effective_area(neutrinos, [1e3, 3e4, 1e5, 1e6, 1e8], (-1, 0), index=0)
    sums = np.histogram(energy[is_up], [3e4, 1e5, 1e6], weights=weight[is_up])[0]
    np.testing.assert_allclose(
        area, [np.nan, *sums / (trials * np.array([7e4, 9e5]) * 2 * np.pi), np.nan]
    )


def test_every_form_of_a_flux_gives_the_same_rates(neutrinos, tmp_path):
    expected = nemo_reco.event_rates(neutrinos, falling)
    (tmp_path / "a.csv").write_text("energy,flux\n1e3,1e-10\n1e7,1e-18\n")
    (tmp_path / "b.csv").write_text(
        "E [TeV];cos_zenith;Flux [1/(GeV cm2 s sr)]\n"
        + "".join(f"{e};{c};{1e-14 / e**2}\n".replace(".", ",") for e in (1e4, 1) for c in (-1, 1))
    )
    halves = dict.fromkeys((14, -14), np.array([[1e3, 0.5e-10], [1e7, 0.5e-18]]))
    for flux in (tmp_path / "a.csv", str(tmp_path / "b.csv"), halves):
        np.testing.assert_allclose(nemo_reco.event_rates(neutrinos, flux), expected)


def test_jobs_and_overlapping_productions_add_up(neutrinos, tmp_path):
    whole = nemo_reco.event_rates(neutrinos, "atmospheric")
    for name, part in [("a", neutrinos[:30]), ("b", neutrinos[30:50])]:
        nemo_reco.write_events(part, tmp_path / f"{name}.h5")
    assert (
        invoke("run", tmp_path / "a.h5", tmp_path / "b.h5", "-o", tmp_path / "r.h5").exit_code == 0
    )
    jobs = [nemo_reco.read_results(tmp_path / "r.h5"), neutrinos[50:]]
    np.testing.assert_allclose(nemo_reco.event_rates(jobs, "atmospheric"), whole)

    other = simulated(400, 1, energy_min_gev=1e5, energy_max_gev=1e7, index=2, margin_m=250)
    (alone, error), (pooled, smaller), (apart, its_error) = (
        np.ravel(nemo_reco.effective_area(one, [1e5, 1e6]))
        for one in (neutrinos, [neutrinos, other], other)
    )
    assert abs(apart - alone) < 3 * math.hypot(error, its_error) < 0.5 * alone
    assert min(alone, apart) < pooled < max(alone, apart)
    assert smaller < max(error, its_error)
    with pytest.raises(nemo_reco.InputError, match="twice"):
        nemo_reco.event_rates([neutrinos, neutrinos], "prompt")


def test_a_threshold_on_bundles_keeps_the_rate_above_it():
    low, high = (
        nemo_reco.simulate(
            count,
            seed=int(gev),
            detector=SMALL,
            settings={
                "source": {"kind": "atmospheric-muons", "energy_min_gev": gev, "margin_m": 50},
                "trigger": {"min_modules": 0, "snapshot_margin_ns": 0},
            },
        )
        for count, gev in [(1500, 500), (400, 2000)]
    )
    rates = nemo_reco.event_rates(low)
    assert rates.sum() == pytest.approx(len(low) / low.table["livetime_s"].sum())
    above = rates[low.truth["bundle_energy"] > 2000].sum()
    assert nemo_reco.event_rates(high).sum() == pytest.approx(above, rel=0.2)
    assert nemo_reco.event_rates([low, high]).sum() == pytest.approx(rates.sum(), rel=0.1)


def test_wrong_requests_are_named(neutrinos):
    for call, cause in [
        (lambda: nemo_reco.event_rates(neutrinos), "need a flux"),
        (lambda: nemo_reco.event_rates(neutrinos, "atmosferic"), "atmospheric"),
        (lambda: nemo_reco.event_rates(replace(neutrinos, metadata={}), "prompt"), "no weights"),
        (lambda: nemo_reco.effective_area(neutrinos, [1e5, 1e4]), "rising"),
        (lambda: nemo_reco.effective_area(neutrinos, [1e4, 1e5], where=[True]), "400 events"),
    ]:
        with pytest.raises(nemo_reco.InputError, match=cause):
            call()


@pytest.mark.parametrize(
    ("name", "per_second", "generated"),
    [("offline/mcv6.gsg_nue*", 1, 100), ("offline/mcv5.1.genhen*", 1 / 31_556_926, 1e5)],
)
def test_their_weights_and_neutrinos_pass_through_convert(name, per_second, generated, tmp_path):
    assert invoke("convert", locate(name), "-o", tmp_path / "x.h5").exit_code == 0
    events = nemo_reco.read_events(tmp_path / "x.h5")
    with uproot.open(locate(name)) as file:
        w2, energy, x = (
            np.array([row[place] for row in file[f"E/Evt/{branch}"].array(library="np")])
            for branch, place in [("w", 1), ("mc_trks/mc_trks.E", 0), ("mc_trks/mc_trks.pos.x", 0)]
        )
    np.testing.assert_array_equal(events.truth["vertex_x"], x)
    assert set(events.truth["is_cc"]) == {"nue" in name}
    expected = w2 * per_second * falling(energy, 0) / 2 / generated
    np.testing.assert_allclose(nemo_reco.event_rates(events, falling), expected)
    since_vertex = [np.median(events[i].time) - events.truth["vertex_time"][i] for i in range(10)]
    assert np.all(np.abs(since_vertex) < 5000)


def test_genhen_in_text_and_mupage_in_hdf5():
    events = nemo_reco.read_events(locate("evt/example_numuCC.evt"), locate(ARCA_2013))
    first = {name: column[0] for name, column in events.truth.items()}
    assert (first["neutrino_type"], first["neutrino_energy"], first["is_cc"]) == (14, 193.585, True)
    assert first["inelasticity"] == pytest.approx(1 - first["energy"] / 193.585, abs=1e-4)
    np.testing.assert_allclose(vectors(events.truth, "vertex")[0], vectors(events.truth, "pos")[0])
    assert events.table["n_thrown"].sum() == 1e8
    bundles = nemo_reco.read_events(locate("hdf5/mupage_ARCA.h5"), locate(ARCA_115), max_events=20)
    np.testing.assert_allclose(nemo_reco.event_rates(bundles).sum(), 150 / 106_000)
