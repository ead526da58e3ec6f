"""Each event as a neutrino, with the defaults. No learner was trained on these seeds."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from astropy.io import fits as fits_file
from helpers import invoke
from known_files import ARCA_115, jpp_light_showers, locate
from neutrino_accuracy import starts_inside

import nemo_reco
from nemo_reco import InputError
from nemo_reco._support.arrays import vectors
from nemo_reco.analysis.statistics import energy_bias_and_spread
from nemo_reco.calibration import neutrino_learners
from nemo_reco.io.model_file import default_model
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.hypothesis import hypotheses
from nemo_reco.reconstruction.neutrinos.veto import vetoes
from nemo_reco.tables.tracks import Tracks
from nemo_reco.telescope.coordinates import angle_between

NUMU = {"kind": "neutrinos", "index": 2}
SHOWERS = {"kind": "neutrinos", "flavour": "nue", "contained": True, "margin_m": 0}
MUONS = {"kind": "atmospheric-muons"}


def in_arca(count, source, seed=41):
    arca = nemo_reco.read_detector("arca")
    return nemo_reco.simulate(count, seed=seed, detector=arca, settings={"source": source})


@pytest.fixture(scope="module")
def numu_events():
    return in_arca(1500, NUMU)


@pytest.fixture(scope="module")
def numu(numu_events):
    return nemo_reco.reconstruct(numu_events)


@pytest.fixture(scope="module")
def atmospheric_events():
    return in_arca(3000, MUONS)


@pytest.fixture(scope="module")
def atmospheric(atmospheric_events):
    return nemo_reco.reconstruct(atmospheric_events, settings={"showers": True})


@pytest.fixture(scope="module")
def showers():
    events = in_arca(200, SHOWERS | {"energy_min_gev": 1e4, "index": 2})
    return nemo_reco.reconstruct(events[starts_inside(events)], settings={"showers": True})


def passes(results):
    return results.neutrinos["neutrino_score"] > 0.5


def angle_to_neutrino(results):
    return angle_between(vectors(results.neutrinos, "dir"), vectors(results.truth, "neutrino_dir"))


def test_muons_and_noise_do_not_pass_and_hardly_one_is_a_selected_shower(atmospheric):
    assert not passes(atmospheric).any() and not atmospheric.showers["gsf"]["selected"].any()
    assert np.sum(~atmospheric.neutrinos["is_track"]) > 3
    assert not passes(nemo_reco.reconstruct(in_arca(200, {"kind": "noise"}))).any()


def test_more_neutrinos_from_below_pass_than_are_candidates(numu):
    tracks, is_rising = numu.tracks["gsf"], numu.truth["neutrino_dir_z"] > 0
    assert passes(numu)[is_rising].sum() > tracks["neutrino_candidate"][is_rising].sum() > 400
    assert tracks["selected"][tracks["neutrino_candidate"]].all()
    assert (passes(numu) & (numu.truth["neutrino_dir_z"] < -0.2)).sum() > 3  # starting ones


def test_the_errors_are_to_the_neutrino(numu):
    weights = nemo_reco.event_rates(numu, lambda gev, _: gev**-3.0) * passes(numu)
    fits, angle, true_gev = numu.neutrinos, angle_to_neutrino(numu), numu.truth["neutrino_energy"]
    for is_within, share in [
        (angle < fits["angular_error"], 0.68),
        (angle < fits["angular_error_90"], 0.9),
        ((fits["energy_low"] < true_gev) & (true_gev < fits["energy_high"]), 0.68),
    ]:
        assert np.average(is_within, weights=weights) == pytest.approx(share, abs=0.06)
    assert np.average(angle < numu.tracks["gsf"]["angular_error"], weights=weights) < 0.4


def test_contained_showers_pass_from_above_too(showers):
    fits, as_showers = showers.neutrinos, showers.showers["gsf"]
    assert passes(showers).mean() > 0.7 and np.mean(passes(showers)[fits["dir_z"] < -0.2]) > 0.25
    assert fits["is_track"].mean() < 0.03 and as_showers["selected"].mean() > 0.85
    assert np.median(angle_between(vectors(fits, "dir"), vectors(as_showers, "dir"))) < 1e-6
    decades = np.log10(fits["energy"] / showers.truth["neutrino_energy"])
    assert np.quantile(abs(decades), 0.68) < 0.05
    assert np.isnan(fits["inelasticity"][~fits["is_track"]]).all()


@pytest.fixture(scope="module")
def starting():
    events = in_arca(300, SHOWERS | {"flavour": "numu", "energy_min_gev": 3e3, "index": 2})
    return nemo_reco.reconstruct(events[starts_inside(events)])


def bias_and_spread(results):
    bias, spread = energy_bias_and_spread(
        results.neutrinos["energy"], results.truth["neutrino_energy"]
    )
    return bias.value, spread


@pytest.mark.xfail(strict=True, reason="a muon of some TeV that leaves tells little of its energy")
def test_the_aim_for_the_energy_of_starting_tracks(starting):
    assert bias_and_spread(starting)[1] < 0.2


@pytest.mark.xfail(strict=True, reason="60%: fainter showers from above look like muons")
def test_the_aim_for_neutral_currents():
    events = in_arca(250, SHOWERS | {"current": "nc", "energy_min_gev": 1e4, "index": 2})
    assert passes(nemo_reco.reconstruct(events[starts_inside(events)])).mean() > 0.7


def test_a_starting_track_has_the_energy_of_its_muon_and_its_hadrons(starting):
    fits, truth, (bias, spread) = starting.neutrinos, starting.truth, bias_and_spread(starting)
    assert abs(bias) < 0.15 and spread < 0.3
    has_one = np.isfinite(fits["inelasticity"])
    assert has_one.mean() > 0.4
    assert np.corrcoef(fits["inelasticity"][has_one], truth["inelasticity"][has_one])[0, 1] > 0.6


def test_short_tracks_in_a_dense_detector_get_their_energies():
    """Most strings near such a track see only noise, which must not pass for a wrong detector."""
    source = NUMU | {"energy_min_gev": 10, "energy_max_gev": 100, "margin_m": 30}
    orca = nemo_reco.read_detector("orca")
    results = nemo_reco.reconstruct(
        nemo_reco.simulate(300, seed=3, detector=orca, settings={"source": source})
    )
    assert results.metadata["health"]["hits_fit"]
    assert (
        abs(np.nanmedian(np.log10(results.neutrinos["energy"] / results.truth["neutrino_energy"])))
        < 0.1
    )


def test_an_event_without_a_fit_has_a_score_of_zero(muons):
    event = muons[0]
    few = replace(
        event,
        offsets=np.array([0, 3]),
        hit_columns={},
        pmt=event.pmt[:3],
        time=event.time[:3],
        charge=event.charge[:3],
    )
    (row,) = nemo_reco.reconstruct(few).neutrinos
    assert row["neutrino_score"] == 0 and row["status"] == nemo_reco.Status.TOO_FEW_HITS
    assert np.isnan([row[name] for name in ("zenith", "angular_error", "energy_low")]).all()


def test_the_table_does_not_depend_on_what_else_is_asked_for(muons):
    usual = nemo_reco.reconstruct(muons[:60]).neutrinos
    other = nemo_reco.reconstruct(muons[:60], "ekf", settings={"showers": True}).neutrinos
    assert usual.tobytes() == other.tobytes()
    bare = nemo_reco.reconstruct(muons[:60], settings={"energy": False}).neutrinos
    np.testing.assert_array_equal(bare["neutrino_score"], usual["neutrino_score"])
    assert np.isnan(bare["energy"]).all() and np.isfinite(usual["energy"]).mean() > 0.9


def test_the_veto_sees_the_muon_before_a_supposed_vertex(muons):
    """The same place and time, taken as a shower: going the muon's way, and the opposite one."""
    events = muons[muons.truth["energy"] > 1e4]
    chain = Reconstructor(
        events.detector, default_model("pmt10"), nemo_reco.ReconstructionSettings()
    )
    batch, rows = chain.prepare(events), np.arange(len(events))
    true = chain.frame.inward(batch, rows, Tracks.of(events.truth))
    leaving = true.advanced(chain.frame.volume.crossing(true.position, true.direction)[1])
    along, against = (
        vetoes(batch, hypotheses(rows, leaving._replace(direction=way * true.direction), 0.0, 10.0))
        for way in (1, -1)
    )
    assert np.median(along["incoming"]) > 50 > 5 * np.median(against["incoming"])
    as_muon = vetoes(batch, hypotheses(rows, true, 1000.0))
    assert np.median(as_muon["early"]) < 1 < np.median(along["early"]) / 10


