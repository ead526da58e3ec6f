"""Each stage of the search by itself, run as plain Python on a muon with exact times."""

import numpy as np
import pytest
from helpers import direct_hits, events_of, one_event, with_noise

from nemo_reco.cherenkov import SEA_WATER, expected_time
from nemo_reco.coordinates import angle_between
from nemo_reco.reconstruction.hits.pulses import (
    STRENGTH,
    STRONG,
    TIME,
    find_pulses,
    position_of,
    pulse_table,
)
from nemo_reco.reconstruction.settings import Search
from nemo_reco.reconstruction.track.search import anchors, mirrors, scan, stages
from nemo_reco.reconstruction.track.search.rough_fit import rough_fit
from nemo_reco.reconstruction.track.search.rough_light import rough_light_model
from nemo_reco.reconstruction.track.search.shortlist import (
    best_of,
    clear,
    enlist,
    shortlist,
    track_of,
)
from nemo_reco.reconstruction.track.straight_track import Track, along_and_across, track_of_state

POSITION, DIRECTION = np.array([31.0, 47.0, 12.0]), np.array([0.48, 0.6, 0.64])
EFFORT = stages.Effort.of(Search())


def search_of(nemo, hits, position=POSITION, direction=DIRECTION):
    event, true = one_event(events_of(nemo, [hits]), position, direction)
    pulses = find_pulses(event.hits, event.telescope.facing, pulse_table(len(event.road.hits)))
    buffers, candidates = stages.StageBuffers.sized_for(event.road, EFFORT), shortlist(6)
    clear(candidates)
    return stages.EventSearch(event, pulses, EFFORT, buffers, candidates, 1.0), true


@pytest.fixture
def muon(nemo):
    return search_of(nemo, with_noise(direct_hits(nemo, POSITION, DIRECTION, 70), nemo))


def angle_deg(track, other):
    return np.degrees(angle_between(np.array(track.direction), np.array(other.direction)))


def best_track(search):
    return track_of(best_of(search.candidates))


def enlist_as_vague(search, track, brightness, angular_error):
    entry = search.candidates[enlist(search.candidates, track, 20.0, 0.0)]
    entry.brightness, entry.angular_error = brightness, angular_error


def arrival_ns(points, track):
    position, direction, time = map(np.array, track)
    return expected_time(np.array(points), position, direction, time, SEA_WATER)


def test_a_shortlist_keeps_the_best_and_no_twins():
    entries = shortlist(2)
    clear(entries)
    up, beside = (Track((x, 0.0, 0.0), (0.0, 0.0, 1.0), 0.0) for x in (0.0, 50.0))
    for track, log_ratio in [(up, 5.0), (up, 7.0), (up, 6.0), (beside, 1.0)]:
        enlist(entries, track, log_ratio, 0.01)
    assert sorted(entries["log_ratio"]) == [1.0, 7.0]
    assert enlist(entries, Track((0.0, 0.0, 0.0), (1.0, 0.0, 0.0), 0.0), 0.5, 0.01) == -1
    assert track_of(best_of(entries)) == up


def test_a_coincidence_is_one_strong_pulse_and_hides_its_afterglow(nemo):
    hits = np.array([0, 1, 0, 0, 900]), np.array([0, 5, 200, 900, 50]), np.ones(5)
    table, size = search_of(nemo, hits)[0].pulses
    by_time = np.argsort(table[TIME, :size])
    assert list(np.diff(table[TIME, by_time])) == [50, 850]
    assert list(table[STRENGTH, by_time] > STRONG) == [True, False, False]


def test_anchors_lie_on_the_track_and_are_used_once(muon):
    search, true = muon
    supports = np.full(search.pulses.size, anchors.UNRATED, np.float32)
    found = [anchors.next_anchor(search.pulses, supports, True, 1.38) for _ in range(5)]
    assert len(set(found)) == 5
    assert all(along_and_across(true, position_of(search.pulses.table, p))[1] < 70 for p in found)


def test_the_scans_find_the_direction_and_the_position(muon):
    (event, pulses, _, buffers, *_), true = muon
    pulse = int(pulses.table[STRENGTH].argmax())
    anchor = scan.Anchor(position_of(pulses.table, pulse), float(pulses.table[TIME, pulse]))
    light = rough_light_model(event, 3.0)
    partners, voters = scan.find_partners(pulses, anchor, light, 1.38, 350.0, buffers.partners)
    assert np.sum(partners.table[STRENGTH, : partners.size] > 0) == np.sum(
        pulses.table[STRENGTH] > 0
    )
    assert partners.size < pulses.size / 3

    scan.vote_on_directions(voters, anchor, light, event.telescope.kappa, buffers.votes)
    assert angle_deg(true._replace(direction=scan.grid_direction(buffers.votes.argmax())), true) < 8
    log_ratios = buffers.position_log_ratios
    track, _ = scan.best_position(
        voters, anchor, true.direction, light, event.telescope, log_ratios
    )
    assert along_and_across(true, track.position)[1] < 15
    assert arrival_ns([anchor.position], track) == pytest.approx(anchor.time, abs=0.01)


