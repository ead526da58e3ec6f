import numpy as np
import pytest

import nemo_reco
from nemo_reco._support.arrays import vectors
from nemo_reco.telescope.cherenkov import SEA_WATER, expected_time, track_coordinates

SIZES = {"string_ns": 10, "module_ns": 5, "lean_m": 4, "efficiency": 0.2, "seed": 1}


@pytest.fixture(scope="module")
def events():
    return nemo_reco.simulate(40, seed=3, settings={"miscalibration": SIZES})


def share_on_time(events, position, offset_ns):
    """Of the large hits near the true track."""
    event = np.repeat(np.arange(len(events)), events.n_hits)
    track = (
        position[events.pmt],
        vectors(events.truth, "pos")[event],
        vectors(events.truth, "dir")[event],
    )
    residual = (
        events.time
        - offset_ns[events.pmt]
        - expected_time(*track, events.truth["time"][event], SEA_WATER)
    )
    is_near = (track_coordinates(*track)[1] < 30) & (events.charge > 5) & (abs(residual) < 20)
    return np.mean(abs(residual[is_near] + 1) < 4)


def test_the_stored_truth_puts_the_hits_back_on_time(events, nemo):
    true, z = events.detector_truth, nemo.position[:, 2]
    np.testing.assert_array_equal(events.detector.position, nemo.position)
    lean = np.column_stack([true["lean_x_m"], true["lean_y_m"], 0 * z])
    leaning = nemo.position + lean * ((z - z.min()) / np.ptp(z))[:, None]
    offset_ns = true["string_offset_ns"] + true["module_offset_ns"]
    mended = share_on_time(events, leaning, offset_ns)
    assert mended > 0.7
    for position, offset in [(nemo.position, offset_ns), (leaning, true["string_offset_ns"])]:
        assert share_on_time(events, position, offset) < 0.8 * mended
    for name, size in [("string_offset_ns", 10), ("module_offset_ns", 5), ("lean_x_m", 4)]:
        assert true[name].std() == pytest.approx(size, rel=0.25)


def test_efficiency_scales_light_and_noise(events):
    efficiency = events.detector_truth["efficiency"]
    is_good, is_poor = efficiency > 1.15, efficiency < 0.85
    expected = efficiency[is_good].mean() / efficiency[is_poor].mean()
    is_signal = events.hit_columns["signal"]
    noise, light = (
        np.bincount(events.pmt[rows], minlength=len(efficiency)) for rows in (~is_signal, is_signal)
    )
    assert noise[is_good].mean() / noise[is_poor].mean() == pytest.approx(expected, rel=0.05)
    assert 1.1 < light[is_good].mean() / light[is_poor].mean() < expected  # bright hits saturate


def test_samples_share_a_detector_by_its_seed_and_files_keep_it(events, muons, tmp_path):
    same, other = (
        nemo_reco.simulate(1, seed=9, settings={"miscalibration": SIZES | {"seed": seed}})
        for seed in (1, 2)
    )
    nemo_reco.write_events(same, tmp_path / "a.h5")
    np.testing.assert_equal(
        nemo_reco.read_events(tmp_path / "a.h5").detector_truth, events.detector_truth
    )
    assert not np.allclose(other.detector_truth["lean_x_m"], same.detector_truth["lean_x_m"])
    assert not muons.detector_truth


def test_bursts_are_local_and_have_their_rate(muons):
    events = nemo_reco.simulate(5, seed=11, settings={"bursts": {"share": 0.02, "rate_hz": 2e6}})
    for with_bursts, plain in zip(events, muons, strict=False):
        assert with_bursts.truth["energy"] == plain.truth["energy"]
        added = with_bursts.pmt[~np.isin(with_bursts.time, plain.time)]
        n_modules = len(np.unique(events.detector.module_id[added]))
        assert n_modules == pytest.approx(0.02 * 2916, abs=25)
        # Pulses within 25 ns make one hit.
        rate_hz = 1e9 * len(added) / (2 * n_modules * np.ptp(plain.time))
        assert rate_hz == pytest.approx(2e6 / 1.05, rel=0.1)
