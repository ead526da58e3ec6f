"""The tutorials run as they are written, and come to what their text says."""

import re

import nbformat
import pytest
from manual import DOCS, PICTURES, run_page
from nbclient import NotebookClient

import nemo_reco

pytestmark = pytest.mark.slow


def followed(page, folder):
    text, names = run_page(page, folder)
    assert all(any(folder.glob(picture)) for picture in PICTURES[page].values())
    return "".join(re.findall(r"```text\n(.*?)```", text, re.S)), names


def test_from_a_simulation_to_a_resolution(tmp_path):
    _, names = followed("tutorials/resolution.md", tmp_path)
    gsf, ekf = (nemo_reco.angular_resolution(tmp_path / "muons.reco.h5", m) for m in ("gsf", "ekf"))
    assert gsf.value < 0.0014 and ekf.value > 1.3 * gsf.value
    assert names["covered"].mean() == pytest.approx(0.68, abs=0.04)


def test_from_a_changing_sea_to_a_source(tmp_path):
    printed, names = followed("tutorials/sea.md", tmp_path)
    assert not names["recorded"].truth
    assert re.search(r"string 7 is about (49|50|51) ns late from 2026-03-01 1[12]", printed)
    assert "corrected for the current" in printed and "\n0 of the muons pass" in printed
    ra, dec = map(float, re.search(r"hot spot 1 at (\S+),(\S+):", printed).groups())
    assert abs(ra - 83.87) < 1.5 and abs(dec + 69.27) < 0.5 and "p ≤ 0.001" in printed


def test_comparing_two_designs(tmp_path):
    printed, _ = followed("tutorials/designs.md", tmp_path)
    first_look, _, verdict = printed.partition("wrote first-look")
    assert "cannot be told apart" in first_look and "more events of far" in first_look
    assert "far is more sensitive" in verdict


def test_the_python_page_runs_in_a_jupyter_kernel(tmp_path):
    """pyplot is never imported there, so the figures must show themselves."""
    page = (DOCS / "python.md").read_text(encoding="utf-8")
    shown = ["picture", "frame", "tables", "results", "nemo_reco.SimulationSettings()"]
    sources = [*re.findall(r"```python\n(.*?)```", page, re.S), *shown]
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, sources)])
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    picture, frame, *others = (cell.outputs[0].data for cell in notebook.cells[-len(shown) :])
    assert "image/png" in picture and "<table" in frame["text/html"]
    assert all(len(output["text/plain"]) < 600 for output in others)
