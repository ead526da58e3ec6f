"""No writer replaces its input, or a file of another kind."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import invoke
from matplotlib.figure import Figure

import nemo_reco
from nemo_reco import InputError
from nemo_reco.io.model_file import default_model

pytestmark = pytest.mark.usefixtures("no_figures")

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def writers():
    """By the usual name of their output."""
    events = nemo_reco.simulate(12, seed=1, settings={"source": {"kind": "neutrinos"}})
    results = nemo_reco.reconstruct(events)
    alignment = replace(nemo_reco.read_alignment(STORED / "alignment_v1.json"), read_from=())

    def of(write, content, **fixed):
        return lambda path, **options: write(content, path, **fixed, **options)

    return {
        "events.h5": of(nemo_reco.write_events, events),
        "results.h5": of(nemo_reco.write_results, results),
        "model.json": of(nemo_reco.write_model, default_model("pmt10")),
        "alignment.json": of(nemo_reco.write_alignment, alignment),
        "irf.fits": of(nemo_reco.write_irf, results),
        **{
            f"table.{end}": of(nemo_reco.export_table, results)
            for end in ("csv", "parquet", "fits")
        },
        **{
            f"event.{end}": of(nemo_reco.draw_event, events[0], results=results)
            for end in ("png", "pdf", "html")
        },
    }


def assert_refused(write, path, message, **options):
    before = Path(path).read_bytes()
    with pytest.raises(InputError, match=message):
        write(path, **options)
    assert Path(path).read_bytes() == before


def test_an_output_replaces_its_own_kind_and_no_other(writers):
    for name, write in writers.items():
        write(name)
        first = Path(name).stat().st_ino
        write(name)
        assert Path(name).stat().st_ino != first
        assert_refused(write, name, "the output exists", overwrite=False)
    hits = pandas.DataFrame({"event_id": [1], "status": [0], "time": [2.0], "pmt_id": [3]})
    hits.to_csv("own.csv", index=False), hits.to_parquet("own.parquet")
    Table.from_pandas(hits).write("own.fits"), Table.from_pandas(hits).write("own.h5", path="hits")
    Path("own.json").write_text('{"notes": 1}'), Path("own.html").write_text("<!DOCTYPE html>mine")
    fits.PrimaryHDU(header=fits.Header({"CREATOR": "nemo-reco 0.2.0"})).writeto("sky_map.fits")
    for other in list(Path().iterdir()):
        for name, write in writers.items():
            if name != other.name and name.endswith(other.suffix):
                for overwrite in (None, True):
                    assert_refused(write, other, "is not a", overwrite=overwrite)


def test_a_damaged_output_or_another_picture_is_replaced_only_on_request(writers):
    Path("results.h5").write_text("junk")
    Figure().savefig("event.png")
    for name in ("results.h5", "event.png"):
        assert_refused(writers[name], name, "overwrite=True")
        writers[name](name, overwrite=True)
    Path("table.csv").touch()  # as from mktemp
    assert writers["table.csv"]("table.csv") == 12


def test_what_was_read_is_not_written_over_its_file(writers, monkeypatch):
    for name in ("events.h5", "results.h5", "model.json", "alignment.json"):
        writers[name](name)
    events, results = nemo_reco.read_events("event?.h5"), nemo_reco.read_results("results.h5")
    Path("t.toml").write_text('pmts = "events.h5"')
    contents = [
        ("events.h5", nemo_reco.write_events, events[np.arange(12) < 3]),
        ("events.h5", nemo_reco.write_events, nemo_reco.simulate(1, detector=events.detector)),
        ("results.h5", nemo_reco.write_results, results[np.arange(12) < 3]),
        ("model.json", nemo_reco.write_model, nemo_reco.read_model("model.json")),
        ("alignment.json", nemo_reco.write_alignment, nemo_reco.read_alignment("alignment.json")),
    ]
    done = invoke("simulate", "-n", 1, "--geometry", "t.toml", "-o", "events.h5", "--overwrite")
    assert "also an input" in done.stderr
    Path("elsewhere").mkdir(), monkeypatch.chdir("elsewhere")
    for number, (name, write, content) in enumerate(contents):
        Path(f"soft{number}").symlink_to(f"../{name}"), os.link(f"../{name}", f"hard{number}")
        for path in (f"../{name}", f"soft{number}", f"hard{number}"):
            with pytest.raises(InputError, match="also an input"):
                write(content, path, overwrite=True)


@pytest.mark.parametrize(
    "line",
    [
        "run events.h5 -o other.h5",
        "merge results.h5 -o events.h5",
        "simulate -n 1 -o results.h5",
        "convert events.h5 -o results.h5",
        "irf results.h5 -o events.h5",
        "export results.h5 -o methods.csv",
        "train nemo -o events.h5",
        "align other.h5 -o a.json --write-geometry methods.csv",
        "study results.h5 -o .",
        "demo -o .",
    ],
)
def test_overwrite_does_not_let_a_command_replace_another_kind(writers, line):
    writers["events.h5"]("events.h5"), writers["results.h5"]("results.h5")
    shutil.copy("events.h5", "other.h5"), Path("methods.csv").write_text("my notes")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert invoke(*line.split(), "--overwrite").exit_code == 2
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_report_replaces_only_a_report(writers):
    writers["results.h5"]("results.h5")
    for _ in range(2):
        nemo_reco.write_report("results.h5", "report")
    with pytest.raises(InputError, match="not empty"):
        nemo_reco.write_report("results.h5", "report", overwrite=False)
    Path("site").mkdir(), Path("site/index.html").write_text("mine")
    with pytest.raises(InputError, match="in the report's way"):
        nemo_reco.write_report("results.h5", "site", overwrite=True)
