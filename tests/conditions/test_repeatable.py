"""However a run is cut up or ordered, it finds the same conditions and gives the same tracks."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from health_checks import as_recorded
from helpers import angles_deg, assert_same_results, invoke

import nemo_reco
from nemo_reco.run.fitter import Fitter

pytestmark = pytest.mark.filterwarnings("ignore::nemo_reco.InputWarning")

N_FILES, PER_FILE = 6, 60
NO_ALERTS = "--min-energy", "1e12"
CHANGING = {
    "period": {"days": 1 / 6},
    "miscalibration": {"string_ns": 4, "lean_m": 1},
    "conditions": {"bend_m": [2, 6], "silent_strings": 3, "silent_h": [1, 2]},
}


@pytest.fixture(scope="module")
def events():
    detector = nemo_reco.tower_detector(towers_x=4, towers_y=4, tower_spacing_m=100)
    count = N_FILES * PER_FILE
    return as_recorded(nemo_reco.simulate(count, seed=22, detector=detector, settings=CHANGING))


@pytest.fixture(scope="module")
def whole(events):
    results = nemo_reco.reconstruct(events, jobs=1)
    assert len(results.conditions["first_row"]) > 2 and results.conditions["bend_x_m"].all()
    return results


@pytest.fixture(autouse=True)
def files(events, tmp_path, monkeypatch):
    """Their names are against the order of their dates."""
    monkeypatch.chdir(tmp_path)
    nemo_reco.write_events(events, "all.h5")
    Path("in").mkdir()
    names = [f"in/{N_FILES - number}.h5" for number in range(N_FILES)]
    for number, name in enumerate(names):
        nemo_reco.write_events(events[number * PER_FILE : (number + 1) * PER_FILE], name)
    return names


def run(*arguments):
    done = invoke("run", *arguments, "--overwrite")
    assert done.exit_code == 0, done.output
    return nemo_reco.read_results(arguments[arguments.index("-o") + 1])


def median_deg(tracks, truth):
    return np.median(angles_deg(tracks, truth))


def test_parts_with_any_chunks_merge_into_the_whole(whole):
    run("all.h5", "-o", "a.h5", "--max-events", 130, "--chunk-size", 7)
    run("all.h5", "-o", "b.h5", "--first-event", 130, "-j", 1)
    assert invoke("merge", "a.h5", "b.h5", "-o", "merged.h5").exit_code == 0
    merged = nemo_reco.read_results("merged.h5")
    assert_same_results(merged, whole)
    for table in ("modules", "conditions", "string_conditions"):
        np.testing.assert_equal(getattr(merged, table), getattr(whole, table))
    unnamed = json.dumps(merged.metadata["health"]).replace("all.h5", "")
    assert json.loads(unnamed) == whole.metadata["health"]


def test_a_stopped_run_resumes_to_the_same_tracks(whole, monkeypatch):
    fitted = Fitter.fitted

    def stopping(fitter, task):
        if task.start >= 200:
            raise KeyboardInterrupt
        return fitted(fitter, task)

    with monkeypatch.context() as patch:
        patch.setattr(Fitter, "fitted", stopping)
        assert invoke("run", "all.h5", "-o", "a.h5", "--chunk-size", 50, "-j", 1).exit_code
    done = invoke("run", "all.h5", "-o", "a.h5", "--chunk-size", 50, "--resume")
    assert "Resuming after 200 of 360" in done.stderr
    assert_same_results(nemo_reco.read_results("a.h5"), whole)


def test_small_files_pool_their_evidence_in_any_order(whole, files):
    forward, backward = run(*files, "-o", "a.h5"), run(*files[::-1], "-o", "b.h5")
    assert_same_results(forward, backward[np.argsort(backward.events["event_id"])])
    pooled, at_once = (median_deg(one.tracks["gsf"], one.truth) for one in (forward, whole))
    assert pooled == pytest.approx(at_once, rel=0.1)
    assert forward.conditions["n_events"].sum() == len(forward)
    assert set(forward.conditions["input_index"]) == set(range(N_FILES))


def test_the_truth_plays_no_part(events, whole):
    blind = replace(events, truth={}, losses={}, detector_truth={}, hit_columns={})
    assert_same_results(nemo_reco.reconstruct(blind, jobs=2), whole)


def test_a_watcher_carries_the_conditions_from_file_to_file_and_through_a_restart(events, files):
    def watch(output, *groups):
        (folder := Path(output + "_in")).mkdir()
        for group in groups:
            for number in group:
                (folder / f"{number}.h5").write_bytes(Path(files[number]).read_bytes())
            done = invoke("watch", folder, "-o", output, "--once", "--settle", 0.01, *NO_ALERTS)
            assert done.exit_code == 0, done.output
        return nemo_reco.read_results(f"{output}/{N_FILES - 1}.reco.h5")

    steady, restarted = watch("steady", range(6)), watch("restarted", range(4), range(4, 6))
    assert_same_results(steady, restarted)
    alone = nemo_reco.reconstruct(events[-PER_FILE:])
    errors_ns = [one.string_conditions["offset_error_ns"].mean() for one in (steady, alone)]
    assert errors_ns[0] < 0.6 * errors_ns[1]
    page = Path("restarted/index.html").read_text("utf-8")
    assert page.count("<td>faulty</td>") == 2 and "data:image/png" in page