def test_an_unfamiliar_telescope_gets_a_higher_threshold():
    def threshold(**layout):
        detector = nemo_reco.string_detector(**{"strings": 115, "string_spacing_m": 95} | layout)
        chain = Reconstructor(detector, default_model("km3net"), nemo_reco.ReconstructionSettings())
        return chain.traits.threshold(chain.model.learners)

    assert threshold(string_spacing_m=85) == threshold() < threshold(string_spacing_m=200) - 1
    assert threshold(modules=6, module_spacing_m=100) > threshold() + 1


def test_outside_muons_do_not_pass_and_outside_neutrinos_do(outside_data):
    folder = outside_data / "orca-muons"
    for files in [
        (locate("hdf5/mupage_ARCA.h5"), locate(ARCA_115)),
        (next(folder.glob("*.root")), next(folder.glob("*.detx"))),
    ]:
        assert not passes(nemo_reco.reconstruct(nemo_reco.read_events(*files))).any()
    muons = nemo_reco.reconstruct(nemo_reco.read_events(outside_data / "jpp-light/muons.h5"))
    assert passes(muons)[muons.truth["dir_z"] > 0].mean() > 0.9
    assert passes(nemo_reco.reconstruct(jpp_light_showers())).mean() > 0.7


def test_the_file_the_export_and_the_response_have_the_table(numu, tmp_path):
    nemo_reco.write_results(numu, path := tmp_path / "numu.reco.h5")
    with h5py.File(path) as file:
        assert json.loads(file["neutrinos"].attrs["units"])["energy_high"] == "GeV"
    assert nemo_reco.read_results(path).neutrinos.tobytes() == numu.neutrinos.tobytes()
    assert f"{passes(numu).sum()} with a score" in invoke("info", path).stdout
    assert (
        invoke("export", path, "--neutrinos", "--selected", "-o", tmp_path / "a.fits").exit_code
        == 0
    )
    exported = fits_file.getdata(tmp_path / "a.fits")
    np.testing.assert_array_equal(exported["energy"], numu[passes(numu)].neutrinos["energy"])
    assert invoke("irf", path, "--neutrinos", "-o", tmp_path / "irf.fits").exit_code == 0
    assert fits_file.getheader(tmp_path / "irf.fits", 1)["SELECT"] == "neutrinos"


