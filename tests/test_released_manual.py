"""A program that follows a released manual keeps working: its examples are stored, and run here.

At each release add a tests/stored/manual_*.txt, and never change an older one.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import typer.main
from distributed import LocalCluster
from known_files import ARCA_21, locate

import nemo_reco
from nemo_reco.cli import app

MOST_EVENTS = 300
"""The examples' samples are cut to this."""


def examples(*languages):
    """By release and page: its blocks in these languages."""
    found = {}
    for path in sorted(Path(__file__).parent.glob("stored/manual_*.txt")):
        for page in path.read_text(encoding="utf-8").split("\n== ")[1:]:
            blocks = re.findall(rf"^```(?:{'|'.join(languages)})\n(.*?)^```", page, re.S | re.M)
            if blocks:
                found[f"{path.stem}/{page.split()[0]}"] = blocks
    return found


PYTHON, SHELL = examples("python"), examples("sh")


def run_python(page, **names):
    """Those of each release in turn. Yields the names that they leave."""
    releases = [blocks for key, blocks in PYTHON.items() if key.endswith(f"/{page}")]
    assert releases
    for blocks in releases:
        exec("\n".join(blocks), left := dict(names))
        yield left


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_no_page_of_python_is_forgotten():
    tested = {"python.md", "likelihood.md", "estimation.md", "formats.md"}
    cannot_run = {"architecture.md", "scaling.md"}  # a piece of a kernel; a Slurm cluster
    assert {key.split("/")[1] for key in PYTHON} == tested | cannot_run


def test_the_python_page(no_figures):
    for names in run_python("python.md"):
        misses = np.cos(names["tracks"]["zenith"]) + names["made"].truth["dir_z"]
        assert np.median(abs(misses)) < 0.02 and len(names["frame"]) == len(names["table"]) == 20
        assert names["per_year"] > 0 and names["alignment"].strings["offset_ns"].std() > 1
    assert all(Path(name).exists() for name in ("report/index.html", "event.png", "irf.fits"))


def test_the_likelihood_page():
    for names in run_python("likelihood.md"):
        peak = np.unravel_index(names["log_ratio"].argmax(), (21, 21))
        assert np.hypot(*(np.array(peak) - 10)) <= 2 and len(names["near"]) > 5


def test_the_estimation_page():
    for names in run_python("estimation.md"):
        np.testing.assert_allclose(names["line"].mean, [1, 1], atol=0.1)


def test_the_formats_page():
    detector = {"ids": [4, 5, 6], "positions": 10.0 * np.eye(3)}
    hits = {"hit_ids": [4, 5, 6, 4, 6], "hit_times": [1.0, 2.0, 3.0, 4.0, 5.0]}
    for _ in run_python("formats.md", h5py=h5py, **detector, **hits):
        events = nemo_reco.read_events("events.h5")
        assert list(events.n_hits) == [3, 2] and list(events.time) == hits["hit_times"]


def commands():
    for blocks in examples("sh", "quoted").values():
        script = re.sub(r"\$\(\(.*?\)\)|\$\(.*?\)", "0", "".join(blocks).replace("\\\n", ""))
        yield from re.findall(r"^nemo-reco (.*)", script, re.M)


@pytest.mark.parametrize("line", list(commands()))
def test_a_command_still_parses(line):
    name, *arguments = shlex.split(line, comments=True)
    context = typer.main.get_command(app).commands[name].make_context(name, arguments)
    assert not context.args


@pytest.fixture(scope="module")
def users_files(tmp_path_factory):
    """What the examples take their reader to have."""
    folder = tmp_path_factory.mktemp("inputs")
    for name in ("muons", "incoming"):
        (folder / name).mkdir()
    for name in ("run.root", "events.root", "recorded.root", "muons/first.root"):
        shutil.copy(locate("online/muon_cc_daqevents.root"), folder / name)
    for name in ("run.detx", "detector.detx"):
        shutil.copy(locate(ARCA_21), folder / name)
    muons = nemo_reco.simulate(MOST_EVENTS, seed=6)
    nemo_reco.write_events(muons, folder / "simulated.h5")
    for name in ("events.h5", "incoming/first.h5"):
        nemo_reco.write_events(muons[:20], folder / name)
    near = examples("toml")["manual_v0.2.0/design.md"][0]
    far = near.replace("60 m", "100 m").replace("string_spacing_m = 60", "string_spacing_m = 100")
    for name, text in {"near": near, "far": far, "telescope": "towers = 16"}.items():
        (folder / f"{name}.toml").write_text(text, encoding="utf-8")
    return folder


def scaled_down(block):
    """With fewer events, and without the lines that install, or start a cluster."""
    block = re.sub(r"^(pip|dask) .*", "", block, flags=re.M)
    block = re.sub(r"-n (\d+)", lambda n: f"-n {min(int(n[1]), MOST_EVENTS)}", block)
    return re.sub(r"nemo-reco (demo|train)", rf"\g<0> -n {MOST_EVENTS}", block)


@pytest.fixture
def scheduler():
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        yield cluster.scheduler_address


@pytest.mark.slow
@pytest.mark.parametrize("page", SHELL)
def test_a_pages_commands_run_in_a_shell(page, users_files, request):
    shutil.copytree(users_files, ".", dirs_exist_ok=True)
    blocks = list(map(scaled_down, SHELL[page]))
    if page.endswith("alerts.md"):
        shutil.copy(
            request.getfixturevalue("outside_data") / "km3-230213a/KM3-230213A_allhits.root", "."
        )
    if page.endswith("health.md"):  # it goes on from reconstruct.md
        blocks.insert(0, "nemo-reco run run.root --geometry run.detx")
    if page.endswith("scaling.md"):
        address = request.getfixturevalue("scheduler")
        blocks = [re.sub(r"tcp://\S+", address, block) for block in blocks]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "SLURM_ARRAY_TASK_ID": "0"}
    for block in blocks:
        # Each example stands alone, and so may choose an output that another has.
        block = re.sub(r"nemo-reco (run|simulate|merge)", r"\g<0> --overwrite", block)
        done = subprocess.run(
            ["bash", "-ec", block], env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{block}\n{done.stderr}"
        assert all(Path(output).exists() for output in re.findall(r"-o ([\w.]+)\s", block))
