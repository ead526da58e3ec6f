"""The table of candidates, the geometry of images, and what each seeder is for."""

import numpy as np
import pytest
from helpers import (
    DIRECTION,
    POSITION,
    angles_deg,
    batch_of,
    direct_hits,
    events_of,
    with_noise,
)

import nemo_reco
from nemo_reco._support import stopwatch
from nemo_reco._support.arrays import vectors
from nemo_reco.reconstruction.hypothesis import (
    N_TOPOLOGIES,
    TRACK,
    best_of,
    empty_hypotheses,
    enlist,
    hypotheses,
)
from nemo_reco.reconstruction.search import images, loop, track_seeds
from nemo_reco.reconstruction.search.state import MOST_CANDIDATES, Workspace
from nemo_reco.reconstruction.straight_track import Track
from nemo_reco.tables.tracks import Tracks
from nemo_reco.telescope.cherenkov import SEA_WATER, expected_time, track_coordinates
from nemo_reco.telescope.coordinates import angle_between

SETTINGS = nemo_reco.ReconstructionSettings()


def line(position, direction, time=0.0, **fields):
    rows = hypotheses(
        np.zeros(1), Tracks(*(np.array([one]) for one in (position, direction, time))), 3
    )
    for name, value in fields.items():
        rows[name] = value
    return rows[0]


def after_seeder(seeder, events, known=None):
    """The best track after one seeder's turns, which may start from a known one."""
    (batch, origin), found = batch_of(events), empty_hypotheses((1, N_TOPOLOGIES, MOST_CANDIDATES))
    if known is not None:
        found[0, TRACK, 0] = known
        found["time"] -= batch.prepared.time_offset[0]
        for axis, shift in zip("xyz", origin, strict=True):
            found[f"pos_{axis}"] -= shift
    work = Workspace.sized_for(batch, SETTINGS)
    loop._search_all(batch, np.array([seeder]), empty_hypotheses(1), np.arange(1), work, found)
    best = found[0, TRACK, found[0, TRACK]["log_ratio"].argmax(keepdims=True)]
    return vectors(best, "pos")[0] + origin, vectors(best, "dir")[0], best["log_ratio"][0]


def off_deg(direction, true=DIRECTION):
    return np.degrees(angle_between(np.array(direction), true))


def arrival_ns(points, track):
    position, direction, time = map(np.array, track)
    return expected_time(np.array(points), position, direction, time, SEA_WATER)


@pytest.fixture
def muon(nemo):
    return events_of(nemo, [with_noise(direct_hits(nemo, POSITION, DIRECTION, 70), nemo)])


def test_a_table_keeps_the_best_and_no_twins():
    table, up = empty_hypotheses(2), (0.0, 0.0, 1.0)
    for x, log_ratio in [(0.0, 5.0), (0.0, 7.0), (0.0, 6.0), (50.0, 1.0)]:
        enlist(table, line((x, 0.0, 0.0), up, log_ratio=log_ratio), 0.01)
    enlist(table, line(up, (1.0, 0.0, 0.0), log_ratio=0.5), 0.01)
    assert sorted(table["log_ratio"]) == [1.0, 7.0]
    assert best_of(table).pos_x == 0


def test_the_linear_prefit_is_tried_only_on_a_bright_event(nemo):
    pmt, time, charge = direct_hits(nemo, POSITION, DIRECTION, 90)
    faint, bright = (
        events_of(nemo, [with_noise(hits, nemo)])
        for hits in [(pmt[::9], time[::9], 0 * charge[::9] + 1), (pmt, time, 10 * charge)]
    )
    assert after_seeder(loop._STRONG_PULSES, faint)[2] == -np.inf
    assert off_deg(after_seeder(loop._STRONG_PULSES, bright)[1]) < 0.3


def test_the_anchors_find_the_muon_from_nothing(muon):
    position, direction, _ = after_seeder(loop._ANCHORS, muon)
    assert off_deg(direction) < 0.3
    assert track_coordinates(position[None], POSITION, DIRECTION)[1] < 2


