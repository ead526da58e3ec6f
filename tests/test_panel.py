"""The verdicts of the quick panel, which CI runs."""

import json
from dataclasses import replace

import numpy as np
import pytest
from panel import FIGURES, outcomes
from panel_quick import QUICK, STORED, faults, row_of

ROWS = json.loads(STORED.read_text(encoding="utf-8"))


def test_every_quick_sample_has_every_figure_stored():
    assert set(ROWS) == set(QUICK) and all(set(row) == set(FIGURES) for row in ROWS.values())
    entries = [entry for row in ROWS.values() for entry in row.values()]
    assert all(entry["error"] > 0 or np.isnan(entry["value"]) for entry in entries)


def test_energies_that_are_withheld_must_stay_so():
    stored = ROWS["prometheus-water-arca"]
    assert not faults(stored, stored)
    assert faults(stored | {"Energy bias": {"value": 1.0, "error": 0.02}}, stored)


@pytest.mark.parametrize(
    ("figure", "errors", "verdict"),
    [
        ("Angle (°)", 0.9, []),
        ("Angle (°)", 1.1, ["WORSE"]),
        ("Angle (°)", -1.9, []),
        ("Angle (°)", -2.1, ["STALE"]),
        ("Found (%)", -1.1, ["WORSE"]),
        ("Coverage (%)", 4, ["WORSE"]),
        ("Coverage (%)", -9, ["WORSE"]),
        ("Energy bias", np.nan, ["WORSE"]),
    ],
)
def test_a_figure_may_move_only_within_its_error(figure, errors, verdict):
    stored = ROWS["nemo"]
    moved = {"value": stored[figure]["value"] + errors * stored[figure]["error"], "error": 100}
    assert [fault[:5] for fault in faults(stored | {figure: moved}, stored)] == verdict


def test_a_reconstruction_that_is_3_ns_off_for_each_hit_fails(muons):
    jitter_ns = np.random.default_rng(0).normal(0, 3, len(muons.time))
    sound, spoiled = (
        row_of(outcomes(events, False, "gsf", {}))
        for events in (muons, replace(muons, time=muons.time + jitter_ns))
    )
    assert faults(spoiled, sound)[0].startswith("WORSE: Angle")
