"""Detector files of every format, and settings files."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known_files import ARCA_21, ARCA_115, locate

import nemo_reco
from nemo_reco import ReconstructionSettings
from nemo_reco._support.errors import InputError
from nemo_reco.io.detectors.corrected import _place_on_earth
from nemo_reco.io.detectors.registry import read_channel_map, read_detector
from nemo_reco.io.events.registry import read_events
from nemo_reco.io.settings_file import read_settings
from nemo_reco.telescope.cherenkov import Medium
from nemo_reco.telescope.site import site_of_utm

DETX = """# a comment
-23 v5
1500000000.1 9999999999.0
UTM WGS84 32N 256500.0 4743000.0 -2425.0
3
80 1 0 0 0 0 1 0 0 0 0 0 0
81 1 1 9 9 9 1 0 0 0 55.5 2 3
 11 1.5 0 40 0 0 -2 100.5 0
# comments may come anywhere
 12 2.5 0 40 0 0 -1 200.5 1
 13 3.5 0 40 0 0 -1 300.5 6
82 1 2 9 9 9 1 0 0 0 0 16 1
 14 4.5 0 80 0 0 -1 400.5 0
"""
GEO = "### Metadata ###\nMedium:\tice\n### Modules ###\n1.5\t0\t-9\t1\t0\n2.5\t0\t-9\t2\t0\n"
CSV = "pmt_id,x,y,z,enabled\n11,1.5,0,40,true\n12,2.5,0,40,false\n"
TOML = "towers_x = 2\ntowers_y = 1\nbar_length_m = 3.5\nstoreys = 1\n"


def write(folder, content, encoding="utf-8"):
    (folder / "file").write_bytes(content.encode(encoding))
    return folder / "file"


def test_detx(tmp_path):
    calibration = read_channel_map(write(tmp_path, DETX))
    detector = calibration.detector
    assert detector.position[:, 0].tolist() == [1.5, 2.5, 3.5, 4.5]
    assert detector.enabled.tolist() == [True, False, True, False]
    assert detector.direction[0].tolist() == [0, 0, -1]
    assert calibration.channel.tolist() == [0, 1, 2, 0]


def test_raw_hits_get_their_offset_and_lose_their_slewing(tmp_path):
    (tmp_path / "hits.csv").write_text(
        "event_id,dom_id,channel_id,time,tot\n1,81,0,1000,40\n1,81,1,1000,26\n1,81,2,1000,10\n"
    )
    events = read_events(tmp_path / "hits.csv", write(tmp_path, DETX))
    assert events.time == pytest.approx([1000 + 100.5 + 2.11, 1000 + 300.5 - 3.89])
    assert events.table["n_disabled_hits"].tolist() == [1]


@pytest.mark.parametrize("version", ["v1", "v2", "v3", "v4", "v5", "v5_invalid_multiline_comments"])
def test_detx_versions_agree_with_km3det(version, real_file):
    import km3det.detector

    path = real_file(f"detx/detx_{version}.detx")
    ours, theirs = read_channel_map(path), km3det.detector.Detector(path).pmts
    assert np.array_equal(ours.detector.position[:, 2], theirs["pos_z"])
    assert np.array_equal(ours.t0_ns, theirs["t0"])


def test_datx_equals_its_detx_twin(real_file, tmp_path):
    datx = real_file(ARCA_21.replace("detx", "datx"))
    binary, text = read_channel_map(datx), read_channel_map(real_file(ARCA_21))
    assert np.allclose(binary.detector.position, text.detector.position, atol=1e-3)
    assert np.allclose(binary.t0_ns, text.t0_ns, rtol=0, atol=1e-3)
    (tmp_path / "cut").write_bytes(datx.read_bytes()[:50_000])
    with pytest.raises(InputError, match="truncated"):
        read_detector(tmp_path / "cut")


def test_other_formats(tmp_path):
    geo = read_detector(write(tmp_path, GEO))
    assert (geo.medium, geo.string_id.tolist(), geo.direction.any()) == ("ice", [1, 2], False)
    assert read_detector(write(tmp_path, CSV)).enabled.tolist() == [True, False]
    assert len(read_detector(write(tmp_path, TOML))) == 8
    assert len(read_detector("nemo")) == 5832


@given(
    content=st.sampled_from([DETX, GEO, CSV, TOML]),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac-roman"]),
    line_end=st.sampled_from(["\r\n", "\r", "\n\n", " \n"]),
    case=st.sampled_from([str.upper, str.lower]),
    decimal_comma=st.booleans(),
)
def test_as_people_save_them(tmp_path_factory, content, encoding, line_end, case, decimal_comma):
    folder = tmp_path_factory.mktemp("detector")
    clean = read_detector(write(folder, content))
    title = "# Détecteur\n" if content is TOML else "Détecteur\n"
    if decimal_comma:
        content = content.replace(",", ";").replace(".", ",")
    other = read_detector(write(folder, (title + case(content)).replace("\n", line_end), encoding))
    for name in ("pmt_id", "position", "direction", "enabled", "medium"):
        assert np.array_equal(getattr(other, name), getattr(clean, name))


@given(length=st.integers(0, len(DETX) - 2))
def test_a_cut_detx_is_refused(tmp_path_factory, length):
    with pytest.raises(InputError):
        read_detector(write(tmp_path_factory.mktemp("detx"), DETX[:length]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (DETX.replace("v5", "v6"), "version 6"),
        (DETX.replace("\n3\n", "\n2\n"), "line 12: .*after the last"),
        (DETX.replace("\n3\n", "\n1000000000000\n"), "truncated"),
        (DETX.replace("16 1\n", "16 1000000000000\n"), "truncated"),
        (DETX.replace("200.5 ", ""), "line 10: .*8 values"),
        (DETX.replace("200.5", "2OO.5"), "line 10: .*number"),
        (GEO + "1 2\n", "line 6: .*five numbers"),
        (CSV + "11,0,0,0,1\n", "11 occurs twice"),
        (CSV + "13,,0,0,1\n", "PMT row 3: pos_x"),
        (TOML + "storys = 3\n", "Did you mean 'storeys'"),
        (TOML + "tower_spacing_m = 1,400\n", "line 5: .*decimals or thousands"),
        ("towers_x = 1000\ntowers_y = 1000\n", "limit"),
        ("Dear colleague,\nthe file follows.\n", "not a detector file"),
    ],
    ids=lambda value: repr(value[-20:]),
)
def test_malformed(tmp_path, content, message):
    with pytest.raises(InputError, match=f"file.*{message}"):
        read_detector(write(tmp_path, content))


def test_a_setting_may_name_its_section():
    given = {"gsf.components": 8, "gsf": {"branching_hits": 3}}
    own = ReconstructionSettings.of(given).gsf
    assert (own.components, own.branching_hits) == (8, 3)


def test_settings(tmp_path):
    path = write(tmp_path, "Phase-Index = 1,31 # glace é\r\n", "utf-16")
    assert read_settings(path, Medium) == Medium(phase_index=1.31)
    with pytest.raises(InputError, match=r"file: unknown setting.*'group_index'"):
        read_settings(write(tmp_path, "grup_index = 1.4\n"), Medium)
    with pytest.raises(InputError, match="file, line 2: 'group_index =' is not TOML"):
        read_settings(write(tmp_path, "\ngroup_index =\n"), Medium)


@pytest.mark.parametrize(
    ("text", "n_strings", "n_pmts", "n_neighbours"),
    [
        (
            'strings = 19\ngrid = "hexagonal"\nstring_spacing_m = 50\nmodules = 4',
            19,
            19 * 4 * 31,
            6,
        ),
        (
            'strings_x = 3\nstrings_y = 5\nstring_spacing_m = 50\nsensor = "pmt10"',
            15,
            15 * 18 * 3,
            4,
        ),
        ('towers = 7\ngrid = "Hexagonal"\ntower_spacing_m = 50\nstoreys = 2', 7, 7 * 2 * 4, 6),
        (
            "modules = 2\nplaces_m = [\n[0, 0],\n[50, 0],\n[0, 50],\n[90, 90],\n[9, 199],\n]",
            5,
            310,
            2,
        ),
        (
            'storeys = 1\nsensor = "km3net"\npmts_per_module = 31\nplaces_m = [[0, 0], [0, 50]]',
            2,
            124,
            1,
        ),
    ],
)
def test_layouts(tmp_path, text, n_strings, n_pmts, n_neighbours):
    (tmp_path / "layout.toml").write_text(text)
    detector = read_detector(tmp_path / "layout.toml")
    axes = np.array(
        [detector.position[detector.string_id == k].mean(axis=0) for k in range(n_strings)]
    )
    apart_m = np.linalg.norm(axes[:, None] - axes, axis=2)
    assert (len(detector), detector.string_id.max() + 1) == (n_pmts, n_strings)
    assert np.isclose(apart_m, 50).sum(axis=1).max() == n_neighbours
    assert apart_m[apart_m > 0].min() == pytest.approx(50)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("strings = 3\nstoreys = 2", "describes towers, but 'strings' strings"),
        ("strings = 3\nplaces_m = [[0, 0]]", "given in two ways"),
        ("modules = 3\nplaces_m = [[0, 0], [1, 2, 5]]", "not a list of pairs"),
        ("modules = 3\nplaces_m = [[0, 0], [0, 0]]", "twice"),
        ("strings = 3\npmts_per_module = 0", "cannot be 0"),
    ],
)
def test_impossible_layouts(tmp_path, text, cause):
    (tmp_path / "layout.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_detector(tmp_path / "layout.toml")


def test_the_shipped_arca_is_like_km3nets():
    ours, theirs = map(read_detector, ("arca", locate(ARCA_115)))
    assert len(ours) == len(theirs) == len(read_detector("orca"))
    np.testing.assert_allclose(ours.position.std(axis=0), theirs.position.std(axis=0), rtol=0.05)
    np.testing.assert_allclose(ours.site, theirs.site, atol=1e-4)
    assert (ours.direction[:31] @ theirs.direction[:31].T).max(axis=0).min() > np.cos(0.01)


def test_a_detx_has_the_site_only_if_its_axes_follow_the_grid():
    on_grid = nemo_reco.string_detector(strings=3, modules=2)
    turned = nemo_reco.string_detector(strings=3, modules=2, latitude_deg=36.3, longitude_deg=16.1)
    header = [_place_on_earth(detector.site) for detector in (on_grid, turned)]
    sites = [site_of_utm(place["utm_ref_grid"], *place["utm_position"]) for place in header]
    assert sites[0] == pytest.approx(on_grid.site, abs=0.01) and sites[1] is None
