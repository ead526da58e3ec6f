"""Runs over many files, of which some are bad, the same, or of another detector."""

import re
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import COMMAND, invoke

import nemo_reco
from nemo_reco import InputError

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def parts(muons, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    for number, name in enumerate(("1", "2", "10")):
        nemo_reco.write_events(muons[30 * number : 30 * number + 30], f"in/{name}.h5")
    return muons[:90]


def damage_the_end(path):
    with h5py.File(path) as file:
        times = file["hits/time"].id
        late = times.get_chunk_info(times.get_num_chunks() - 1).byte_offset
    with Path(path).open("r+b") as file:
        file.seek(late)
        file.write(bytes(64))


def ids_in(path):
    return nemo_reco.read_results(path).events["event_id"].tolist()


def test_folders_and_patterns(parts):
    Path("in/README.txt").write_text("Three files.")
    assert invoke("run", "in/1.h5").exit_code == 0  # leaves a result among the inputs
    assert invoke("run", "in").exit_code == 0
    assert invoke("run", "in/?.h5", "-o", "two.h5").exit_code == 0
    assert (ids_in("in.reco.h5"), ids_in("two.h5")) == (list(range(90)), list(range(60)))
    np.testing.assert_array_equal(nemo_reco.read_events("in").time, parts.time)
    assert "no file of events" in invoke("run", "in/*.root").stderr


def test_all_bad_files_are_named_or_skipped(parts):
    Path("in/3.h5").touch()
    Path("in/4.h5").write_bytes(Path("in/1.h5").read_bytes()[:9000])
    result = invoke("run", "in", "missing.h5")
    assert result.exit_code == 2
    for word in ("3.h5", "4.h5", "missing.h5", "--skip-bad-files"):
        assert word in result.stderr
    result = invoke("run", "in", "missing.h5", "--skip-bad-files")
    assert (result.exit_code, result.stdout.count("skipped:")) == (0, 3)
    results = nemo_reco.read_results("in.reco.h5")
    assert results.events["input_index"].tolist() == [0] * 30 + [1] * 30 + [2] * 30
    skipped = [one["path"] for one in results.metadata["skipped_inputs"]]
    assert skipped == ["in/3.h5", "in/4.h5", "missing.h5"]


@pytest.mark.parametrize("remedy", ["mend", "drop", "skip"])
def test_late_damage_costs_only_that_input(parts, muons, remedy):
    nemo_reco.write_events(muons[60:160], "in/10.h5")
    damage_the_end("in/10.h5")
    assert invoke("run", "in", "-j", 1).exit_code == 2
    if remedy == "mend":
        nemo_reco.write_events(muons[60:160], "in/10.h5")
    if remedy == "drop":
        Path("in/10.h5").unlink()
    result = invoke("run", "in", "--resume", *["--skip-bad-files"] * (remedy == "skip"))
    assert int(re.search(r"Resuming after (\d+)", result.stderr)[1]) >= 60
    assert ids_in("in.reco.h5") == list(range(160 if remedy == "mend" else 60))


def test_a_resubmitted_job_succeeds_only_if_it_is_the_same(parts):
    job = ["run", "in/1.h5", "-o", "out.h5", "--max-events", 5, "--resume"]
    assert invoke(*job).exit_code == 0
    before = Path("out.h5").stat().st_mtime_ns
    Path("in/1.h5").touch()
    assert invoke(*job).exit_code == 0
    assert "its settings differed" in invoke(*job, "--set", "max_hits=50").stderr
    assert invoke(*job, "--first-event", 1).exit_code == 2
    with h5py.File("in/1.h5", "r+") as file:
        file["hits/time"][0] += 1
    assert "its input differed" in invoke(*job).stderr
    assert Path("out.h5").stat().st_mtime_ns == before


def test_different_detectors_are_never_pooled(parts):
    # As wide and as high as NEMO, so that the muons are thrown alike.
    sparse = nemo_reco.tower_detector(towers_x=5, towers_y=5, tower_spacing_m=280)
    other = nemo_reco.simulate(5, seed=1, detector=sparse)
    with pytest.raises(InputError, match="different detectors"):
        nemo_reco.write_report([nemo_reco.reconstruct(one) for one in (parts[:5], other)], "a")
    nemo_reco.write_events(replace(other, metadata={}), "other.h5")
    assert "different detectors" in invoke("run", "in/1.h5", "other.h5", "-o", "out.h5").stderr
    assert "different detectors" in invoke("study", "out.h5", "-o", "b").stderr


def test_one_output_has_one_writer_and_a_killed_one_leaves_nothing_for_good(parts):
    long_job = subprocess.Popen([*COMMAND, "simulate", "-n", "99999", "-j", "1", "-qo", "s.h5"])
    try:
        while not list(Path().glob("s.h5.partial/*.draft*")):
            assert long_job.poll() is None
            time.sleep(0.02)
        assert "another run is writing" in invoke("simulate", "-n", 1, "-o", "s.h5").stderr
    finally:
        long_job.kill()
        long_job.wait()
    assert invoke("simulate", "-n", 1, "-o", "s.h5").exit_code == 0
    assert sorted(path.name for path in Path().iterdir()) == ["in", "s.h5"]


def test_a_name_that_promises_another_format_is_warned_of(parts):
    assert "written as HDF5" in invoke("run", "in/1.h5", "-o", "tracks.csv").stderr
    assert "written as HDF5" in invoke("convert", "in/1.h5", "-o", "hits.parquet").stderr


def test_messages_use_plain_words(parts):
    assert not re.search(r"[{<]", invoke("run", "--help").stdout)
    assert "Drop the quotes" in invoke("run", "in", "--set", 'gsf.components="3"').stderr
