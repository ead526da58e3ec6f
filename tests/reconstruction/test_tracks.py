"""The whole chain, on simulated, ideal and awkward events."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from helpers import angles_deg, assert_same_results, direct_hits, events_of, hits_of, shuffled
from hypothesis import given, settings
from hypothesis import strategies as st

import nemo_reco
from nemo_reco import Status
from nemo_reco._support.arrays import vector_columns, vectors
from nemo_reco.calibration.true_tracks import true_muons
from nemo_reco.io.model_file import default_model
from nemo_reco.kernels.vectors import even_directions
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.fit.linear import linearise
from nemo_reco.reconstruction.fit.problem import pose_problem
from nemo_reco.reconstruction.measurements.table import mixture
from nemo_reco.response.network import N_GAUSSIANS
from nemo_reco.response.tables import LINE, Pdf
from nemo_reco.tables.tracks import Tracks, track_offsets
from nemo_reco.telescope.cherenkov import Medium

METHODS = [
    "prefit",
    "ekf",
    "kfs",
    "gsf-paper",
    "gsf",
    "likelihood",
    "robust",
    "trimmed",
    "broken-line",
]


@pytest.fixture(scope="module")
def results(muons):
    return nemo_reco.reconstruct(muons, "all")


def median_deg(results, method, where=slice(None)):
    return np.median(angles_deg(results.tracks[method], results.truth)[where])


def assert_sound(results):
    for method, tracks in results.tracks.items():
        is_fitted = tracks["status"] == Status.FITTED
        values = np.column_stack([*Tracks.of(tracks), tracks["angular_error"], tracks["quality"]])
        assert np.isfinite(values[is_fitted]).all()
        assert np.isnan(values[~is_fitted]).all()
        assert not tracks["selected"][~is_fitted].any()
        np.linalg.cholesky(results.covariance[method][is_fitted])


def test_resolutions(results):
    assert list(results.tracks) == METHODS
    assert_sound(results)
    high = results.truth["energy"] > 1e4
    medians = {method: median_deg(results, method, high) for method in METHODS}
    assert max(medians["gsf"], medians["likelihood"]) < 0.09
    assert medians["gsf-paper"] < 0.15
    assert max(medians["robust"], medians["trimmed"], medians["broken-line"]) < 0.2
    assert medians["gsf"] < min(
        medians["ekf"], medians["kfs"], medians["gsf-paper"], medians["prefit"]
    )


def test_errors_can_be_believed(results):
    tracks = results.tracks["gsf"]
    angles = angles_deg(tracks, results.truth)
    assert np.mean(angles < np.degrees(tracks["angular_error"])) == pytest.approx(0.68, abs=0.09)
    sigma = np.sqrt(np.diagonal(results.covariance["gsf"], axis1=1, axis2=2))
    pulls = track_offsets(Tracks.of(tracks), Tracks.of(results.truth)) / sigma
    np.testing.assert_allclose(np.nanquantile(abs(pulls), 0.68, axis=0), 1, atol=0.25)
    assert tracks["selected"][angles < 1].mean() > 0.85
    assert np.mean(angles[tracks["selected"]] < 1) > 0.95


def test_energy_and_noise_rate(results):
    tracks, high = results.tracks["gsf"], results.truth["energy"] > 1e4
    low, median, top = np.quantile(
        np.log10(tracks["energy"] / results.truth["energy"])[high], [0.16, 0.5, 0.84]
    )
    assert abs(median) < 0.1
    assert (top - low) / 2 < 0.28
    assert np.median(tracks["noise_rate"]) == pytest.approx(40e3, rel=0.05)


def test_loss_profile_shows_a_dominant_shower():
    muons = nemo_reco.simulate(600, seed=11)
    found = nemo_reco.reconstruct(muons, settings={"loss_profile": True})
    assert len(found.loss_profile["loss"]) == found.events["n_profile"].sum()
    misses = []
    for row in np.flatnonzero(found.events["n_profile"] >= 10):
        event, track = muons[int(row)], found.tracks["gsf"][row : row + 1]
        own = {
            name: column[found.loss_profile["event_id"] == row]
            for name, column in found.loss_profile.items()
        }
        ahead = (vectors(track, "pos") - vectors(event.truth, "pos"))[0] @ vectors(
            event.truth, "dir"
        )[0]
        place = event.losses["distance"] - ahead
        is_seen = (place > own["distance"][0]) & (place < own["distance"][-1])
        showers = event.losses["energy"][is_seen]
        if showers.max() > 0.5 * showers.sum():
            misses.append(place[is_seen][showers.argmax()] - own["distance"][own["loss"].argmax()])
    assert len(misses) >= 10
    assert np.median(np.abs(misses)) < 100  # a segment is 70 m long, and these tracks over 700 m


def test_faint_muons_are_found_and_their_scattering_followed():
    events = nemo_reco.simulate(
        60, seed=12, settings={"source": {"energy_max_gev": 1e3, "margin_m": 100}}
    )
    straight = nemo_reco.reconstruct(events)
    followed = nemo_reco.reconstruct(events, settings={"gsf": {"follow_scattering": True}})
    assert np.mean(angles_deg(straight.tracks["gsf"], events.truth) < 1) > 0.75
    assert_sound(followed)
    assert 0 < np.median(angles_deg(followed.tracks["gsf"], straight.tracks["gsf"])) < 0.2
    assert median_deg(followed, "gsf") < 1.25 * median_deg(straight, "gsf")


def test_noiseless_tracks_are_recovered_in_every_direction(nemo):
    directions = np.concatenate([np.eye(3), -np.eye(3), even_directions(30)])
    position = np.array([31.0, 47.0, 12.0])
    events = events_of(
        nemo, [direct_hits(nemo, position, direction, 130) for direction in directions]
    )
    truth = {
        **vector_columns("dir", directions),
        **vector_columns("pos", position + 0 * directions),
    }
    found = nemo_reco.reconstruct(events, "gsf,likelihood,ekf,gsf-paper")
    for method, tracks in found.tracks.items():
        angles = angles_deg(tracks, truth)
        assert np.median(angles) < 0.04 and angles.max() < 0.5, method


def at_the_peaks(events, true):
    """Water delays light. So move each module's hits to the likeliest time for the true track."""
    settings, grid_ns = nemo_reco.ReconstructionSettings(), np.arange(-10, 40, 0.01)[:, None, None]
    chain = Reconstructor(events.detector, default_model("pmt10"), settings)
    detector, event = chain.index.tables, np.arange(len(events)).repeat(events.n_hits)
    module = np.searchsorted(detector.first_slots, chain.index.slot_of_pmt[events.pmt], "right") - 1
    for _ in range(3):  # since the mixtures depend on the brightness, and that on the times
        batch = chain.prepare(events)
        problem = pose_problem(batch, true_muons(true.columns(), batch, chain.frame), settings)
        hits, own = linearise(problem), problem.measurements[:, problem.rows()[1]]
        weight, mean, variance = (
            own[mixture(LINE, k) :][:N_GAUSSIANS] for k in (Pdf.WEIGHT, Pdf.MEAN, Pdf.VARIANCE)
        )
        density = weight / np.sqrt(variance) * np.exp(-0.5 * (grid_ns - mean) ** 2 / variance)
        shift_ns = np.zeros((len(events), len(detector.first_slots)))
        shift_ns[hits.fit, hits.module] = grid_ns.flat[density.sum(1).argmax(0)] - hits.residual_ns
        events = replace(events, time=events.time + shift_ns[event, module])
    return events


