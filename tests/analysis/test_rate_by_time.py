"""The report's rate of events is that of the detector while it was live."""

import numpy as np

from nemo_reco.analysis.sample import Sample
from nemo_reco.report.tables.health import rate_by_time


def test_pauses_lower_no_rate():
    rng = np.random.default_rng(1)
    runs = [(0, 100, 10.0), (3_000, 200, 5.0), (90_000, 50, 20.0)]  # start, length, rate
    times = np.hstack([start + rng.uniform(0, s, round(s * hz)) for start, s, hz in runs])
    events = {"event_id": np.arange(len(times)), "utc_s": 1767225600 + times.astype(int)}
    table = rate_by_time(
        Sample({}, events | {"utc_ns": (times % 1 * 1e9).astype(int)}, {}, neutrinos=None)
    )
    run = np.searchsorted([1_000, 10_000], table["start_utc_s"] - 1767225600)
    true_hz, live_s = np.array([10, 5, 20])[run], table["end_utc_s"] - table["start_utc_s"]
    pulls = (table["rate_hz"] - true_hz) / np.sqrt(true_hz / live_s)
    assert table["n_events"].sum() == len(times) and len(table) > 50
    assert abs(pulls).max() < 4 and abs(pulls.mean()) < 0.4
