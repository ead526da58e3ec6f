import gzip
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import angles_deg, assert_same_results, batch_of
from sklearn.mixture import GaussianMixture

import nemo_reco
from nemo_reco.calibration import calibrator
from nemo_reco.calibration.held_out import if_better
from nemo_reco.cli.description import describe_model
from nemo_reco.conditions.string_halves import fit_halves, log_error_factor, widened
from nemo_reco.io.model_file import default_model
from nemo_reco.reconstruction.findings import Findings
from nemo_reco.reconstruction.offset_evidence import sound_tracks
from nemo_reco.response.classes import CLASS_SHAPE, Kind
from nemo_reco.response.fit import (
    BIN_WIDTHS_NS,
    Observations,
    bin_probabilities,
    fit_mixture,
    signal_shapes,
)
from nemo_reco.response.model import Mixtures
from nemo_reco.response.tables import LINE, Pdf

SHIPPED = default_model("pmt10")


@pytest.fixture(scope="module")
def blurred(muons):
    """A detector whose timing is 5 ns worse than the shipped model assumes."""
    return replace(muons, time=muons.time + np.random.default_rng(3).normal(0, 5, len(muons.time)))


@pytest.fixture(scope="module")
def from_truth(blurred):
    return nemo_reco.calibrate(blurred[:120], methods="gsf")


def sharpest_width_ns(model):
    """Of a common class: many photoelectrons, 30 to 45 m from a bright muon, head-on."""
    row = np.ravel_multi_index((0, 3, Kind.MANY, 4, 3), CLASS_SHAPE)
    return model.kernel_tables.mixtures.reshape(-1, Pdf.N_QUANTITIES)[row, Pdf.WIDTH]


def test_truth_teaches_the_wider_timing_and_the_errors(blurred, from_truth):
    assert sharpest_width_ns(SHIPPED) < 3
    assert 1.7 * sharpest_width_ns(SHIPPED) < sharpest_width_ns(from_truth) < 8
    assert from_truth.timing.sigma_mode_ns == pytest.approx(np.hypot(5, 1.3), rel=0.3)
    assert from_truth.provenance["held_out"]["gain_per_hit"] > 0.02
    assert from_truth.provenance["held_out"]["gain_per_pulse"] > 0.05
    tracks = nemo_reco.reconstruct(blurred[120:], model=from_truth).tracks["gsf"]
    is_covered = angles_deg(tracks, blurred[120:].truth) < np.degrees(tracks["angular_error"])
    assert is_covered.mean() == pytest.approx(0.68, abs=0.16)


def test_fitted_tracks_teach_it_too(blurred):
    model = nemo_reco.calibrate(replace(blurred[:70], truth={}, losses={}), use_truth=False)
    assert 1.7 * sharpest_width_ns(SHIPPED) < sharpest_width_ns(model) < 8
    assert model.timing.sigma_mode_ns == pytest.approx(np.hypot(5, 1.3), rel=0.3)
    assert model.provenance["held_out"]["gain_per_hit"] > 0.02


def test_noise_is_not_mistaken_for_late_light():
    """Histograms made by hand: a known shape, under five times as much flat noise."""
    seen = Observations(LINE)
    shape = Mixtures(np.array([0.7, 0.3]), np.array([3.0, 40]), np.array([4.0, 20]))
    place = (0, 0, slice(None), 5, 3)
    seen.pmts[place], seen.signal_pmts[place], seen.noise_per_ns[place] = 1e8, 1e5, 1e5 * 5 / 600
    seen.hits[place] = seen.noise_hits(SHIPPED.noise_share)[place]
    seen.hits[0, 0, 0, 5, 3] += 1e5 * bin_probabilities(shape)
    found = signal_shapes(SHIPPED, seen, SHIPPED.noise_share)[0, 0, 0, 5, 3]
    assert abs(np.cumsum(found - bin_probabilities(shape))).max() < 0.02


def test_a_mixture_is_fitted_as_by_scikit_learn():
    rng = np.random.default_rng(0)
    residuals_ns = rng.normal(0, 2, 400) + rng.exponential(30, 400) * (rng.random(400) < 0.4)
    start = Mixtures(np.array([0.5, 0.3, 0.2]), np.array([0.0, 10, 80]), np.array([1.0, 8, 50]))
    theirs = GaussianMixture(
        3,
        covariance_type="spherical",
        weights_init=start.weight,
        means_init=start.mean_ns[:, None],
        precisions_init=start.sigma_ns**-2,
        reg_covar=0.25,
        tol=2e-4,
    ).fit(residuals_ns[:, None])
    expected = theirs.weights_, theirs.means_[:, 0], np.sqrt(theirs.covariances_)
    np.testing.assert_allclose(fit_mixture(residuals_ns, start), expected, 1e-9)


def test_shipped_densities_are_normalised():
    for model in map(default_model, ("pmt10", "km3net")):
        np.testing.assert_allclose(model.mixtures.weight.sum(axis=-1), 1, atol=1e-3)
        np.testing.assert_allclose(model.smooth_density @ BIN_WIDTHS_NS, 1, atol=1e-3)


