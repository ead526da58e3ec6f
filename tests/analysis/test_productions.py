"""However productions are cut into files, they give the rate of the whole, or a refusal."""

import numpy as np
import pytest
from helpers import invoke
from hypothesis import given
from hypothesis import strategies as st
from known_files import ARCA_115, locate

import nemo_reco

SMALL = nemo_reco.tower_detector(towers_x=3, towers_y=3, storeys=8)
SOURCE = {"kind": "neutrinos", "energy_min_gev": 1e4, "energy_max_gev": 1e6, "margin_m": 100}
OTHERS = [{}, {"energy_min_gev": 1e5}, {"zenith_min_deg": 90}, {"contained": True}, {"index": 2}]


@pytest.fixture(scope="module")
def productions():
    return [
        nemo_reco.simulate(250, seed=seed, detector=SMALL, settings={"source": SOURCE | changes})
        for seed, changes in enumerate([{}, *OTHERS])
    ]


def total(simulated):
    rates = nemo_reco.event_rates(simulated, "astrophysical")
    return rates.sum(), np.linalg.norm(rates)


@given(st.sets(st.integers(1, 5)), st.integers(0, 1000))
def test_any_split_order_or_overlap_gives_the_rate_of_the_whole(productions, added, seed):
    rng, chosen, pieces = np.random.default_rng(seed), [productions[k] for k in (0, *added)], []
    for one in chosen:
        edges = [0, *np.sort(rng.integers(0, len(one), 3)), len(one)]
        for piece in map(one.__getitem__, map(slice, edges, edges[1:])):
            mask = rng.random(len(piece)) < rng.choice([0, 0.5])
            pieces += [piece[mask], piece[~mask]]
    rate, _ = total([pieces[k] for k in rng.permutation(len(pieces))])
    assert rate == pytest.approx(total(chosen)[0])
    whole, error = total(productions[0])
    assert abs(rate - whole) < 3 * error


def test_a_selection_keeps_its_trials_through_files(productions, tmp_path):
    events = productions[0][:40]
    rates, mask = nemo_reco.event_rates(events, "prompt"), np.arange(40) % 3 == 0
    results = nemo_reco.reconstruct(events)
    nemo_reco.write_results(results[mask], tmp_path / "cut.h5")
    stored = nemo_reco.read_results(tmp_path / "cut.h5")
    np.testing.assert_allclose(nemo_reco.event_rates(stored, "prompt"), rates[mask])
    np.testing.assert_allclose(
        nemo_reco.event_rates(results, "prompt", selection=mask), rates * mask
    )


def test_a_job_without_events_counts_through_run_and_merge(productions, tmp_path):
    full, emptied = productions[0][:20], productions[0][20:40][np.zeros(20, bool)]
    for name, events in {"a": full, "b": emptied}.items():
        nemo_reco.write_events(events, tmp_path / f"{name}.h5")
        assert invoke("run", tmp_path / f"{name}.h5").exit_code == 0
    assert invoke("merge", tmp_path / "*.reco.h5", "-o", tmp_path / "all.h5").exit_code == 0
    wanted = nemo_reco.event_rates(productions[0][:40], "prompt")[:20]
    merged = nemo_reco.read_results(tmp_path / "all.h5")
    np.testing.assert_allclose(nemo_reco.event_rates(merged, "prompt"), wanted)


def test_mupage_is_pooled_once_its_threshold_is_stated(tmp_path):
    files = locate("hdf5/mupage_ARCA.h5"), "--geometry", locate(ARCA_115), "--max-events", 20
    source = {"source": {"kind": "atmospheric-muons"}}
    ours = nemo_reco.simulate(30, detector=nemo_reco.read_detector("arca"), settings=source)
    invoke("convert", *files, "-o", tmp_path / "unstated.h5")
    with pytest.raises(nemo_reco.InputError, match=r"sample 2.*--bundle-threshold"):
        nemo_reco.event_rates([ours, nemo_reco.read_events(tmp_path / "unstated.h5")])
    invoke("convert", *files, "--bundle-threshold", 5e4, "-o", tmp_path / "stated.h5")
    pooled = nemo_reco.event_rates([ours, nemo_reco.read_events(tmp_path / "stated.h5")])
    assert pooled.sum() == pytest.approx(nemo_reco.event_rates(ours).sum(), rel=0.1)
