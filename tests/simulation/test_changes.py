"""The section `conditions` of a simulation."""

import numpy as np
import pytest

import nemo_reco
from nemo_reco import InputError
from nemo_reco._support.arrays import vectors
from nemo_reco.settings.simulation import SimulationSettings
from nemo_reco.telescope.cherenkov import SEA_WATER, expected_time, track_coordinates

DETECTOR = nemo_reco.tower_detector(towers_x=3, towers_y=3, tower_spacing_m=80)
BRIGHT = {"energy_min_gev": 1e4, "energy_max_gev": 3e4, "margin_m": 0}


def simulated(count, **conditions):
    settings = {"source": BRIGHT, "period": {"days": 1 / 6}, "conditions": conditions}
    return nemo_reco.simulate(count, seed=1, detector=DETECTOR, settings=settings)


def hits_by_event(events, is_counted):
    return np.add.reduceat(is_counted[events.pmt], events.offsets[:-1], dtype=int)


def residuals_ns(events, position):
    """Of the large hits near the true track, and the events and PMTs of those."""
    event = np.repeat(np.arange(len(events)), events.n_hits)
    track = position, *(vectors(events.truth, name)[event] for name in ("pos", "dir"))
    residual = events.time - expected_time(*track, events.truth["time"][event], SEA_WATER)
    is_near = (track_coordinates(*track)[1] < 30) & (events.charge > 5)
    return residual[is_near], event[is_near], events.pmt[is_near]


def test_faults_begin_and_end_at_their_hours():
    events = simulated(
        40,
        silent_strings=0,
        silent_h=[1, 2],
        flashing_modules=[50],
        flashing_h=3,
        noisy_strings=[8],
        slipped_strings=[4],
        slip_ns=300,
        slipped_h=2,
    )
    hour = (events.table["utc_s"] - events.origin.simulation.settings.period.start_s) // 3600
    assert hour.tolist() == np.repeat([0, 1, 2, 3], 10).tolist()
    assert ((hits_by_event(events, DETECTOR.string_id == 0) == 0) == (hour == 1)).all()
    is_flash = (
        (DETECTOR.module_id[events.pmt] == 50) & (events.charge > 8) & ~events.hit_columns["signal"]
    )
    assert (np.add.reduceat(is_flash, events.offsets[:-1]) == 2 * (hour == 3)).all()
    noise = np.bincount(DETECTOR.string_id[events.pmt[~events.hit_columns["signal"]]])
    assert noise[8] / noise[7] == pytest.approx(20, rel=0.2)
    residual, event, pmt = residuals_ns(events, events.hit_position)
    medians = [
        np.median(residual[(DETECTOR.string_id[pmt] == 4) & ((hour[event] >= 2) == is_after)])
        for is_after in (False, True)
    ]
    assert medians == pytest.approx([0, 300], abs=3)


def test_a_current_bends_the_strings_as_stated():
    events = simulated(30, bend_m=[0, 20], bend_deg=90, bend_curvature=1)
    z = events.hit_position[:, 2]
    height = (z - z.min()) / np.ptp(z)
    top_m = np.repeat(np.linspace(0, 20, 61)[1::2], events.n_hits)
    bent = events.hit_position + np.outer(top_m * height**2, [0, 1, 0])
    on_time = [np.mean(abs(residuals_ns(events, at)[0]) < 5) for at in (bent, events.hit_position)]
    assert on_time[0] > 0.8 > 0.6 > on_time[1]


def test_a_lower_efficiency_thins_the_noise_too():
    events = simulated(40, efficiency=[0.5, 0.5])
    durations_ns = [np.ptp(events[row].time) for row in range(len(events))]
    rate_hz = 1e9 * np.sum(~events.hit_columns["signal"]) / sum(durations_ns) / len(DETECTOR)
    assert rate_hz == pytest.approx(20e3, rel=0.05)


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ({"silent_strings": [9]}, "no string 9"),
        ({"silent_h": [2, 1]}, "cannot be"),
        ({"bend_m": []}, "empty"),
        ({"silent_strings": list(range(9))}, "no working PMT"),
    ],
)
def test_impossible_conditions_are_refused(conditions, message):
    with pytest.raises(InputError, match=message):
        simulated(2, **conditions)


def test_a_part_of_a_job_needs_the_size_of_the_whole():
    with pytest.raises(InputError, match=r"period\.events"):
        SimulationSettings(conditions={"bend_m": [0, 1]}).for_events(range(10, 20))
