"""The commands as a user runs them. They share one demo, which is the slow part."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas
import pytest
from helpers import invoke
from matplotlib.figure import Figure
from matplotlib.image import imread

import nemo_reco
from nemo_reco.display.direction_map import draw_sky_map
from nemo_reco.display.view import view_of
from nemo_reco.report.figures.observed import residuals
from nemo_reco.report.paper.claims import claims
from nemo_reco.tables.columns import track_table

MARKUP = "<img src=x onerror=alert(1)>$\\oops$"


def summary_of(directory):
    return json.loads((directory / "summary.json").read_text())


def is_drawn(png):
    return imread(png)[..., :3].std() > 0.03


def test_the_demo_ends_with_the_comparison_and_the_report(demo, demo_results):
    directory, printed = demo
    assert printed.endswith(f"wrote {directory / 'index.html'}\n")
    summary, parts = summary_of(directory), directory / "figures-and-tables"
    assert len([*directory.iterdir()]) == 7
    medians = {row["method"]: row["median_angle_deg"] for row in summary["tables"]["methods"]}
    assert set(medians) == set(demo_results.tracks)
    assert all(f"\n{method} " in printed for method in medians)
    assert medians["gsf"] == pytest.approx(
        np.degrees(nemo_reco.angular_resolution(demo_results)[0])
    )
    for name in ("resolution_by_energy", "effective_area", "energy", "pulls", "residuals"):
        assert is_drawn(parts / f"{name}.png")
        assert (parts / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    for name, table in summary["tables"].items():
        with (parts / f"{name}.csv").open(encoding="utf-8") as file:
            assert len(list(csv.DictReader(file))) == len(table)


def test_the_demos_page_finds_its_parts_one_folder_down(demo):
    page = (demo[0] / "index.html").read_text(encoding="utf-8")
    links = set(re.findall(r'<a href="([^"]*)"', page))
    assert {"event.html", "figures-and-tables/methods.csv"} <= links
    assert all((demo[0] / link).is_file() for link in links)


def test_existing_outputs_are_refused(command, demo):
    directory = demo[0]
    for arguments in [
        ("demo", "-o", directory),
        ("study", directory / "events.reco.h5", "-o", directory),
        ("show", directory / "events.h5", "--event", 0, "-o", directory / "event.png"),
    ]:
        assert "--overwrite" in command(*arguments, status=2)


def test_bad_input_leaves_no_report(command, demo, tmp_path):
    printed = command("study", demo[0] / "events.h5", "-o", tmp_path / "out", status=2)
    assert "not a result file" in printed
    assert not list(tmp_path.iterdir())


def test_a_report_without_truth_replaces_an_earlier_one_and_nothing_else(
    command, demo, smeared, tmp_path
):
    directory = shutil.copytree(demo[0], tmp_path / "out")
    for path in [*(directory / "figures-and-tables").iterdir()]:
        path.replace(directory / path.name)
    (directory / "figures-and-tables").replace(directory / ".report.partial")  # as after a kill
    (directory / "mine.png").write_text("mine")
    nemo_reco.write_results(replace(smeared(1), truth={}), tmp_path / "data.h5")
    printed = command("study", tmp_path / "data.h5", "-o", directory, "--overwrite")
    assert "Up-going" in printed and "Median angle" not in printed
    left = {path.name for path in directory.iterdir()} - set(summary_of(directory)["files"])
    assert left == {"mine.png", "events.h5", "events.reco.h5", "event.png", "event.html"}
    assert is_drawn(directory / "tracks.png")


def test_no_events_still_give_a_report(smeared, tmp_path):
    nemo_reco.write_report(smeared(0), tmp_path)
    assert summary_of(tmp_path)["n_events"] == 0


def test_events_that_all_failed_still_give_a_report(smeared, tmp_path):
    results = smeared(6)
    results.tracks["gsf"][:] = track_table(np.arange(6), {})
    results.covariance["gsf"][:] = np.nan
    nemo_reco.write_report(results, tmp_path)
    (row,) = summary_of(tmp_path)["tables"]["methods"]
    assert (row["median_angle_deg"], row["median_position_m"]) == (180, None)


def test_names_stay_text(command, smeared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [f"{MARKUP}.h5", "=1+1.h5"]
    for name, tilt in zip(names, (1e-3, 2e-3), strict=True):
        nemo_reco.write_results(replace(smeared(5, tilt=tilt), truth={}), name)
    command("study", *names, "-o", "out", "--title", MARKUP)
    page = Path("out/index.html").read_text(encoding="utf-8")
    assert "<img src=x" not in page and "<h1>&lt;img src=x" in page and "gsf (&lt;img" in page
    assert "\n'=1+1.h5," in Path("out/inputs.csv").read_text()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
@pytest.mark.usefixtures("no_figures")
def test_a_name_that_is_not_utf8_keeps_its_bytes_as_escapes(smeared, tmp_path):
    paths = [tmp_path / os.fsdecode(name) for name in (b"caf\xe9.h5", b"b.h5")]
    for seed, path in enumerate(paths):
        nemo_reco.write_results(smeared(5, seed), path)
    nemo_reco.write_report(paths, tmp_path / "out", compare=True)
    for name in ("index.html", "methods.csv", "summary.json"):
        assert "caf\\udce9" in (tmp_path / "out" / name).read_text(encoding="utf-8")


@pytest.mark.usefixtures("no_figures")
def test_a_cell_that_does_not_apply_is_left_out_and_whole_numbers_stay_whole(smeared, tmp_path):
    samples = [smeared(5), replace(smeared(5, seed=1), truth={})]
    tables = nemo_reco.write_report(samples, tmp_path, compare=True)
    for rows in (tables["outcomes"], summary_of(tmp_path)["tables"]["outcomes"]):
        simulated, recorded = rows
        assert type(simulated["n_over_10deg_off"]) is int and "n_over_10deg_off" not in recorded
    with (tmp_path / "outcomes.csv").open(encoding="utf-8") as file:
        assert [row["n_over_10deg_off"] for row in csv.DictReader(file)] == ["0", ""]


def test_show_fits_the_event_itself(command, demo, demo_results, tmp_path):
    page = tmp_path / "event.html"
    command("show", demo[0] / "events.h5", "--event", 7, "--title", MARKUP, "-o", page)
    text = page.read_text(encoding="utf-8")
    assert f"zenith {np.degrees(demo_results.tracks['gsf']['zenith'][7]):.2f}°" in text
    assert "<img src=x" not in text and "<h1>&lt;img src=x" in text


def test_show_finds_an_id_that_is_out_of_order(command, demo, tmp_path):
    events = nemo_reco.read_events(demo[0] / "events.h5", max_events=9)[[2, 8, 3]]
    nemo_reco.write_events(events, tmp_path / "few.h5")
    tracks, picture = demo[0] / "events.reco.h5", tmp_path / "event.png"
    command("show", tmp_path / "few.h5", "--event", 3, "--tracks", tracks, "-o", picture)
    assert is_drawn(picture)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--event 999 -o a.png", "no event 999"),
        ("--row 999 -o a.png", "no row 999"),
        ("-o a.png", "Choose with --event"),
        ("--event 1 -o a.txt", "End it in .png"),
        ("--event 1 --method likelyhood -o a.png", "Did you mean 'likelihood'"),
    ],
)
def test_show_says_what_is_wrong(command, demo, tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    assert cause in command("show", demo[0] / "events.h5", *options.split(), status=2)
    assert not list(tmp_path.iterdir())


def test_the_tracks_of_another_file_are_refused(demo_results, tmp_path):
    with pytest.raises(nemo_reco.InputError, match="other hits"):
        other = nemo_reco.simulate(1, seed=99, jobs=1)
        nemo_reco.draw_event(other, tmp_path / "event.png", results=demo_results)


def test_the_hits_in_colour_are_the_muons(demo, demo_results):
    event = nemo_reco.read_events(demo[0] / "events.h5")
    event = event[int(demo_results.tracks["gsf"]["n_hits_used"].argmax())]
    view, is_signal = view_of(event, demo_results, None, ""), event.hit_columns["signal"] != 0
    assert is_signal[view.is_in_time].mean() > 0.9
    assert view.lit_modules.charge_pe.sum() == pytest.approx(event.charge[view.is_in_time].sum())


def test_an_event_without_a_track_is_drawn(nemo, tmp_path):
    event = nemo_reco.events_from_arrays(1, [0.0, 9.0], pmt_id=[0, 70], detector=nemo)
    results = nemo_reco.reconstruct(event)
    nemo_reco.draw_event(event, tmp_path / "event.png", results=results)
    nemo_reco.draw_event(event, tmp_path / "event.html", results=results)
    assert is_drawn(tmp_path / "event.png")
    assert "gsf: too few hits" in (tmp_path / "event.html").read_text(encoding="utf-8")


def test_calibrate_draws_its_residuals(command, demo, tmp_path):
    command("calibrate", demo[0] / "events.h5", "--method", "gsf", "-o", tmp_path / "model.json")
    assert is_drawn(tmp_path / "model.residuals.png")


_PROBE = """<script>
const faults = [];
addEventListener("error", e => faults.push(e.message || "unloaded element"), true);
addEventListener("unhandledrejection", e => faults.push(String(e.reason)));
console.error = message => faults.push(String(message));
addEventListener("load", () => setTimeout(() => {
  const count = query => document.querySelectorAll(query).length;
  const drawn = [...document.images].filter(image => image.naturalWidth > 500).length;
  const fetched = performance.getEntriesByType("resource").map(entry => entry.name);
  const button = document.querySelector("footer button"), box = button?.getBoundingClientRect();
  if (box && document.elementFromPoint(box.x + 5, box.y + 5) !== button) faults.push("hidden");
  document.body.textContent = "@@" + JSON.stringify(
    {faults, fetched, drawn, images: count("img"), scenes: count(".gl-container canvas")}) + "@@";
}, 500));
</script>"""
_OFFLINE_BROWSER = (
    "--headless --disable-quic --no-first-run --disable-background-networking --disable-sync "
    "--disable-component-update --enable-unsafe-swiftshader --virtual-time-budget=5000 --dump-dom"
)


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")
@pytest.mark.parametrize(("name", "scenes"), [("index.html", 0), ("event.html", 1)])
def test_a_page_loads_alone_and_offline(demo, tmp_path, name, scenes):
    page, text = tmp_path / name, (demo[0] / name).read_text(encoding="utf-8")
    page.write_text(text.replace("<title>", _PROBE + "<title>", 1), encoding="utf-8")
    flags = [*_OFFLINE_BROWSER.split(), "--host-resolver-rules=MAP * ~NOTFOUND"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    browser = ["chromium", *flags, f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    shown = subprocess.run(browser, capture_output=True, text=True, timeout=180, check=True).stdout
    found = json.loads(shown.rpartition("<body>")[2].split("@@")[1])
    assert (found["faults"], found["fetched"], found["scenes"]) == ([], [], scenes)
    assert found["drawn"] == found["images"] > 0


def test_the_first_of_many_methods_is_drawn_whichever_it_is(muons, tmp_path):
    results = nemo_reco.reconstruct(muons[:12], "robust,ekf,kfs,trimmed,prefit")
    tables = nemo_reco.write_report(results, tmp_path)
    peak = residuals(pandas.DataFrame(tables["hit_residuals"]), {}).axes[0]
    assert [curve.get_label() for curve in peak.patches] == ["robust"]


@pytest.mark.parametrize(("errors", "is_shown"), [(1, True), (7, True), (100, False)])
def test_the_map_shows_the_other_track_or_says_how_far_it_is(muons, errors, is_shown):
    view = view_of(muons[0], nemo_reco.reconstruct(muons[0]), None, "")
    view = replace(view, hypotheses=view.hypotheses[:1])
    fit, true = view.lines
    angle = errors * float(view.hypotheses["angular_error"][0])
    aside = np.cross(fit.direction, [0, 0, 1])
    turned = np.cos(angle) * fit.direction + np.sin(angle) * aside / np.linalg.norm(aside)
    axes = Figure().subplots()
    draw_sky_map(axes, replace(view, lines=[fit, true._replace(direction=turned)]))
    mark = axes.lines[-1]
    assert (np.abs(mark.get_xydata()).max() < axes.get_xlim()[1]) == is_shown
    assert mark.get_label().endswith(f"{np.degrees(angle):.3g}° away") != is_shown


@pytest.mark.usefixtures("no_figures")
def test_the_remains_of_a_killed_study_are_removed(command, smeared, tmp_path):
    (remains := tmp_path / "out/.report.tmp").mkdir(parents=True)
    (remains / "pulls.png").touch()
    nemo_reco.write_results(smeared(5), tmp_path / "a.h5")
    command("study", tmp_path / "a.h5", "-o", tmp_path / "out")
    assert not [*remains.parent.glob(".*")]


@pytest.mark.parametrize("words", ["--help", "info few.h5"])
def test_help_and_info_load_neither_pandas_nor_jinja(muons, tmp_path, words):
    nemo_reco.write_events(muons[:3], tmp_path / "few.h5")
    python = [sys.executable, "-X", "importtime", "-m", "nemo_reco", *words.split()]
    done = subprocess.run(python, cwd=tmp_path, capture_output=True, text=True, check=True)
    loaded = set(re.findall(r"^import time:.*\| +(\w+)", done.stderr, re.MULTILINE))
    assert "typer" in loaded and not loaded & {"pandas", "jinja2"}


def test_the_paper_demo_holds_each_claim_against_its_numbers(tmp_path):
    done = invoke("demo", "--paper", "-n", 120, "-o", tmp_path / "talk", "-j1")
    assert done.exit_code == 0 and done.stdout.count("hold") >= 6
    summary = json.loads((tmp_path / "talk/summary.json").read_bytes())
    methods = {row["method"]: row for row in summary["tables"]["methods"]}
    ratio = (
        methods["kfs (as in the talk)"]["median_angle_deg"]
        / methods["likelihood"]["median_angle_deg"]
    )
    claim = summary["claims"][1]
    assert claim["holds"] and f"{ratio:.1f} times as large" in claim["sentence"]
    assert methods["kfs (as in the talk)"]["paper_angle_ratio"] == pytest.approx(12.3 / 1.95)
    assert all(
        (tmp_path / f"talk/{name}.png").exists() for name in ("residuals", "errors", "scans")
    )

    tables = {name: pandas.DataFrame(rows) for name, rows in summary["tables"].items()}
    for fit_ms, holds in [(0.01, True), (10.0, False)]:
        tables["methods"].loc[tables["methods"]["method"] != "likelihood", "fit_ms"] = fit_ms
        speed = claims(tables)[-1]
        assert speed.holds == holds and ("analytic derivatives" in speed.sentence) != holds
    assert "not empty" in invoke("demo", "--paper", "-o", tmp_path / "talk").stderr


def test_designs_with_the_same_muons_are_compared_by_their_angles(tmp_path, no_figures):
    for name, jitter_ns in {"sharp": 1, "blurred": 15}.items():
        module = {"transit_time_spread_ns": jitter_ns}
        events = nemo_reco.simulate(
            150, detector=nemo_reco.tower_detector(towers=16, module=module)
        )
        results = nemo_reco.reconstruct(events, settings={"self_check": False})
        nemo_reco.write_results(results, tmp_path / f"{name}.h5")
    inputs = tmp_path / "blurred.h5", tmp_path / "sharp.h5"
    done = invoke("study", *inputs, "--compare", "-o", tmp_path / "report")
    assert done.stdout.startswith("sharp is more accurate. For the muons of these")
