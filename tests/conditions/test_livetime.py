"""The live time of recorded events, against the periods in which their dates were drawn."""

import numpy as np
import pytest

import nemo_reco
from nemo_reco.conditions.livetime import live_periods_s

START_S = 1_800_000_000
ON_AND_OFF = [(10, 30.3 * turn, 30.3 * turn + 10) for turn in range(10)]


def drawn_s(spells, seed=1):
    """Each spell has a rate, a start and an end."""
    rng = np.random.default_rng(seed)
    parts = [rng.uniform(a, b, rng.poisson(hz * (b - a))) for hz, a, b in spells]
    return np.sort(np.concatenate(parts))


def live_s(dates_s):
    return np.diff(live_periods_s(START_S + dates_s)).sum()


@pytest.mark.parametrize(
    ("spells", "right_s"),
    [
        ([(1, 0, 1000), (200, 500, 510)], 1000),
        ([(10, 0, 100), (0.5, 100, 500)], 500),
        ([(100 * 0.7**step, 50 * step, 50 * step + 50) for step in range(15)], 750),
        ([(1, 0, 500), (200, 490, 500), (20, 4000, 4500)], 1000),
        (ON_AND_OFF, 100),
    ],
)
def test_a_rate_that_changes_is_no_pause(spells, right_s):
    for seed in range(10):
        assert live_s(drawn_s(spells, seed)) == pytest.approx(right_s, rel=0.03)


def test_events_that_trigger_twice_or_share_a_frame():
    dates_s = drawn_s([(3, 0, 300), (3, 900, 1200)])
    assert live_s(np.append(dates_s, dates_s + 1e-5)) == pytest.approx(600, rel=0.01)
    assert live_s(dates_s.round(1)) == pytest.approx(600, rel=0.01)


@pytest.mark.parametrize(
    "spells",
    [
        [(100, 0, 10), (0.01, 10, 500), (100, 500, 510)],
        [(10, 5 * turn, 5 * turn + 3) for turn in range(100)],
        [(0.2, 0, 500), *[(500, 5 * turn, 5 * turn + 0.1) for turn in range(100)]],
    ],
)
def test_none_is_given_where_pauses_and_quiet_times_look_alike(spells):
    assert live_s(drawn_s(spells)) == 0


@pytest.mark.parametrize("count", [20, 100, 3000])
def test_a_steady_rate_nearly_always_has_one(count):
    found = [live_s(drawn_s([(1, 0, count)], seed)) for seed in range(200)]
    assert np.count_nonzero(found) >= 194
    assert np.median(found) == pytest.approx(count, abs=1.5)


def test_times_on_the_unix_clock(nemo):
    time_ns = np.repeat(START_S * 10**9 + (drawn_s(ON_AND_OFF) * 1e9).astype(np.int64), 3)
    row, pmt_id = (
        np.arange(len(time_ns)),
        np.random.default_rng(1).integers(5832, size=len(time_ns)),
    )
    events = nemo_reco.events_from_arrays(row // 3, time_ns + row % 3, pmt_id=pmt_id, detector=nemo)
    health = nemo_reco.reconstruct(events, jobs=1).metadata["health"]
    assert health["livetime_s"] == pytest.approx(100, rel=0.03)