@pytest.fixture(scope="module")
def noiseless(nemo):
    directions, position = even_directions(20), np.array([31.0, 47.0, 12.0])
    events = events_of(nemo, [direct_hits(nemo, position, along, 90) for along in directions])
    return events, Tracks(position + 0 * directions, directions, np.zeros(len(events)))


def assert_within(results, true, most_deg, most_m, most_ns):
    for method, tracks in results.tracks.items():
        assert angles_deg(tracks, true.columns()).max() < most_deg, method
        misses = abs(track_offsets(Tracks.of(tracks), true)).max(axis=0)
        assert np.all(misses[:3] < [most_m, most_m, most_ns]), method


def test_a_model_without_delays_gives_the_exact_track(noiseless):
    (events, true), shipped = noiseless, default_model("pmt10")
    prompt = {
        name: getattr(shipped, name)._replace(mean_ns=0 * getattr(shipped, name).mean_ns)
        for name in ("mixtures", "overall")
    }
    no_shower = shipped.vertex._replace(log_light=shipped.vertex.log_light - 30)
    model = replace(shipped, **prompt, vertex=no_shower, network=None)
    results = nemo_reco.reconstruct(events, "gsf,likelihood", model=model)
    assert_within(results, true, 0.0005, 0.005, 0.02)


NOT_EXACT = pytest.mark.xfail(
    strict=True,
    reason="a muon from above is taken for a bundle, and the peaks move with the fitted brightness",
)


@pytest.mark.parametrize(
    ("resolve_bundles", "most_deg", "most_m", "most_ns"),
    [
        (False, 0.012, 0.1, 0.6),
        (True, 0.035, 0.1, 0.6),
        pytest.param(True, 0.002, 0.05, 0.2, marks=NOT_EXACT),
    ],
)
def test_hits_at_the_models_peaks_give_the_track(
    noiseless, resolve_bundles, most_deg, most_m, most_ns
):
    """With the shipped model's network and showers. Such hits are of no water that a run knows."""
    (events, true), chosen = noiseless, {"resolve_bundles": resolve_bundles, "self_check": False}
    results = nemo_reco.reconstruct(at_the_peaks(events, true), "gsf,likelihood", settings=chosen)
    assert_within(results, true, most_deg, most_m, most_ns)
    assert np.median(angles_deg(results.tracks["gsf"], true.columns())) < 0.005