def test_images_keep_the_times_on_the_main_string():
    track = Track((20.0, 5.0, 0.0), (0.48, 0.6, 0.64), 0.0)
    marks = images.Landmarks((0.0, 0.0, 30.0), (140.0, 90.0, 150.0), (20.0, 5.0, 0.0))
    main, second = ([(x, y, z) for z in (-80.0, 0.0, 200.0)] for x, y, _ in marks[:2])
    found = [images.image(track, marks, index) for index in range(images.N_IMAGES)]
    assert len(set(found)) == images.N_IMAGES
    np.testing.assert_allclose(
        arrival_ns(main + second, found[0]), arrival_ns(main + second, track)
    )
    for turned in found[6:13]:
        np.testing.assert_allclose(arrival_ns(main, turned), arrival_ns(main, track))


def test_the_images_turn_a_reflected_track_back(nemo, muon):
    pmt, _, charge = direct_hits(nemo, POSITION, DIRECTION, 70)
    strings = np.argsort(np.bincount(nemo.string_id[pmt], charge))[::-1][:2]
    first, second = (tuple(nemo.position[nemo.string_id == one].mean(axis=0)) for one in strings)
    true = Track(tuple(POSITION), tuple(DIRECTION), 0.0)
    reflected = images.image(true, images.Landmarks(first, second, first), 0)
    assert off_deg(reflected.direction) > 2
    known = line(*reflected, log_ratio=20.0, angular_error=0.02)
    assert off_deg(after_seeder(loop._IMAGES, muon, known)[1]) < 0.3


def test_a_muon_outside_is_found_from_one_that_is_too_near(nemo):
    position, direction = np.array([700.0, 0.0, 0.0]), np.array([0.0, 0.6, 0.8])
    pmt, time, charge = direct_hits(nemo, position, direction, 175)
    events = events_of(nemo, [with_noise((pmt, time, 3 * charge), nemo)])
    near = line(position - [45, 0, 0], direction, 143, log_ratio=20.0, angular_error=0.02)
    near.brightness = 100.0
    found, *_ = after_seeder(loop._FARTHER_OUT, events, near)
    assert track_coordinates(found[None], position, direction)[1] < 20


def test_only_a_vague_track_is_shaken(muon):
    tilted = np.add(DIRECTION, [0.03, -0.024, 0]) / np.sqrt(1 + 0.03**2 + 0.024**2)
    sure, vague = (
        line(POSITION, tilted, log_ratio=20.0, angular_error=error) for error in (0.001, 0.004)
    )
    assert off_deg(after_seeder(loop._SHAKES, muon, sure)[1]) > 1.5
    assert off_deg(after_seeder(loop._SHAKES, muon, vague)[1]) < 0.3


@pytest.mark.parametrize(
    ("log_ratio", "error_deg", "anchors"),
    [(20, 0.01, 16), (50, 0.01, 2), (99, 0.2, 1), (99, 0.05, 0)],
)
def test_patience_falls_as_the_best_track_gets_surer(muon, log_ratio, error_deg, anchors):
    best = line(POSITION, DIRECTION, log_ratio=log_ratio, angular_error=np.radians(error_deg))
    assert (
        track_seeds.patience(best, Workspace.sized_for(batch_of(muon)[0], SETTINGS).effort)
        == anchors
    )


def test_a_faint_muon_is_not_lost_in_the_noise_of_a_large_detector():
    small, large = (nemo_reco.string_detector(strings=count) for count in (60, 600))
    source = {"energy_min_gev": 300, "energy_max_gev": 1e3, "margin_m": 0}
    found = []
    for detector in (small, large):
        events = nemo_reco.simulate(40, seed=35, detector=detector, settings={"source": source})
        found.append(
            np.sum(angles_deg(nemo_reco.reconstruct(events).tracks["gsf"], events.truth) < 2)
        )
    assert found[1] >= found[0] - 1 >= 35


def test_the_search_counts_for_every_event_though_the_calibration_made_it(muons, monkeypatch):
    """On a clock that ticks once for each event that is searched."""
    searched = []

    def counting(batch, seeders, starts, events, *rest, real=loop._search_all):
        searched.extend(events)
        real(batch, seeders, starts, events, *rest)

    monkeypatch.setattr(loop, "_search_all", counting)
    monkeypatch.setattr(stopwatch, "_clock", lambda: len(searched))
    results = nemo_reco.reconstruct(muons, jobs=1)
    assert results.seconds["search"] == pytest.approx(len(muons), rel=0.03)
