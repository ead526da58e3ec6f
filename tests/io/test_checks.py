"""Mistakes that must be refused, and unusual input that must not."""

import dataclasses

import numpy as np
import pytest

from nemo_reco import events_from_arrays
from nemo_reco._support.errors import InputError
from nemo_reco.io.events.registry import read_events

pytestmark = pytest.mark.filterwarnings("error::nemo_reco._support.errors.InputWarning")


@pytest.mark.parametrize("factor", [1e-9, 1e-3, 1e3])
def test_times_in_other_units(muons, write_events, factor):
    with pytest.raises(InputError, match="nanoseconds"):
        read_events(write_events(muons, time=muons.time * factor))


@pytest.mark.parametrize("factor", [1e-3, 1e2, 1e3])
def test_positions_in_other_units(muons, write_events, factor):
    detector = dataclasses.replace(muons.detector, position=muons.detector.position * factor)
    with pytest.raises(InputError, match="metres"):
        read_events(write_events(muons, detector=detector))


def test_late_clock_in_single_precision(muons, write_events):
    with pytest.raises(InputError, match="float32, in steps of 8 ns"):
        read_events(write_events(muons, time=(muons.time + 1e8).astype(np.float32)))


def test_late_clock_far_origin_and_stray_hits_are_no_mistake(muons, write_events):
    time = muons.time + 1e11
    time[muons.offsets[:-1]] = 1e18
    detector = dataclasses.replace(muons.detector, position=muons.detector.position + 4e6)
    assert len(read_events(write_events(muons, time=time, detector=detector)).time) == len(time)


def test_another_detector_is_checked_against_the_truth(muons, write_events, nemo):
    path = write_events(muons)
    assert read_events(path, nemo).detector is nemo
    moved = dataclasses.replace(nemo, position=nemo.position + np.array([0, 0, 300]))
    with pytest.raises(InputError, match="by id but not by timing"):
        read_events(path, moved)


def test_times_that_were_once_too_short_a_float(muons, write_events):
    with pytest.raises(InputError, match="steps of 32 ns"):
        read_events(write_events(muons, time=(muons.time + 5e8).astype("f4").astype("f8")))
    assert len(read_events(write_events(muons, time=5 * (muons.time / 5).round()))) == 6


@pytest.mark.parametrize("step", [1, -1])
def test_pmt_ids_that_count_from_elsewhere(nemo, step):
    pmt_id, time_ns = nemo.pmt_id + step, np.random.default_rng(1).uniform(0, 5000, len(nemo))
    with pytest.raises(InputError, match="both from 0"):
        events_from_arrays(1, time_ns, pmt_id=pmt_id, detector=nemo)