def test_neither_truth_nor_stored_tracks_are_seen(muons, results):
    """By any method, in any column: without them, and with wrong ones."""
    events, others = muons[:40], muons[40:80]
    blind = replace(events, truth={}, losses={}, hit_columns={}, metadata={"is_simulated": True})
    untrue = {"miscalibration": {"string_ns": 9}, "conditions": {"bend_m": 9, "efficiency": 0.5}}
    misled = replace(
        events,
        truth=others.truth,
        losses=others.losses,
        metadata=nemo_reco.simulate(1, settings=untrue).metadata,
        table=others.table | {k: events.table[k] for k in ("event_id", "utc_s", "utc_ns")},
        hit_columns={name: ~column for name, column in events.hit_columns.items()},
        other_tracks={"jpp": others.truth},
    )
    # The simulator's record would give the sizes of the calibration errors.
    perfect = dict.fromkeys(["string_ns", "module_ns", "lean_m"], 0)
    for variant in (blind, misled):
        found = nemo_reco.reconstruct(variant, "all", settings={"calibration_error": perfect})
        for method in METHODS:
            assert found.tracks[method].tobytes() == results.tracks[method][:40].tobytes(), method
            np.testing.assert_array_equal(found.covariance[method], results.covariance[method][:40])


def test_order_of_hits_batches_and_jobs_change_nothing(muons):
    events = muons[:45]
    whole = nemo_reco.reconstruct(events, "all", jobs=1)
    assert_same_results(whole, nemo_reco.reconstruct(shuffled(events), "all", jobs=3))
    for row in (3, 44):
        alone = nemo_reco.reconstruct(events[row], "all")
        for method in METHODS:
            assert alone.tracks[method].tobytes() == whole.tracks[method][row : row + 1].tobytes()


@settings(max_examples=8)
@given(st.floats(-1e11, 1e11), st.tuples(*[st.floats(-5e3, 5e3)] * 3))
def test_shifts_of_time_and_place_move_the_track_along(muons, results, delay, shift):
    events, before = muons[:12], results.tracks["gsf"][:12]
    detector = replace(events.detector, position=events.detector.position + shift)
    after = nemo_reco.reconstruct(
        replace(events, detector=detector, time=events.time + delay)
    ).tracks["gsf"]
    change = track_offsets(Tracks.of(after).shifted(-np.array(shift), -delay), Tracks.of(before))
    sigma = np.sqrt(np.diagonal(results.covariance["gsf"][:12], axis1=1, axis2=2))
    assert abs(change / sigma).max() < 0.05


def test_awkward_events_keep_their_rows(nemo, muons, results):
    row = int(np.nanargmin(results.tracks["gsf"]["angular_error"]))
    pmt, time, charge = hits_of(muons[row])
    on_string = direct_hits(nemo, np.array([25.0, 5, 0]), np.array([0, 0.2, 0.96**0.5]), 60)
    is_central = nemo.string_id[on_string[0]] == 40
    cases = {
        "none": (pmt[:0], time[:0], charge[:0]),
        "three": (pmt[:3], time[:3], charge[:3]),
        "one PMT": (np.full(50, 7), np.arange(50) * 300.0, np.ones(50)),
        "one instant": (pmt[:200], np.zeros(200), charge[:200]),
        "one string": tuple(column[is_central] for column in on_string),
        "clean": (pmt, time, charge),
        "duplicates": tuple(np.tile(column, 2) for column in (pmt, time, charge)),
        "huge hit": (np.append(pmt, 0), np.append(time, time.mean()), np.append(charge, 1e30)),
        "stray time": (np.append(pmt, 0), np.append(time, 1e300), np.append(charge, 1)),
        "no charge": (pmt, time, 0 * charge),
    }
    events = events_of(nemo, list(cases.values()))
    found = nemo_reco.reconstruct(events, "all")
    assert_sound(found)
    for method, tracks in found.tracks.items():
        np.testing.assert_array_equal(tracks["event_id"], events.event_id)
        case = {name: tracks[index : index + 1] for index, name in enumerate(cases)}
        assert case["none"]["status"] == case["three"]["status"] == Status.TOO_FEW_HITS
        assert not any(case[name]["selected"] for name in ("one PMT", "one instant", "one string"))
        assert angles_deg(case["duplicates"], case["clean"]) == 0
        for name in ("huge hit", "stray time", "no charge"):
            assert angles_deg(case[name], case["clean"]) < 0.2, (method, name)


