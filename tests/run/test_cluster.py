"""A real Dask scheduler and two worker processes, on loopback."""

import os
import signal
import subprocess
import time

import h5py
import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import COMMAND, assert_same_results, invoke, nemo_reco_command

import nemo_reco


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster:
        yield cluster


def test_simulation_equals_the_local_one(cluster, muons, tmp_path):
    output = tmp_path / "events.h5"
    result = nemo_reco_command(
        "simulate", "-n", 60, "--seed", 11, "-o", output, "--scheduler", cluster.scheduler_address
    )
    assert result.returncode == 0, result.stderr
    events = nemo_reco.read_events(output)
    np.testing.assert_array_equal(events.time, muons[:60].time)
    np.testing.assert_array_equal(events.hit_position, muons[:60].hit_position)


def test_tracks_equal_the_local_ones_when_a_worker_is_killed(cluster, muons, event_file, tmp_path):
    local, output = nemo_reco.reconstruct(muons), tmp_path / "out.h5"
    with Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))
    options = [
        "--chunk-size",
        "1",
        "--scheduler",
        cluster.scheduler_address,
    ]
    # A relative name, which the workers must find from another directory.
    process = subprocess.Popen(
        [*COMMAND, "run", event_file.name, "-o", output, *options], cwd=event_file.parent
    )
    while len(list(tmp_path.glob("*.partial/chunk-*.npz"))) < 3:
        assert process.poll() is None
        time.sleep(0.01)
    os.kill(victim, signal.SIGKILL)
    assert not output.exists()
    assert process.wait() == 0
    assert_same_results(nemo_reco.read_results(output), local)
    h5py.File(event_file, "r+").close()  # no worker has it open and locked


@pytest.mark.parametrize(
    ("sabotage", "cause"),
    [
        (
            "import nemo_reco.parallel.cluster as c; c.__version__ = '0.0.1'",
            "release of version 0.0.1",
        ),
        ("import sys; sys.modules['nemo_reco'] = None", "cannot import nemo_reco"),
    ],
)
def test_a_worker_of_another_release_or_none_is_refused(cluster, tmp_path, sabotage, cause):
    with Client(cluster) as client:
        client.run(exec, sabotage, {})
    result = invoke(
        "simulate", "-n", 1, "-o", tmp_path / "x.h5", "--scheduler", cluster.scheduler_address
    )
    assert (result.exit_code, cause in result.stderr) == (2, True), result.stderr


def test_a_cluster_without_workers_says_so(cluster, tmp_path):
    cluster.scale(0)
    arguments = [
        "simulate",
        "-n",
        "1",
        "-qo",
        tmp_path / "x.h5",
        "--scheduler",
        cluster.scheduler_address,
    ]
    with subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.PIPE, text=True) as process:
        message = process.stderr.readline()
        process.kill()
    assert "Waiting for workers" in message