def test_results_without_the_table_are_refused_only_where_it_is_asked_for(numu, tmp_path):
    old = replace(numu, neutrinos=numu.neutrinos[:0])
    nemo_reco.write_results(old, path := tmp_path / "old.h5")
    assert not len(nemo_reco.read_results(path)[:5].neutrinos)
    for ask in [
        lambda: nemo_reco.export_table(path, tmp_path / "a.csv", selection="neutrinos"),
        lambda: nemo_reco.write_irf(old, tmp_path / "a.fits", selection="neutrinos"),
        lambda: nemo_reco.write_alerts(path, tmp_path / "alerts", neutrinos=True),
        lambda: nemo_reco.write_report(old, tmp_path / "report", neutrinos=True),
    ]:
        with pytest.raises(InputError, match="no table of neutrinos"):
            ask()


def test_the_report_sets_the_efficiency_against_the_background(numu, atmospheric, tmp_path):
    tables = nemo_reco.write_report([numu, atmospheric], tmp_path, neutrinos=True)
    at_half = {row["method"]: row for row in tables["score_curves"] if row["cut"] == 0.5}
    wanted_hz = nemo_reco.event_rates(numu, "atmospheric", selection=passes(numu)).sum()
    assert at_half["atmospheric"]["per_year"] == pytest.approx(wanted_hz * 3.15576e7)
    bound = 2.303 * 3.15576e7 / atmospheric.events["livetime_s"].sum()
    assert at_half["atmospheric muons"]["bound_per_year"] == pytest.approx(bound, rel=1e-3)
    classes = {row["true_class"]: row for row in tables["confusion"]}
    assert classes["atmospheric muons"]["share_passing_as_track"] == 0
    assert classes["neutrinos with a muon, from below"]["share_passing_as_track"] > 0.5
    assert tables["sensitivity"][0]["n_events"] == np.sum(
        passes(numu) & numu.neutrinos["is_track"] & (numu.neutrinos["dir_z"] > 0)
    )
    assert all(
        (tmp_path / f"{name}.png").exists() for name in ("score_curves", "neutrino_response")
    )


