import json
import re
import tomllib
from dataclasses import replace

import astropy.table
import h5py
import numpy as np
import pandas
import pytest
from helpers import assert_same_results, invoke, nemo_reco_command
from known_files import ORCA_4, locate

import nemo_reco


@pytest.fixture
def small(muons, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nemo_reco.write_events(muons[:24], "events.h5")
    return muons[:24]


def test_run_needs_nothing_but_the_input(small, tmp_path):
    result = invoke("run", "events.h5")
    assert result.exit_code == 0
    assert "24 events" in result.stdout
    assert "24/24" in result.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["events.h5", "events.reco.h5"]
    assert_same_results(nemo_reco.read_results("events.reco.h5"), nemo_reco.reconstruct(small))
    with h5py.File("events.reco.h5") as file:
        assert (file.attrs["format"], file.attrs["format_version"]) == ("nemo-reco-tracks", 1)
        assert json.loads(file.attrs["settings"])["gsf"]["components"] == 4
        assert file["covariance/gsf"].shape == (24, 5, 5)
        assert list(file["tracks"]) == ["gsf"]
        assert list(pandas.DataFrame(file["tracks/gsf"][:])["event_id"]) == list(range(24))
        np.testing.assert_array_equal(file["truth"]["energy"], small.truth["energy"])
    assert astropy.table.Table.read("events.reco.h5", path="tracks/gsf")["zenith"].unit == "rad"


def test_outputs_and_inputs_are_protected(small, tmp_path):
    (tmp_path / "events.reco.h5").write_text("precious")
    for arguments, cause in [
        ([], "--overwrite"),
        (["-o", "events.h5", "--overwrite"], "also an input"),
        (["-o", "nowhere/out.h5"], "does not exist"),
        (["--overwrite", "--set", "gsf.componets=3"], "Did you mean 'components'"),
        (["--overwrite", "--method", "gsff"], "Did you mean 'gsf'"),
        (["--overwrite", "--model", "events.h5"], "events.h5"),
    ]:
        result = invoke("run", "events.h5", *arguments)
        assert (result.exit_code, result.stdout) == (2, "")
        assert cause in result.stderr
    assert (tmp_path / "events.reco.h5").read_text() == "precious"
    result = invoke("--quiet", "run", "events.h5", "--overwrite")
    assert (result.exit_code, result.stderr) == (0, "")


@pytest.mark.parametrize("damage", ["missing", "truncated", "garbage", "corrupt"])
def test_a_bad_file_gets_status_2_and_no_output(event_file, tmp_path, damage):
    data, path = event_file.read_bytes(), tmp_path / "bad.h5"
    with h5py.File(event_file) as file:
        times = file["hits/time"].id
        late = times.get_chunk_info(times.get_num_chunks() - 2).byte_offset
    contents = {
        "truncated": data[: len(data) // 2],
        "garbage": data[100:5000],
        "corrupt": data[:late] + bytes(64) + data[late + 64 :],
    }
    if damage != "missing":
        path.write_bytes(contents[damage])
    result = nemo_reco_command("run", path)
    assert result.returncode == 2
    assert "bad.h5" in result.stderr
    assert "Traceback" not in result.stderr
    # Chunks that were finished before a late fault are kept.
    assert {other.name for other in tmp_path.iterdir()} <= {"bad.h5", "bad.reco.h5.partial"}


def test_chunks_ranges_and_merging_change_nothing(small):
    common = ["run", "events.h5", "-m", "gsf,ekf", "--set", "loss_profile=true"]
    invoke(*common)
    invoke(*common, "-o", "a.h5", "--max-events", 10, "--chunk-size", 1, "-j", 3)
    invoke(*common, "-o", "b.h5", "--first-event", 10, "--max-events", 50, "--chunk-size", 5)
    assert invoke("merge", "a.h5", "b.h5", "-o", "both.h5").exit_code == 0
    whole, merged = map(nemo_reco.read_results, ["events.reco.h5", "both.h5"])
    assert_same_results(whole, merged)
    np.testing.assert_equal(whole.loss_profile, merged.loss_profile)
    assert (
        "10 events are there twice"
        in invoke("merge", "a.h5", "events.reco.h5", "-o", "twice.h5").stderr
    )
    assert "lack 14 events" in invoke("merge", "a.h5", "-o", "short.h5").stderr


def test_several_inputs_of_different_kinds(small):
    orca = locate("hdf5/mcv5.40.mupage_10G*")
    assert invoke("convert", orca, "-o", "orca.h5", "--geometry", locate(ORCA_4)).exit_code == 0
    nemo_reco.write_events(
        replace(small[:3], truth={}, losses={}, other_tracks={"jpp": small[:3].truth}), "blind.h5"
    )
    assert (
        invoke(
            "run", "blind.h5", "events.h5", "orca.h5", "-o", "out.h5", "--allow-repeats"
        ).exit_code
        == 0
    )
    results = nemo_reco.read_results("out.h5")
    assert list(results.events["input_index"]) == [0] * 3 + [1] * 24 + [2] * 10
    assert [source["path"] for source in results.metadata["inputs"]] == [
        "blind.h5",
        "events.h5",
        "orca.h5",
    ]
    assert list(np.isnan(results.truth["dir_x"])) == [True] * 3 + [False] * 34
    assert list(results.tracks["jpp"]["status"] == 0) == [True] * 3 + [False] * 34
    direct = nemo_reco.reconstruct(nemo_reco.read_events(orca, locate(ORCA_4)))
    np.testing.assert_array_equal(
        results.tracks["gsf"]["dir_z"][27:], direct.tracks["gsf"]["dir_z"]
    )


def test_bad_hits_are_counted(small):
    with h5py.File("events.h5", "r+") as file:
        file["hits/time"][:2], file["hits/charge"][5] = [np.nan, np.inf], -1
    assert "left out: 3 hits bad" in invoke("run", "events.h5").stdout


def test_simulate_in_parts_gives_the_same_events(small, tmp_path):
    (tmp_path / "sim.toml").write_text("noise_rate_hz = 1\n")
    arguments = [
        "--seed",
        11,
        "--first-event",
        20,
        "--config",
        "sim.toml",
        "--set",
        "noise_rate_hz=4e4",
    ]
    assert invoke("simulate", "-n", 4, "-o", "part.h5", *arguments).exit_code == 0
    np.testing.assert_array_equal(nemo_reco.read_events("part.h5").time, small[20:].time)


def test_calibrate_and_info(event_file, tmp_path):
    model, tracks = tmp_path / "model.json", tmp_path / "tracks.h5"
    result = invoke("calibrate", event_file, "-o", model, "--max-events", 55)
    assert "held out" in result.stdout
    assert (
        invoke("run", event_file, "-o", tracks, "--model", model, "--max-events", 3).exit_code == 0
    )
    for path, expected in [
        (event_file, "200 events"),
        (model, "timing resolution"),
        (tracks, "3 fitted"),
        ("nemo", "5,832 PMTs"),
    ]:
        assert expected in invoke("info", path).stdout


@pytest.mark.parametrize(
    ("command", "settings"),
    [("run", nemo_reco.ReconstructionSettings), ("simulate", nemo_reco.SimulationSettings)],
)
def test_printed_settings_are_the_defaults(command, settings):
    printed = tomllib.loads(invoke("settings", command).stdout)
    assert set(printed) >= {
        key for key, value in settings().model_dump().items() if value is not None
    }
    assert settings.of(printed) == settings()


def test_help_imports_no_heavy_library(monkeypatch):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    result = nemo_reco_command("--help")
    assert "simulate" in result.stdout
    assert "typer" in result.stderr
    assert "numpy" not in result.stderr
    assert nemo_reco.__version__ in nemo_reco_command("--version").stdout


def test_a_stopped_simulation_goes_on(tmp_path, monkeypatch):
    def stopped(console, done, total):
        if done > 50:
            raise KeyboardInterrupt

    monkeypatch.setattr("nemo_reco.simulation.simulated_file._PIECE_S", -1)
    monkeypatch.setattr("nemo_reco.io.event_file._ROWS_PER_COPY", 3000)
    arguments = "simulate", "-n", 90, "-o", tmp_path / "a.h5", "--resume"
    with monkeypatch.context() as patch:
        patch.setattr("nemo_reco.cli.console.Console.progress", stopped)
        assert invoke(*arguments).exit_code == 130
    assert "seed changed" in invoke(*arguments, "--seed", 1).output
    assert "Resuming after 50" in invoke(*arguments).output
    found, wanted = nemo_reco.read_events(tmp_path / "a.h5"), nemo_reco.simulate(90)
    np.testing.assert_array_equal(found.time, wanted.time)
    np.testing.assert_equal((found.truth, found.losses), (wanted.truth, wanted.losses))
    assert "complete already" in invoke(*arguments).output
    assert "--overwrite" in invoke(*arguments, "--seed", 1).output


def test_show_takes_a_site(event_file, tmp_path):
    invoke("show", event_file, "--row", 0, "--site", "90,0", "-o", tmp_path / "a.html")
    dec = float(re.search(r"Dec (-?[\d.]+)", (tmp_path / "a.html").read_text("utf-8"))[1])
    dir_z = nemo_reco.read_events(event_file, max_events=1).truth["dir_z"][0]
    assert dec == pytest.approx(-np.degrees(np.arcsin(dir_z)), abs=2)
