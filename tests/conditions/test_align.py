"""`align`, from simulated events to corrected tracks and detector files."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from health_checks import without_hits
from helpers import angles_deg, assert_same_results, invoke, nemo_reco_command
from known_files import ARCA_21, ORCA_4, locate

import nemo_reco
from nemo_reco import InputError
from nemo_reco.display.brightest import draw_brightest
from nemo_reco.io.detectors.channel_map import ChannelMap
from nemo_reco.io.detectors.corrected import write_corrected
from nemo_reco.io.detectors.registry import read_channel_map
from nemo_reco.tables.alignment import (
    STRING_ERRORS,
    aligned,
    correction_by,
    layout_columns,
    string_values,
)
from nemo_reco.telescope.layout import Layout

SMALL = nemo_reco.tower_detector(towers_x=5, towers_y=5, tower_spacing_m=100)
POOR = {"miscalibration": {"string_ns": 3, "module_ns": 1, "lean_m": 1}}
LATE_NS = np.bincount([2, 7, 12, 13, 20], [-115, 40, 120, -35, 70], 25)


def with_late_strings(events, late_ns):
    string = np.unique(events.detector.string_id, return_inverse=True)[1]
    return replace(events, time=events.time + late_ns[string[events.pmt]])


def pulls_of(alignment, events, late_ns):
    first = np.unique(events.detector.string_id, return_index=True)[1]
    true = [
        events.detector_truth[name][first] for name in ("string_offset_ns", "lean_x_m", "lean_y_m")
    ]
    misses = string_values(alignment) - np.transpose(true)
    misses[:, 0] -= late_ns + np.mean(misses[:, 0] - late_ns)
    return misses, misses / np.column_stack([alignment.strings[name] for name in STRING_ERRORS])


def made_up(detector, seed=0):
    """An alignment with arbitrary values."""
    layout, rng = Layout.of(detector), np.random.default_rng(seed)
    ids = np.unique(layout.string_id)
    names = ("offset_ns", "lean_x_m", "lean_y_m", *STRING_ERRORS, "n_tracks")
    strings = {"string_id": ids} | {name: rng.uniform(0.1, 1, len(ids)) for name in names}
    modules = {name: rng.random(len(layout.module_id)) for name in ("offset_ns", "offset_error_ns")}
    errors = {"string_ns": 0.5, "module_ns": 0.5, "lean_m": 0.1}
    return nemo_reco.Alignment(
        strings, layout_columns(layout) | modules, errors, layout.is_complete
    )


@pytest.fixture(scope="module")
def events():
    return with_late_strings(
        nemo_reco.simulate(900, seed=4, detector=SMALL, settings=POOR), LATE_NS
    )


@pytest.fixture(scope="module")
def folder(events, tmp_path_factory):
    """After the command has run on the first 700 events, without their truth."""
    folder = tmp_path_factory.mktemp("align")
    blind = replace(events[:700], truth={}, losses={}, detector_truth={}, metadata={})
    nemo_reco.write_events(blind, folder / "a.h5")
    nemo_reco.write_events(events[700:], folder / "b.h5")
    done = nemo_reco_command(
        "align", "a.h5", "-o", "a.json", "--write-geometry", "a.csv", cwd=folder
    )
    assert done.returncode == 0, done.stderr
    assert "cannot tell a common time" in done.stdout
    return folder


@pytest.fixture(scope="module")
def alignment(folder):
    return nemo_reco.read_alignment(folder / "a.json")


def test_it_finds_the_strings_even_far_off_with_true_errors(events, alignment, folder):
    misses, pulls = pulls_of(alignment, events, LATE_NS)
    assert np.all(np.sqrt(np.mean(misses**2, axis=0)) < [0.5, 0.25, 0.25])
    assert 0.4 < np.sqrt(np.mean(pulls**2)) < 1.3
    first = np.unique(SMALL.module_id, return_index=True)[1]
    assert (
        np.std(alignment.modules["offset_ns"] - events.detector_truth["module_offset_ns"][first])
        < 0.75
    )
    held = alignment.provenance["held_out"]
    assert held["share_prompt_after"] > 1.1 * held["share_prompt_before"]
    assert (folder / "a.offsets.png").stat().st_size > 10_000


def test_a_run_starts_from_it(events, alignment, folder, monkeypatch):
    monkeypatch.chdir(folder)
    invoke("run", "b.h5", "-o", "before.h5", "--set", "self_check=false")
    summary = invoke("run", "b.h5", "--alignment", "a.json", "-o", "after.h5").stdout
    assert "from the alignment" in summary and "corrected" not in summary
    before, after = map(nemo_reco.read_results, ("before.h5", "after.h5"))
    assert_same_results(after, nemo_reco.reconstruct(events[700:], alignment=alignment))
    worse, better = (np.median(angles_deg(r.tracks["gsf"], r.truth)) for r in (before, after))
    assert better < 0.6 * worse
    assert "--alignment a.json" in draw_brightest(after, "after.h5", folder)

    invoke("convert", "b.h5", "--alignment", "a.json", "-o", "c.h5")
    assert_same_results(after, nemo_reco.reconstruct(nemo_reco.read_events("c.h5")))
    assert "already" in invoke("run", "c.h5", "--alignment", "a.json").stderr
    with pytest.raises(InputError, match="corrected by another alignment"):
        nemo_reco.reconstruct(nemo_reco.read_events("c.h5"), alignment=made_up(SMALL))
    assert "already" in invoke("run", "b.h5", "--geometry", "a.csv", "--alignment", "a.json").stderr
    invoke("run", "b.h5", "-o", "own.h5", "--max-events", 1)
    assert "alignments differ" in invoke("merge", "own.h5", "after.h5", "-o", "m.h5").stderr
    assert "alignment of 25 strings" in invoke("info", "a.json").stdout


def test_a_few_muons_give_wide_errors_or_a_refusal_on_any_number_of_cores(events):
    some = with_late_strings(events[:60], -LATE_NS)
    one, two = (nemo_reco.align([some[:25], some[25:]], jobs=jobs) for jobs in (1, 2))
    np.testing.assert_array_equal(string_values(one), string_values(two))
    assert np.sqrt(np.mean(pulls_of(one, events, 0)[1] ** 2)) < 1.3
    with pytest.raises(InputError, match="usable track"):
        nemo_reco.align(some[:20])


def test_another_detector_is_refused(alignment, events):
    for changes in [{"tower_spacing_m": 104}, {"towers_x": 11}, {"towers_x": 1}, {"storeys": 12}]:
        other = nemo_reco.tower_detector(
            **{"towers_x": 5, "towers_y": 5, "tower_spacing_m": 100} | changes
        )
        sample = nemo_reco.simulate(1, detector=other)
        with pytest.raises(InputError, match="another detector"):
            nemo_reco.reconstruct(sample, alignment=alignment)
        with pytest.raises(InputError, match="different detectors"):
            nemo_reco.align([events[:5], sample])


def test_an_alignment_outlives_strings_that_are_added_or_taken_out(alignment):
    fewer, more = (
        nemo_reco.tower_detector(towers_x=n, towers_y=5, tower_spacing_m=100) for n in (3, 7)
    )
    offsets_ns = alignment.strings["offset_ns"]

    def by_string(detector):
        return correction_by(alignment, detector).offset_ns.reshape(-1, 72).mean(axis=1)

    np.testing.assert_allclose(by_string(fewer), offsets_ns[:15], atol=0.5)
    with pytest.warns(nemo_reco.InputWarning, match=r"no correction for the strings \[25, 26"):
        np.testing.assert_allclose(by_string(more), np.pad(offsets_ns, (0, 10)), atol=0.5)


def test_a_silent_string_gets_no_correction(events):
    found = nemo_reco.align(without_hits(events[:150], events.detector.string_id == 12))
    assert found.strings["n_tracks"][12] == 0 and not string_values(found)[12].any()


def test_hits_that_carry_positions_get_the_same_corrections(alignment, events):
    one = events[:1]
    table = nemo_reco.events_from_arrays(
        np.zeros(len(one.time), int), one.time, position=one.hit_position
    )
    ours, theirs = aligned(table, alignment), aligned(one, alignment)
    np.testing.assert_allclose(ours.time, theirs.time)
    np.testing.assert_allclose(ours.hit_position, theirs.hit_position)


def test_detectors_known_from_their_hits_are_joined(events):
    parts = [events[row] for row in range(6)]
    layouts = [
        Layout.of(
            nemo_reco.events_from_arrays(0 * one.pmt, one.time, position=one.hit_position).detector
        )
        for one in parts
    ]
    joined = layouts[0]
    for layout in layouts[1:]:
        joined = joined.joined(layout)
    assert (
        len(joined.module_id)
        == len(set(joined.module_id))
        == len(set(SMALL.module_id[events[:6].pmt]))
    )
    assert len(set(joined.string_id)) == 25


@pytest.mark.parametrize("suffix", [".detx", ".csv"])
@pytest.mark.parametrize(
    ("raw", "detector"),
    [("online/km3net_online.root", ORCA_4), ("online/KM3NeT_00000133_JDAQEvent.root", ARCA_21)],
)
def test_a_corrected_detector_does_to_raw_hits_what_the_alignment_does(
    raw, detector, suffix, tmp_path
):
    stated, path = read_channel_map(locate(detector)), tmp_path / f"corrected{suffix}"
    alignment = made_up(stated.detector)
    write_corrected(stated, alignment, path)
    expected = aligned(nemo_reco.read_events(locate(raw), locate(detector)), alignment)
    found = nemo_reco.read_events(locate(raw), path)
    np.testing.assert_allclose(found.time, expected.time, atol=1e-5, rtol=0)
    np.testing.assert_allclose(found.hit_position, expected.hit_position, atol=1e-5, rtol=0)
    if suffix == ".detx":
        again = read_channel_map(path).detx
        for key in ("version", "detid", "validity", "utm_position", "utm_ref_grid", "n_modules"):
            np.testing.assert_equal(again[key], stated.detx[key])


def test_any_detector_can_be_written_as_detx(alignment, events, tmp_path):
    write_corrected(ChannelMap(SMALL), alignment, tmp_path / "a.detx")
    found, expected = (
        nemo_reco.read_detector(tmp_path / "a.detx"),
        aligned(events, alignment).detector,
    )
    np.testing.assert_allclose(
        found.position[found.rows(SMALL.pmt_id)], expected.position, atol=1e-5
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content.update(format_version=2), "newer"),
        (lambda content: content.update(format="other"), "not an alignment"),
        (lambda content: content["strings"].pop("lean_x_m"), "lean_x_m.* is missing"),
        (lambda content: content["modules"]["offset_ns"].pop(), "modules/offset_ns"),
        (lambda content: content["strings"]["offset_ns"].__setitem__(0, None), "finite"),
    ],
)
def test_a_damaged_file_is_refused(folder, tmp_path, change, message):
    content = json.loads((folder / "a.json").read_text(encoding="utf-8"))
    change(content)
    (tmp_path / "b.json").write_text(json.dumps(content), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        nemo_reco.read_alignment(tmp_path / "b.json")


def test_offsets_added_to_orcas_strings_come_back(outside_data):
    (raw,), (detector,) = (
        Path(outside_data, "orca-muons").glob(end) for end in ("*.root", "*.detx")
    )
    events, added_ns = nemo_reco.read_events(raw, detector), np.array([10.0, 0, -6, 3])
    before, after = (
        nemo_reco.align(one).strings for one in (events, with_late_strings(events, added_ns))
    )
    misses = after["offset_ns"] - before["offset_ns"] - (added_ns - added_ns.mean())
    # The prior holds the sound detector's offsets near zero, so the misses scatter by one error.
    assert np.all(abs(misses) < 2 * after["offset_error_ns"])
    assert np.all(after["offset_error_ns"] < 0.5)


def test_a_common_lean_is_found_and_not_taken_for_clocks():
    detector = nemo_reco.string_detector(strings=19, string_spacing_m=90)
    conditions = {"bend_m": 4, "bend_curvature": 0}
    settings = {"source": {"kind": "atmospheric-muons"}, "conditions": conditions}
    strings = nemo_reco.align(nemo_reco.simulate(500, detector=detector, settings=settings)).strings
    assert strings["lean_x_m"].mean() == pytest.approx(4, abs=1.2)
    assert 0.3 < strings["lean_x_error_m"].mean() < 0.7
    assert np.std(strings["offset_ns"]) < 0.4
