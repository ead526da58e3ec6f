"""Bursts, vetoed PMTs and very high rates."""

from dataclasses import replace

import numpy as np
import pytest
import uproot
from helpers import angles_deg, assert_same_results, batch_of
from known_files import ORCA_4, locate

import nemo_reco


def n_blind(prepared, detector):
    return len(detector) * len(prepared.n_hits) - prepared.working_pmts[prepared.working_row].sum()


def test_modules_in_a_burst_are_found_and_cost_no_tracks(muons):
    events = nemo_reco.simulate(100, seed=11, settings={"bursts": {"share": 0.01}})
    plain = muons[:100]
    prepared, usual = (batch_of(one)[0].prepared for one in (events, plain))
    assert n_blind(usual, muons.detector) == 0
    added = [np.unique(a.pmt[~np.isin(a.time, b.time)]) for a, b in zip(events, plain, strict=True)]
    assert n_blind(prepared, muons.detector) == pytest.approx(sum(map(len, added)), rel=0.03)
    assert np.median(prepared.noise_per_ns / usual.noise_per_ns) == pytest.approx(1, abs=0.03)
    ours, theirs = (nemo_reco.reconstruct(one).tracks["gsf"] for one in (events, plain))
    assert (
        np.sum(angles_deg(ours, plain.truth) < 1) >= np.sum(angles_deg(theirs, plain.truth) < 1) - 2
    )


def test_a_very_bright_muon_is_no_burst_even_without_noise_before_it(nemo):
    settings = {"source": {"energy_min_gev": 1e8, "energy_max_gev": 1e9}, "noise_rate_hz": 0}
    prepared = batch_of(nemo_reco.simulate(10, settings=settings))[0].prepared
    assert n_blind(prepared, nemo) < 1e-3 * prepared.n_hits.sum()


@pytest.mark.parametrize("rate_hz", [5e5, 3e6, 1e7])
def test_noise_at_any_rate_is_measured_and_not_selected(rate_hz):
    events = nemo_reco.simulate(3, settings={"source": {"kind": "noise"}, "noise_rate_hz": rate_hz})
    assert batch_of(events)[0].prepared.noise_per_ns * 1e9 == pytest.approx([rate_hz] * 3, rel=0.1)
    assert not np.any(nemo_reco.reconstruct(events).tracks["gsf"]["quality"] > 35)


def test_a_vetoed_pmt_is_as_good_as_disabled(muons, nemo, tmp_path):
    is_vetoed = np.random.default_rng(0).random(len(nemo.module_id))[nemo.module_id] < 0.3
    events, ids = muons[:20], nemo.pmt_id[is_vetoed]
    table = events.table | {"n_vetoed": np.full(20, len(ids))}
    vetoed = replace(events, table=table, vetoes={"pmt_id": np.tile(ids, 20)})
    disabled = replace(events, detector=replace(nemo, enabled=~is_vetoed))
    ours, theirs = (nemo_reco.reconstruct(one).tracks["gsf"] for one in (vetoed, disabled))
    for column in ("quality", "energy"):
        assert np.median(abs(ours[column] / theirs[column] - 1)) < 0.005
    nemo_reco.write_events(vetoed, tmp_path / "a.h5")
    assert_same_results(
        *(
            nemo_reco.reconstruct(one[5:9])
            for one in (vetoed, nemo_reco.read_events(tmp_path / "a.h5"))
        )
    )


def test_the_vetoed_pmts_of_a_summary_slice_are_those_with_a_high_rate():
    """The slice also holds each PMT's rate, in a logarithmic byte: 2 kHz to 2 MHz."""
    path = locate("online/km3net_online.root")
    events = nemo_reco.read_events(path, locate(ORCA_4))
    with uproot.open(path) as file:
        branch = file["KM3NET_SUMMARYSLICE"]["vector<KM3NETDAQ::JDAQSummaryFrame>"]
        slices = branch.array(uproot.AsJagged(uproot.AsDtype("u1"), 10), library="np")
    assert events.table["frame_index"].tolist() == [127, 127, 129]
    assert events.table["n_vetoed"][2] == 0  # the slices are of frames 126 to 128
    modules = slices[1].view([("id", ">i4"), ("status", "V20"), ("rate", "u1", 31)])
    detector = events.detector
    rows = np.array([np.flatnonzero(detector.module_id == one) for one in modules["id"]])
    is_vetoed = np.isin(detector.pmt_id[rows], events[0].vetoes["pmt_id"])
    rate_hz = 2e3 * 1000 ** (modules["rate"] / 255)
    is_absent = detector.enabled & ~np.isin(detector.module_id, modules["id"])
    assert is_vetoed.sum() == events.table["n_vetoed"][0] - is_absent.sum() > 100
    assert is_absent.any() and np.isin(detector.pmt_id[is_absent], events[0].vetoes["pmt_id"]).all()
    assert np.mean(is_vetoed == (rate_hz > 2e4)) > 0.99
