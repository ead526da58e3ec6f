"""Runs that are really killed, or run out of room, and are resumed."""

import resource
import shutil
import signal
import subprocess
import time
from dataclasses import replace

import h5py
import pytest
from helpers import COMMAND, assert_same_results, invoke, nemo_reco_command

import nemo_reco
from nemo_reco.io.model_file import default_model

# Small chunks, so that there is time to strike between two of them.
OPTIONS = ["--chunk-size", "1", "--jobs", "1"]


@pytest.fixture(scope="module")
def unbroken(muons):
    return nemo_reco.reconstruct(muons)


def stop_midway(arguments, output, signal_number):
    # Tests that a shell starts in the background ignore Ctrl-C, and a child would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen([*COMMAND, *map(str, arguments)], stderr=subprocess.PIPE, text=True)
    signal.signal(signal.SIGINT, before)
    folder = output.with_name(output.name + ".partial")
    while len(list(folder.glob("chunk-*-*-*.npz"))) < 3:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)
    process.send_signal(signal_number)
    return process.communicate()[1], process.returncode, folder


@pytest.mark.parametrize(
    ("signal_number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 130), (signal.SIGKILL, -9)]
)
def test_a_stopped_run_resumes(event_file, unbroken, tmp_path, signal_number, status):
    output = tmp_path / "out.h5"
    output.write_text("the old result")
    arguments = ["run", event_file, "-o", output, "--overwrite", *OPTIONS]
    messages, returned, folder = stop_midway(arguments, output, signal_number)
    assert returned == status
    assert "Traceback" not in messages
    assert output.read_text() == "the old result"

    spoilt = next(folder.glob("chunk-*-1-2.npz"))
    spoilt.write_bytes(spoilt.read_bytes()[:500])
    result = nemo_reco_command(*arguments, "--resume")
    assert "Resuming after" in result.stderr
    assert_same_results(nemo_reco.read_results(output), unbroken)
    assert list(tmp_path.iterdir()) == [output]


def test_resume_refuses_other_settings_and_redoes_a_changed_input(event_file, unbroken, tmp_path):
    source, output = shutil.copy(event_file, tmp_path), tmp_path / "out.h5"
    arguments = ["run", source, "-o", output, "--max-events", 50, *OPTIONS, "--resume"]
    folder = stop_midway(arguments, output, signal.SIGKILL)[2]
    result = invoke(*arguments, "--set", "max_hits=100")
    assert (result.exit_code, "settings changed" in result.stderr) == (2, True)
    shipped = default_model("pmt10")
    nemo_reco.write_model(
        replace(shipped, noise_share=2 * shipped.noise_share), tmp_path / "m.json"
    )
    assert "model changed" in invoke(*arguments, "--model", tmp_path / "m.json").stderr
    assert invoke(*arguments, "--scheduler", "no-such-scheme://x").exit_code == 2
    assert not output.exists()
    assert list(folder.glob("chunk-*-0-1.npz"))
    with h5py.File(source, "r+") as file:
        file["hits/time"][0] += 1
    result = invoke(*arguments)
    assert (result.exit_code, "Resuming" in result.stderr) == (0, False)


def test_a_full_disk_loses_nothing(event_file, unbroken, tmp_path):
    """A limit on the size of files makes writes fail as a full disk does."""

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (250_000, 250_000))

    output = tmp_path / "out.h5"
    arguments = ["run", event_file, "-o", output, *OPTIONS]
    result = nemo_reco_command(*arguments, preexec_fn=limit)
    assert (result.returncode, "--resume" in result.stderr) == (1, True), result.stderr
    assert "out.h5: file too large" in result.stderr
    assert not output.exists()
    assert "Resuming after 200 of 200" in nemo_reco_command(*arguments, "--resume").stderr
    assert_same_results(nemo_reco.read_results(output), unbroken)

    result = nemo_reco_command("convert", event_file, "-o", tmp_path / "copy.h5", preexec_fn=limit)
    assert (result.returncode, "Traceback" in result.stderr) == (1, False), result.stderr
    assert list(tmp_path.iterdir()) == [output]


def test_an_absurd_header_is_refused_within_2_gb(muons, tmp_path):
    path = tmp_path / "huge.h5"
    nemo_reco.write_events(muons[:1], path)
    with h5py.File(path, "r+") as file:
        file["events/n_hits"][0] = 10**12
    result = nemo_reco_command(
        "run", path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
    )
    assert (result.returncode, "limit" in result.stderr) == (2, True), result.stderr
