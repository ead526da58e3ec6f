"""The examples of the manual, and the study scripts in their quick modes."""

import re
import runpy
import textwrap
from pathlib import Path

import numpy as np
import pytest
from manual import run_page

import nemo_reco

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs/python.md").read_text(encoding="utf-8")
STUDIES = sorted(
    set((ROOT / "scripts/studies").glob("*.py")) - {ROOT / "scripts/studies/curves.py"}
)


def test_the_python_page(tmp_path):
    _, names = run_page("python.md", tmp_path)
    assert names["frame"]["angle_to_truth"].median() < 0.02
    tracks = nemo_reco.reconstruct(names["events"]).tracks["gsf"]
    assert np.median(abs(np.cos(tracks["zenith"]) + names["made"].truth["dir_z"])) < 0.02
    assert np.isfinite(tracks["energy"]).all() and np.isfinite(names["frame"]["energy"]).all()
    assert len(names["frame"]) == len(names["table"]) == len(names["events"]) == 200
    assert 0.01 < nemo_reco.angular_resolution(names["both"], "line fit").value < 0.2
    assert all(
        (tmp_path / name).exists() for name in ("report/index.html", "event.png", "mine.png")
    )


def test_every_picture_of_the_manual_is_shown():
    pages = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    shown = re.findall(r"images/(\w+\.png)", "".join(p.read_text("utf-8") for p in pages))
    assert set(shown) == {path.name for path in ROOT.glob("docs/images/*")}


def test_the_citation_and_the_changelog_have_this_version():
    assert f"\nversion: {nemo_reco.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {nemo_reco.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")


def test_the_likelihood_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = (ROOT / "docs/likelihood.md").read_text(encoding="utf-8"), {}
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, names)
    assert Path("scan.png").exists()


def test_the_python_page_lists_every_public_name():
    assert [name for name in nemo_reco.__all__ if f"`{name}`" not in MANUAL] == []


def test_the_examples_in_help(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = nemo_reco.simulate(3, seed=1, jobs=1)
    names = {"event_id": made.event_id.repeat(made.n_hits), "time": made.time}
    names |= {"position": made.hit_position, "charge": made.charge}
    for example in re.findall(r"::\n((?:\n|    .*\n)+)", nemo_reco.__doc__):
        exec(textwrap.dedent(example), names)
    assert list(names["frame"]["zenith"]) == list(names["table"]["zenith"])
    assert np.isfinite(names["tracks"]["zenith"]).all()


@pytest.mark.parametrize("script", STUDIES, ids=lambda path: path.stem)
def test_a_study_varies_its_setting(script, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr("sys.argv", [script.name, "--quick", "-j1", "-o", str(tmp_path / "a.png")])
    curves = runpy.run_path(str(script), run_name="__main__")["curves"].points
    medians = np.array([[median for _, median, _ in points] for points in curves.values()])
    assert np.all(medians[:, 0] != medians[:, 1]) and medians.min() < 1
    assert (tmp_path / "a.png").exists()