def test_a_shower_gets_an_alert_as_wide_as_its_error(showers, numu, tmp_path):
    row = showers.neutrinos[passes(showers) & ~showers.neutrinos["is_track"]][0]
    options = {"event": int(row["event_id"]), "neutrinos": True, "expected": numu}
    (path,) = nemo_reco.write_alerts(showers, tmp_path, **options)
    notice = json.loads(path.read_text())
    assert (notice["alert_topology"], notice["direction_of"]) == ("Shower", "neutrino")
    assert notice["neutrino_energy_high_gev"] == row["energy_high"] and "far" not in notice
    assert notice["ra_dec_error"] == pytest.approx(np.degrees(row["angular_error_90"]), rel=0.1)
    assert notice["dec"] == pytest.approx(np.degrees(row["dec"]), abs=0.01)


def test_calibrate_mends_a_score_that_lets_muons_pass(
    numu_events, atmospheric_events, tmp_path, monkeypatch
):
    monkeypatch.setattr(neutrino_learners, "FEWEST_MUONS", 2000)
    monkeypatch.setattr(neutrino_learners, "FEWEST_NEUTRINOS", 1000)
    shipped = default_model("km3net")
    lax = shipped.learners._replace(thresholds=shipped.learners.thresholds - 15)
    base, others = replace(shipped, learners=lax), in_arca(1000, MUONS, seed=42)
    assert passes(nemo_reco.reconstruct(others, model=base)).sum() > 10
    model = nemo_reco.calibrate(
        [numu_events, atmospheric_events], base=base, methods="gsf", max_events=300
    )
    nemo_reco.write_model(model, tmp_path / "model.json")
    model = nemo_reco.read_model(tmp_path / "model.json")
    assert len(model.learners.thresholds) == 1 and model.provenance["n_events"] <= 300
    assert not passes(nemo_reco.reconstruct(others, model=model)).any()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda entry: entry["neutrino_score"][0].pop(),
        lambda entry: entry["neutrino_angle"][1][0].append([0.0] * 44),
        lambda entry: entry["thresholds"].pop(),
        lambda entry: entry["track_score"].clear(),
    ],
)
def test_damaged_learners_are_refused(spoil, tmp_path):
    nemo_reco.write_model(default_model("pmt10"), path := tmp_path / "model.json")
    content = json.loads(path.read_text())
    spoil(content["learners"])
    path.write_text(json.dumps(content))
    with pytest.raises(InputError, match=r"do not fit together|is missing"):
        nemo_reco.read_model(path)