def test_a_rough_fit_brings_in_a_start_that_is_degrees_off(muon):
    (event, pulses, _, buffers, *_), true = muon
    start, light = (
        track_of_state(true, (8.0, -5.0, 10.0, 0.04, 0.02)),
        rough_light_model(event, 3.0),
    )
    track, log_ratio = rough_fit(
        pulses, start, 25.0, light, event.telescope, buffers.refinement.rough_fit, 0.0
    )
    assert angle_deg(track, true) < 0.1 < 2 < angle_deg(start, true)
    assert log_ratio > 100


def test_the_linear_prefit_is_tried_only_on_a_bright_event(nemo):
    pmt, time, charge = direct_hits(nemo, POSITION, DIRECTION, 90)
    search, true = search_of(nemo, with_noise((pmt, time, 10 * charge), nemo))
    stages.try_linear_prefit(search, 3.0)
    assert best_of(search.candidates).log_ratio == -np.inf
    stages.try_linear_prefit(search, 100.0)
    assert angle_deg(best_track(search), true) < 0.3


def test_the_anchors_find_the_muon_from_nothing(muon):
    search, true = muon
    stages.try_anchors(search, 3.0)
    assert angle_deg(best_track(search), true) < 0.3


def test_mirror_images_keep_the_times_on_the_main_string():
    track = Track((20.0, 5.0, 0.0), (0.48, 0.6, 0.64), 0.0)
    marks = mirrors.Landmarks((0.0, 0.0, 30.0), (140.0, 90.0, 150.0), (20.0, 5.0, 0.0))
    main, second = ([(x, y, z) for z in (-80.0, 0.0, 200.0)] for x, y, _ in marks[:2])
    images = [mirrors.image(track, marks, index) for index in range(mirrors.N_IMAGES)]
    assert len(set(images)) == mirrors.N_IMAGES
    np.testing.assert_allclose(
        arrival_ns(main + second, images[0]), arrival_ns(main + second, track)
    )
    for turned in images[6:13]:
        np.testing.assert_allclose(arrival_ns(main, turned), arrival_ns(main, track))


def test_the_mirror_stage_turns_a_reflected_track_back(muon):
    search, true = muon
    marks = mirrors.landmarks(search.pulses, true, search.event.telescope)
    enlist_as_vague(search, mirrors.image(true, marks, 0), 3.0, 0.02)
    assert angle_deg(best_track(search), true) > 2
    stages.try_mirror_images(search, search.pulses)
    assert angle_deg(best_track(search), true) < 0.3


def test_a_receded_track_lights_its_landmark_at_the_same_time(muon):
    (event, pulses, *_), true = muon
    marks = mirrors.landmarks(pulses, true, event.telescope)
    for index in range(mirrors.N_RECESSIONS):
        track = mirrors.receded(true, marks, index, event.telescope)
        assert (
            along_and_across(track, marks.main_string)[1]
            > along_and_across(true, marks.main_string)[1] + 35
        )
        assert arrival_ns([marks.main_string], track) == pytest.approx(
            arrival_ns([marks.main_string], true)
        )


def test_a_muon_outside_is_found_from_one_that_is_too_near(nemo):
    position, direction = np.array([700.0, 0.0, 0.0]), np.array([0.0, 0.6, 0.8])
    pmt, time, charge = direct_hits(nemo, position, direction, 175)
    search, true = search_of(nemo, with_noise((pmt, time, 3 * charge), nemo), position, direction)
    near = true._replace(position=tuple(np.add(true.position, [-45, 0, 0])), time=true.time + 143)
    enlist_as_vague(search, near, 100.0, 0.02)
    stages.try_farther_out(search)
    assert along_and_across(true, best_track(search).position)[1] < 20


def test_only_a_vague_track_is_shaken(muon):
    search, true = muon
    enlist_as_vague(search, track_of_state(true, (0.0, 0.0, 0.0, -0.03, 0.0)), 3.0, 0.001)
    stages.try_shakes(search)
    assert angle_deg(best_track(search), true) > 1.5
    best_of(search.candidates).angular_error = 0.004
    stages.try_shakes(search)
    assert angle_deg(best_track(search), true) < 0.3


@pytest.mark.parametrize(
    ("log_ratio", "error_deg", "anchors"),
    [(20, 0.01, 16), (50, 0.01, 2), (99, 0.2, 1), (99, 0.05, 0)],
)
def test_patience_falls_as_the_best_track_gets_surer(log_ratio, error_deg, anchors):
    (best,) = shortlist(1)
    best.log_ratio, best.angular_error = log_ratio, np.radians(error_deg)
    assert stages.patience(best, EFFORT) == anchors