def test_no_events_and_no_working_pmts(muons):
    assert len(nemo_reco.reconstruct(muons[:0], "all", settings={"loss_profile": True})) == 0
    detector = replace(muons.detector, enabled=np.zeros(len(muons.detector), bool))
    found = nemo_reco.reconstruct(replace(muons[:2], detector=detector), "all")
    assert (found.tracks["gsf"]["status"] == Status.TOO_FEW_HITS).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"gsf": {"components": 1, "branching_hits": 0}, "gsf_paper": {"components": 1}},
        {
            "gsf": {"components": 16, "branching_hits": 1000},
            "gsf_paper": {"reduction": "resampling"},
        },
        {
            "gsf_paper": {"components": 5, "reduction": "kullback-leibler"},
            "likelihood": {"density": "smooth"},
        },
        {
            "kalman": {"gate_sigma": 0.5},
            "max_hits": 12,
            "search": {"anchors": 1, "directions": 1, "fits": 1},
        },
    ],
)
def test_extreme_settings_leave_sound_tracks(muons, changes):
    found = nemo_reco.reconstruct(muons[:30], "gsf,gsf-paper,ekf,likelihood", settings=changes)
    assert_sound(found)
    for method, tracks in found.tracks.items():
        assert (tracks["status"] == Status.FITTED).mean() > 0.9
        assert median_deg(found, method) < 1


def test_sensors_without_orientation(muons):
    detector = replace(muons.detector, direction=0 * muons.detector.direction)
    assert median_deg(nemo_reco.reconstruct(replace(muons[:60], detector=detector)), "gsf") < 0.2


def test_pure_noise_is_not_selected():
    noise = nemo_reco.simulate(
        100, settings={"source": {"kind": "noise"}, "trigger": {"min_modules": 2}}
    )
    assert not nemo_reco.reconstruct(noise).tracks["gsf"]["selected"].any()


def test_bad_settings_name_their_cure(muons):
    with pytest.raises(nemo_reco.InputError, match="Did you mean 'likelihood'"):
        nemo_reco.reconstruct(muons, "likelyhood")
    with pytest.raises(nemo_reco.InputError, match="from 1 to 1000"):
        nemo_reco.reconstruct(muons, settings={"gsf_paper": {"components": 0}})


def test_single_events_given_as_positions_alone(muons):
    """No dark PMTs and no orientations are known, and one hit is nowhere near the rest."""
    angles = []
    for row in range(30):
        event = muons[row]
        position = event.hit_position
        position[0] = 1e12
        alone = nemo_reco.events_from_arrays(1, event.time, position=position, charge=event.charge)
        tracks = nemo_reco.reconstruct(alone).tracks["gsf"]
        angles.append(angles_deg(tracks, event.truth))
        assert np.isnan(tracks["energy"]).all()
    assert np.median(angles) < 0.2


def test_the_search_and_the_fit_obey_the_medium(nemo):
    """Light that is a third slower than in sea water, on too few hits for the linear prefit."""
    medium, position = {"phase_index": 1.8, "group_index": 1.85}, np.array([31.0, 47.0, 12.0])
    directions = even_directions(20)
    events = events_of(
        nemo, [direct_hits(nemo, position, u, 60, Medium(**medium)) for u in directions]
    )
    truth = vector_columns("dir", directions)
    right, wrong = (
        angles_deg(nemo_reco.reconstruct(events, settings=settings).tracks["gsf"], truth)
        for settings in ({"medium": medium}, None)
    )
    assert np.mean(right < 0.5) >= 0.9
    assert np.median(wrong) > 5 * np.median(right)


def test_positions_alone_are_matched_to_pmts_that_share_them(muons):
    some = muons[:60]
    hits = some.event_id.repeat(some.n_hits), some.time
    with warnings.catch_warnings(action="error"):
        events = nemo_reco.events_from_arrays(
            *hits, position=some.hit_position, charge=some.charge, detector=some.detector
        )
    found, known = (nemo_reco.reconstruct(one).tracks["gsf"] for one in (events, some))
    assert np.isfinite(found["energy"]).sum() == np.isfinite(known["energy"]).sum()
    assert abs(np.nanmedian(np.log10(found["energy"] / known["energy"]))) < 0.15
    assert np.median(angles_deg(found, known)) < 0.1


def test_there_is_no_energy_without_the_dark_pmts():
    made = nemo_reco.simulate(10, seed=3, settings={"noise_rate_hz": 0, "coincidence_scale": 0})
    ids = made.event_id.repeat(made.n_hits)
    events = nemo_reco.events_from_arrays(ids, made.time, position=made.hit_position)
    assert np.isnan(nemo_reco.reconstruct(events).tracks["gsf"]["energy"]).all()
    assert "energies are NaN" in events.metadata["notes"][-1]
