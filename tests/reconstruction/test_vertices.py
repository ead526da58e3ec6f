"""Starting tracks, showers and the posterior, on our own neutrinos."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import angles_deg, invoke, shuffled
from known_files import ARCA_115, locate

import nemo_reco
from nemo_reco._support.arrays import vectors
from nemo_reco.calibration.true_tracks import visible_energy_gev
from nemo_reco.reconstruction.columns.selections import largest_error
from nemo_reco.tables.events import offsets_of
from nemo_reco.telescope.coordinates import angle_between
from nemo_reco.telescope.volume import Prism

CONTAINED = {"kind": "neutrinos", "contained": True, "margin_m": 0, "energy_max_gev": 1e6}
SHOWERS = {"showers": True}


def inside(count, **source):
    events = nemo_reco.simulate(count, seed=31, settings={"source": CONTAINED | source})
    return events[Prism.around(events.detector.position).holds(vectors(events.truth, "vertex"))]


def from_vertex_m(fits, name, truth):
    return np.linalg.norm(vectors(fits, name) - vectors(truth, "vertex"), axis=1)


@pytest.fixture(scope="module")
def starting():
    return inside(450, energy_min_gev=1e3)


@pytest.fixture(scope="module")
def electrons():
    return inside(130, flavour="nue", energy_min_gev=1e4)


@pytest.fixture(scope="module")
def as_tracks(starting):
    return nemo_reco.reconstruct(starting, "gsf,likelihood,prefit")


@pytest.fixture(scope="module")
def as_showers(electrons):
    return nemo_reco.reconstruct(electrons, "gsf,likelihood", settings=SHOWERS)


@pytest.mark.parametrize("method", ["gsf", "likelihood"])
def test_a_starting_muon_is_found_with_its_vertex(as_tracks, method):
    tracks, truth = as_tracks.tracks[method], as_tracks.truth
    angles, without_vertex = (angles_deg(t, truth) for t in (tracks, as_tracks.tracks["prefit"]))
    assert np.median(angles) < np.median(without_vertex) / 1.5
    assert np.nanmedian(from_vertex_m(tracks, "start", truth)) < 10
    assert tracks["is_starting"].mean() > 0.77
    assert np.mean(angles < np.degrees(tracks["angular_error"])) == pytest.approx(0.68, abs=0.11)
    assert np.mean(angles < np.degrees(tracks["angular_error_90"])) == pytest.approx(0.9, abs=0.09)
    hadrons_gev = truth["inelasticity"] * truth["neutrino_energy"]
    assert np.nanmedian(tracks["vertex_energy"] / hadrons_gev) == pytest.approx(1, abs=0.2)
    assert abs(np.nanmedian(np.log10(tracks["energy"] / truth["energy"]))) < 0.2


def test_muons_from_outside_do_not_start(muons):
    tracks = nemo_reco.reconstruct(muons).tracks["gsf"]
    assert tracks["is_starting"].mean() < 0.03
    assert np.isnan(tracks["vertex_energy"][~tracks["is_starting"]]).all()
    assert np.mean(tracks["track_score"] > 0.5) > 0.95
    assert tracks["neutrino_candidate"].mean() > 0.7


def test_down_going_muons_are_no_neutrino_candidates():
    events = nemo_reco.simulate(150, seed=32, settings={"source": {"kind": "bundles"}})
    assert not nemo_reco.reconstruct(events).tracks["gsf"]["neutrino_candidate"].any()


def test_the_energy_of_a_contained_muon_comes_from_its_length():
    dense = nemo_reco.tower_detector(
        towers_x=6, towers_y=6, tower_spacing_m=35, storeys=14, storey_spacing_m=15, bar_length_m=6
    )
    source = CONTAINED | {"energy_min_gev": 25, "energy_max_gev": 40}
    events = nemo_reco.simulate(120, detector=dense, settings={"source": source})
    tracks, truth = nemo_reco.reconstruct(events).tracks["gsf"], events.truth
    end = vectors(truth, "vertex") + 4.0 * truth["energy"][:, None] * vectors(truth, "dir")
    prism = Prism.around(dense.position, -15.0)
    stops = prism.holds(end) & prism.holds(vectors(truth, "vertex")) & (truth["energy"] > 12)
    assert stops.sum() >= 8
    assert np.median(abs(np.log10(tracks["energy"] / truth["energy"])[stops])) < 0.15


@pytest.mark.parametrize("method", ["gsf", "likelihood"])
def test_showers_get_a_place_a_direction_and_an_energy(as_showers, method):
    fits, truth = as_showers.showers[method], as_showers.truth
    angle = angle_between(vectors(fits, "dir"), vectors(truth, "neutrino_dir"))
    miss_m, ratio = from_vertex_m(fits, "pos", truth), fits["energy"] / visible_energy_gev(truth)
    assert np.degrees(np.median(angle)) < 8
    assert np.median(miss_m) < 2
    assert np.median(abs(fits["time"] - truth["vertex_time"])) < 8
    assert np.median(abs(ratio - 1)) < 0.15
    for miss, error in [
        (angle, "angular_error"),
        (miss_m, "position_error"),
    ]:
        assert np.mean(miss < fits[error]) == pytest.approx(0.68, abs=0.15), error
    # The energy's error also allows for PMTs and water that are not quite as stated.
    assert 0.53 < np.mean(abs(np.log10(ratio)) < fits["energy_error"]) < 0.92
    assert fits["selected"].mean() > 0.8
    assert as_showers.tracks[method]["selected"].mean() < 0.04


def test_hypotheses_are_a_mixture_that_begins_with_the_track(as_tracks):
    for method, tracks in as_tracks.tracks.items():
        rows, counts = as_tracks.hypotheses[method], tracks["n_hypotheses"]
        first, fitted = offsets_of(counts)[:-1][counts > 0], tracks[counts > 0]
        np.testing.assert_array_equal(counts > 0, tracks["status"] == 0)
        np.testing.assert_array_equal(rows["event_id"], tracks["event_id"].repeat(counts))
        np.testing.assert_allclose(np.add.reduceat(rows["weight"], first), 1)
        np.testing.assert_allclose(vectors(rows[first], "dir"), vectors(fitted, "dir"))
        stated = as_tracks.covariance[method][counts > 0]
        np.testing.assert_allclose(rows["cov_12"][first], stated[:, 3, 4])
        assert (rows["cov_11"] * rows["cov_22"] > rows["cov_12"] ** 2).all()
        assert counts.max() > 1


def test_neither_truth_nor_order_nor_batches_change_showers(electrons, as_showers):
    events, others = electrons[:10], electrons[10:20]
    wrong = {"jpp": {name: as_showers.showers["gsf"][name][10:20] for name in ("dir_x", "pos_x")}}
    misled = replace(shuffled(events), truth=others.truth, other_showers=wrong)
    found = nemo_reco.reconstruct(misled, "gsf,likelihood", settings=SHOWERS)
    for method in ("gsf", "likelihood"):
        assert found.showers[method].tobytes() == as_showers.showers[method][:10].tobytes()
        assert found.tracks[method].tobytes() == as_showers.tracks[method][:10].tobytes()
    without = nemo_reco.reconstruct(events[3])
    assert without.tracks["gsf"].tobytes() == as_showers.tracks["gsf"][3:4].tobytes()


@pytest.mark.usefixtures("no_figures")
def test_showers_go_through_files_the_report_and_the_display(electrons, as_showers, tmp_path):
    path, results = tmp_path / "nue.h5", tmp_path / "nue.reco.h5"
    nemo_reco.write_events(electrons[:12], path)
    assert "showers/gsf: 12 fitted" in invoke("run", path, "--showers").stdout
    stored = nemo_reco.read_results(results)
    assert stored.showers["gsf"].tobytes() == as_showers.showers["gsf"][:12].tobytes()
    (row,) = nemo_reco.write_report(stored, tmp_path / "report")["showers"]
    assert row["median_position_m"] == pytest.approx(
        np.median(from_vertex_m(stored.showers["gsf"], "pos", stored.truth))
    )
    (steep,) = nemo_reco.write_report(stored, tmp_path / "steep", spectral_index=3)["showers"]
    assert steep["median_position_m"] != row["median_position_m"]
    nemo_reco.draw_event(electrons[0], tmp_path / "event.html", results=stored)
    assert "gsf shower: zenith" in (tmp_path / "event.html").read_text(encoding="utf-8")


def test_jsirenes_showers_and_jpps_fits_of_them():
    events = nemo_reco.read_events(locate("offline/mcv6.gsg_nue*"), locate(ARCA_115))
    results = nemo_reco.reconstruct(events, settings=SHOWERS)
    fits = results.showers["gsf"]
    angle = angle_between(vectors(fits, "dir"), vectors(events.truth, "neutrino_dir"))
    assert np.degrees(np.median(angle)) < 4
    assert np.median(from_vertex_m(fits, "pos", events.truth)) < 2

    km3io = pytest.importorskip("km3io")
    path = locate("offline/mcv5.0.gsg_elec-CC*")
    stored = nemo_reco.read_events(path).other_showers["jpp"]
    best = km3io.tools.best_jshower(km3io.OfflineReader(str(path)).events.tracks)
    np.testing.assert_allclose(stored["dir_z"], np.array(best.dir_z.tolist(), float), atol=1e-6)


@pytest.fixture(scope="module")
def faint_showers():
    """Neutral currents of 10 to 20 GeV in six strings like ORCA's."""
    strings = nemo_reco.string_detector(
        strings=6, string_spacing_m=20, module_spacing_m=9, lowest_module_m=30
    )
    source = {"kind": "neutrinos", "current": "nc", "energy_min_gev": 10, "energy_max_gev": 20}
    settings = {"source": source | {"margin_m": 20}, "trigger": {"min_modules": 3}}
    events = nemo_reco.simulate(200, seed=33, detector=strings, settings=settings)
    return nemo_reco.reconstruct(events, settings=SHOWERS)


def test_a_faint_shower_stays_inside_and_points_as_well_as_a_track(faint_showers):
    fits, truth = faint_showers.showers["gsf"], faint_showers.truth
    assert np.mean(from_vertex_m(fits, "pos", truth) < 20) > 0.9
    ours, as_track = (
        np.nanmedian(angle_between(vectors(one, "dir"), vectors(truth, "neutrino_dir")))
        for one in (fits, faint_showers.tracks["gsf"])
    )
    assert ours < 1.2 * as_track


def test_the_path_inside_a_box():
    corners = np.array(np.meshgrid([-10, 10], [-10, 10], [0, 30])).reshape(3, -1).T
    starts = np.array([[-50, 0, 5], [0, 0, 5], [0, 0, 5], [0, 40, 5.0]])
    directions = np.array([[1, 0, 0], [0, 0, 1], [0, 0, 1], [1, 0, 0.0]])
    paths_m = Prism.around(corners).path_m(starts, directions, np.array([500, 500, 7, 500]))
    np.testing.assert_allclose(paths_m, [20, 25, 7, 0], atol=1e-6)


def test_only_small_detectors_get_a_looser_cut():
    assert np.degrees([largest_error(m) for m in (1500, 400, 100)]) == pytest.approx([1, 2, 4])
