"""What a track cannot depend on: how the detector's axes lie, and how its PMTs are numbered."""

from dataclasses import replace

import numpy as np
import pytest

import nemo_reco

UNCHECKED = {"self_check": False}
"""Else a calibration error at the edge of significance may be measured in only one of two runs."""


def directions(tracks):
    return np.column_stack([tracks[f"dir_{axis}"] for axis in "xyz"])


def about_the_vertical(angle_deg):
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


@pytest.fixture(scope="module", params=["nemo", "strings"])
def fitted(request, muons):
    """In towers of large PMTs from below, and in strings of 31-PMT modules from all sides."""
    if request.param == "nemo":
        events = muons[:100]
    else:
        source = {"zenith_min_deg": 0, "energy_min_gev": 1e3, "margin_m": 50}
        detector = nemo_reco.string_detector(strings=19)
        events = nemo_reco.simulate(100, seed=8, detector=detector, settings={"source": source})
    return events, nemo_reco.reconstruct(events, settings=UNCHECKED).tracks["gsf"]


@pytest.mark.parametrize(
    "matrix",
    [about_the_vertical(90), about_the_vertical(217), np.diag([-1.0, 1, 1])],
    ids=["turned by 90°", "turned by 217°", "mirrored"],
)
def test_turning_or_mirroring_the_detector_turns_the_track(fitted, matrix):
    """The search's grid does not turn, so the fits start elsewhere, and a few find another peak."""
    events, wanted = fitted
    stated, is_good = events.detector, wanted["selected"]
    turned = replace(
        stated, position=stated.position @ matrix.T, direction=stated.direction @ matrix.T
    )
    results = nemo_reco.reconstruct(replace(events, detector=turned), settings=UNCHECKED)
    tracks, wanted = results.tracks["gsf"][is_good], wanted[is_good]
    chord = np.linalg.norm(directions(tracks) - directions(wanted) @ matrix.T, axis=1)
    errors = chord / wanted["angular_error"]
    assert len(errors) > 60 and np.median(errors) < 0.02 and np.mean(errors < 0.5) > 0.88
    for column in ("quality", "energy", "angular_error"):
        assert np.nanmedian(abs(tracks[column] / wanted[column] - 1)) < 0.01, column


def test_renumbering_pmts_modules_and_strings_changes_nothing(fitted):
    events, wanted = fitted
    stated, rng = events.detector, np.random.default_rng(1)
    order = rng.permutation(len(stated))
    renumbered = replace(
        stated,
        pmt_id=7 + 3 * rng.permutation(len(stated)),
        module_id=100_000 - stated.module_id[order],
        string_id=1000 - stated.string_id[order],
        **{name: getattr(stated, name)[order] for name in ("position", "direction", "enabled")},
    )
    events = replace(events, detector=renumbered, pmt=np.argsort(order)[events.pmt])
    tracks = nemo_reco.reconstruct(events, settings=UNCHECKED).tracks["gsf"]
    for column in wanted.dtype.names:
        np.testing.assert_allclose(tracks[column], wanted[column], 1e-6, 1e-9, err_msg=column)
