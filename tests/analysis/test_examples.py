"""The examples of the manual, and the study scripts in their quick modes."""

import re
import runpy
import textwrap
from pathlib import Path

import numpy as np
import pytest

import nemo_reco

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs/python.md").read_text(encoding="utf-8")
STUDIES = sorted(
    set((ROOT / "scripts/studies").glob("*.py")) - {ROOT / "scripts/studies/curves.py"}
)


def test_the_python_page(tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL):
        exec(example, names)
    assert np.median(abs(np.cos(names["tracks"]["zenith"]) + names["made"].truth["dir_z"])) < 0.02
    assert np.isfinite(names["tracks"]["energy"]).all()
    assert len(names["frame"]) == len(names["table"]) == 20
    assert Path("report/index.html").exists() and Path("event.png").exists()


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