def test_too_few_events_or_no_truth_are_refused(muons):
    with pytest.raises(nemo_reco.InputError, match="at least 50"):
        nemo_reco.calibrate(muons[:20])
    with pytest.raises(nemo_reco.InputError, match="--no-truth"):
        nemo_reco.calibrate(replace(muons, truth={}, losses={}))


def test_a_stored_model_gives_the_same_tracks(muons, from_truth, tmp_path):
    nemo_reco.write_model(from_truth, tmp_path / "model.json")
    stored = nemo_reco.read_model(tmp_path / "model.json")
    assert_same_results(*(nemo_reco.reconstruct(muons[:10], model=m) for m in (from_truth, stored)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "newer"),
        ({"format": "other"}, "not a response model"),
        ({"noise_share": [1.0]}, "noise_share: the shape"),
        ({"noise_rate_hz": -1}, "positive"),
        ({"timing": {}}, "missing"),
    ],
)
def test_bad_models_are_refused(tmp_path, change, message):
    path = tmp_path / "model.json"
    nemo_reco.write_model(SHIPPED, path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(nemo_reco.InputError, match=message):
        nemo_reco.read_model(path)


def test_a_model_says_whether_it_beats_its_base(from_truth):
    assert from_truth.provenance["held_out"]["is_better"]
    assert "no better" not in describe_model(from_truth)


@pytest.mark.parametrize("use_truth", [True, False])
def test_few_events_that_the_base_suits_leave_its_tracks_as_they_are(muons, use_truth):
    model = nemo_reco.calibrate(muons[100:170], methods="gsf", use_truth=use_truth)
    assert "no better than the base" in describe_model(model)
    assert model.provenance["at_home"] == SHIPPED.provenance["at_home"]
    base = replace(SHIPPED, noise_rate_hz=model.noise_rate_hz)  # which is always measured
    new, old = (nemo_reco.reconstruct(muons[70:100], model=m) for m in (model, base))
    for name in ("dir_z", "angular_error", "angular_error_90", "energy", "energy_error"):
        np.testing.assert_allclose(new.tracks["gsf"][name], old.tracks["gsf"][name], rtol=1e-3)


def test_a_fit_is_kept_only_if_it_holds_for_other_events():
    def mean_of(values):
        return if_better(lambda rows: values[rows].mean(), lambda mean: (values - mean) ** 2, 0.0)

    samples = np.random.default_rng(0).normal(size=(200, 100))
    assert np.mean([mean_of(values) != 0 for values in samples]) < 0.06
    assert [mean_of(values + 1) for values in samples] == pytest.approx(samples.mean(axis=1) + 1)


def test_halves_of_the_strings_mend_errors_that_are_too_small(muons):
    too_small = {"gsf": widened(SHIPPED.error_scales["gsf"], -np.log(3))}
    batch, _ = batch_of(muons)
    settings = nemo_reco.ReconstructionSettings()
    tracks = sound_tracks(Findings(batch, SHIPPED, settings).posterior("gsf"))
    pairs = fit_halves(batch, tracks, "gsf", SHIPPED, settings)
    found = log_error_factor(pairs, "gsf", replace(SHIPPED, error_scales=too_small))
    assert np.exp(found) == pytest.approx(3, rel=0.2)


def test_every_track_is_judged_once_by_a_model_that_has_not_seen_it(muons, monkeypatch):
    trained, judged = [], []

    def improved_response(base, training, *_):
        for samples in training:
            trained.append({round(z, 9) for sample in samples for z in sample.known["dir_z"]})
        return [replace(base, noise_rate_hz=40_001.0 + fold) for fold in range(len(training))]

    def judge(found, frame, truth, is_wanted, methods, real=calibrator.judge):
        own = [round(z, 9) for z in truth["dir_z"][is_wanted]]
        judged.extend(own)
        fold = int(found._model.noise_rate_hz) - 40_001
        assert not trained[fold] & set(own) and trained[fold - 1] & set(own)
        return real(found, frame, truth, is_wanted, methods)

    monkeypatch.setattr(calibrator, "improved_response", improved_response)
    monkeypatch.setattr(calibrator, "judge", judge)
    nemo_reco.calibrate(muons[:80], methods="gsf")
    assert len(judged) == len(set(judged)) == 80
    assert len(trained) == 3 and len(trained[0]) > 55


def test_an_old_model_is_completed_when_it_is_read(tmp_path):
    stored = Path(__file__).parents[1] / "stored" / "model_v1.json.gz"
    (tmp_path / "model.json").write_bytes(gzip.decompress(stored.read_bytes()))
    model = nemo_reco.read_model(tmp_path / "model.json")
    shipped = default_model(model.sensor)
    for name in ("vertex", "rivals", "starting_energy", "offset_factor", "surprise"):
        np.testing.assert_equal(getattr(model, name), getattr(shipped, name))
    assert model.network is None
    assert not np.array_equal(model.log_light, shipped.log_light)
