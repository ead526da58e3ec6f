"""What is written names no folder of the machine, and still finds its hits."""

import json
import shutil
from pathlib import Path

import h5py
import pytest
from helpers import invoke

import nemo_reco
from nemo_reco.io.recorded_paths import relocated
from nemo_reco.tables.provenance import Provenance

pytestmark = pytest.mark.usefixtures("no_figures")

SECRET = "private folder"


def command(*words):
    done = invoke(*words)
    assert done.exit_code == 0, done.output


def leaks(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return [path.name for path in files if SECRET.encode() in path.read_bytes()]


@pytest.fixture
def project(tmp_path, monkeypatch):
    """Its results were made with absolute paths, from another working directory."""
    monkeypatch.chdir(tmp_path)
    home = tmp_path / SECRET
    (home / "hits").mkdir(parents=True), (home / "out").mkdir()
    for seed, top_gev in [(1, 1e5), (2, 1e6)]:
        source = {"kind": "neutrinos", "energy_max_gev": top_gev}
        events = nemo_reco.simulate(8, seed=seed, settings={"source": source})
        nemo_reco.write_events(events, home / f"hits/{seed}.h5")
    (home / "bad.root").write_bytes(b"root" + bytes(50))
    shutil.copy(home / "hits/1.h5", home / "detector.h5")
    options = "--geometry", home / "detector.h5", "--skip-bad-files"
    command("run", home / "hits", home / "bad.root", *options, "-o", home / "out/a.h5")
    return home


def test_nothing_that_is_written_names_a_folder(project):
    result = project / "out/a.h5"
    command("convert", project / "hits", "-o", project / "joined.h5")
    command("merge", result, "-o", project / "a.h5")
    command("study", result, "-o", project / "report")
    command("study", result, project / "a.h5", "--compare", "-o", project / "compared")
    command("irf", result, "--all", "-o", project / "irf.fits")
    command("show", project / "hits/1.h5", "--row", 0, "--tracks", result, "-o", project / "e.html")
    for end in ("csv", "parquet", "fits"):
        command("export", result, "-o", project / f"table.{end}")
    assert not leaks(project)
    methods = json.loads((project / "compared/summary.json").read_text())["tables"]["methods"]
    assert [row["method"] for row in methods] == ["a 1", "a 2"]


def test_the_hits_are_found_after_the_folder_has_moved(project):
    moved = project.rename("moved")
    options = "--geometry", moved / "detector.h5", "--skip-bad-files", "--resume"
    done = invoke("run", moved / "hits", moved / "bad.root", *options, "-o", moved / "out/a.h5")
    assert "complete already" in done.stdout
    command("merge", moved / "out/a.h5", "-o", "merged.h5")
    nemo_reco.write_results(nemo_reco.read_results("merged.h5"), moved / "hits/again.h5")
    for number, path in enumerate([moved / "out/a.h5", "merged.h5", moved / "hits/again.h5"]):
        nemo_reco.write_report(nemo_reco.read_results(path), f"report{number}")
        assert Path(f"report{number}/brightest_event.html").exists()


def test_the_paths_of_an_old_result_go_no_further(project):
    old = Path(shutil.move(project / "out/a.h5", "old.h5"))
    with h5py.File(old, "r+") as file:
        inputs = json.loads(file.attrs["inputs"])
        for record in inputs:
            record["path"] = f"/gone/{SECRET}/hits/{Path(record['path']).name}"
            record["geometry"] = f"/{SECRET}/gone.detx"
            record["metadata"]["simulation"]["settings"]["source"]["kind"] = "bundles"
        skipped = {"path": f"/{SECRET}/b.root", "cause": f"damaged (in file /{SECRET}/b.root)"}
        file.attrs.update(inputs=json.dumps(inputs), skipped_inputs=json.dumps([skipped]))
        file.attrs["command"] = f"nemo-reco -q run '/gone/{SECRET}/hits'"
    (out := Path("out")).mkdir()
    command("study", old, "-o", out / "report")
    command("merge", old, "-o", out / "merged.h5")
    nemo_reco.write_results(nemo_reco.read_results(old), out / "copy.h5")
    assert "nemo-reco show" in (out / "report/index.html").read_text() and not leaks(out)


def test_a_path_that_would_spell_out_the_home_is_cut_to_its_name(tmp_path, monkeypatch):
    (home := tmp_path / "alice").mkdir(), (home / "a.h5").touch()
    monkeypatch.setenv("HOME", str(home))
    provenance = Provenance.of({"inputs": [{"path": str(home / "a.h5")}]})
    outputs = [home / "out/r.h5", tmp_path / "out/r.h5", Path("/elsewhere/r.h5")]
    paths = [relocated(provenance, Path(), output).inputs[0].path for output in outputs]
    assert paths == ["../a.h5", "a.h5", "a.h5"]
