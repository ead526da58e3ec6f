"""Telescope files: what they mean, what they refuse, and what is stored of them."""

import json
import math
import tomllib

import h5py
import numpy as np
import pytest
from helpers import invoke
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

import nemo_reco
from nemo_reco import InputError, OpticalModule, Water
from nemo_reco.io.detectors.registry import read_channel_map
from nemo_reco.telescope.part import part_of_record, part_record
from nemo_reco.telescope.water import medium_of

EXAMPLE = """
name = "Two small clusters"
latitude_deg = 47.74
longitude_deg = -127.73
depth_m = 2660
strings = 7
clusters_m = [[0, 0], [400, 0]]

[module]
like = "km3net"
pmt_directions_deg = [[180, 0], [120, 0], [120, 180]]
radius_m = 0.2

[water]
like = "capo-passero"
wavelength_nm = [350, 450, 550]
absorption_length_m = [9.7, 27.7, 11.2]
scattering_length_m = [25, 50, 90]
mean_cosine = 0.9
salinity_ppt = 34.8
temperature_c = 1.8

[trigger]
min_modules = 3
"""


@pytest.fixture
def read(tmp_path):
    def read(text, name="telescope.toml"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return nemo_reco.read_detector(tmp_path / name)

    return read


def test_the_file_and_python_describe_the_same_telescope(read):
    detector = read(EXAMPLE)
    assert (len(detector), len(set(detector.string_id))) == (14 * 18 * 3, 14)
    assert detector.site == (47.74, -127.73, 0, 2660)
    first = detector.position[:3] - detector.position[0] + [0, 0, -0.2]
    np.testing.assert_allclose(first, 0.2 * detector.direction[:3], atol=1e-9)
    np.testing.assert_allclose(detector.direction[2], [-math.sqrt(0.75), 0, -0.5], atol=1e-9)
    np.testing.assert_allclose(np.subtract(*np.split(detector.position, 2)), [[-400, 0, 0]] * 378)
    assert detector.water.absorption_at(400) == pytest.approx((9.7 + 27.7) / 2)
    assert detector.water.depth_m == 2300  # 2,660 m, less the middle of 65 and 677

    keys = tomllib.loads(EXAMPLE)
    keys |= {"module": OpticalModule(**keys["module"]), "water": Water(**keys["water"])}
    built = nemo_reco.string_detector(**keys, grid="square")
    np.testing.assert_array_equal(built.position, detector.position)
    for part in ("module", "water", "trigger", "site"):
        assert getattr(built, part) == getattr(detector, part)


def test_a_single_length_scales_the_known_curve():
    known, wavelength_nm = Water(like="antares"), np.linspace(300, 600, 31)
    for water, at_nm in [
        (Water(like="antares", absorption_length_m=20), 450),
        (Water(like="antares", wavelength_nm=[488], absorption_length_m=[20]), 488),
    ]:
        scaled = known.absorption_at(wavelength_nm) * 20 / known.absorption_at(at_nm)
        np.testing.assert_allclose(water.absorption_at(wavelength_nm), scaled)
        assert water.scattering_length_m == known.scattering_length_m
    coarse = Water(wavelength_nm=[400, 500], scattering_length_m=[30, 60])
    np.testing.assert_allclose(
        coarse.absorption_at(wavelength_nm), Water().absorption_at(wavelength_nm)
    )


def test_indices_are_those_measured_and_the_group_index_is_a_derivative():
    baikal = Water(like="baikal")
    assert baikal.phase_index_at(475) == pytest.approx(1.3398, abs=1e-3)  # Naumov's BaikalWater
    assert baikal.group_index_at(475) == pytest.approx(1.3675, abs=1.5e-3)
    wavenumber = np.array([1 / 460.1, 1 / 459.9])
    slope = np.diff(baikal.phase_index_at(1 / wavenumber) * wavenumber) / np.diff(wavenumber)
    assert baikal.group_index_at(460) == pytest.approx(slope[0], abs=1e-3)
    assert medium_of(Water()).model_dump() == {"phase_index": 1.3499, "group_index": 1.3797}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mean_cosine", "mean_cosin", r"\[water\].*'mean_cosin'.*Did you mean 'mean_cosine'"),
        ("[water]", "[watter]", "'watter'.*Did you mean 'water'"),
        ("depth_m", "dept_m", "'dept_m'.*Did you mean 'depth_m'"),
        ("min_modules = 3", "modules = 20", "'modules'.*above the first section"),
        ("[25, 50, 90]", "[25, 50]", "'scattering_length_m' has 2 values.*'wavelength_nm' has 3"),
        ("[25, 50, 90]", "[25]", "'scattering_length_m' has 1 values"),
        ("wavelength_nm = [350, 450, 550]", "", "'wavelength_nm' is missing"),
        ("[350, 450, 550]", "[550, 450, 350]", "'wavelength_nm' does not rise"),
        ("[350, 450, 550]", "[0.35, 0.45, 0.55]", "'wavelength_nm' cannot be 0.35"),
        (" 27.7", " -27.7", "'absorption_length_m' cannot be -27.7"),
        (" 27.7", " nan", "'absorption_length_m' cannot be nan"),
        ("radius_m = 0.2", "efficiency = 27", "'efficiency' cannot be 27.*not a percentage"),
        ("radius_m = 0.2", "area_m2 = 507", "'area_m2' cannot be 507"),
        ("radius_m = 0.2", "efficiency = 0", "'efficiency' is 0"),
        ("mean_cosine = 0.9", "mean_cosine = 90", "'mean_cosine'.*not a percentage"),
        ("[120, 180]]", "[120]]", "'pmt_directions_deg' is not a list of pairs"),
        ("[120, 180]]", "[-30, 180]]", "'pmt_directions_deg' has a zenith outside"),
        ("strings = 7", "strings = 7\npmts_per_module = 4", "'pmts_per_module' is 4, but"),
        ("[400, 0]", "[0, 0]", "'clusters_m' lists .* twice"),
        ("longitude_deg = -127.73", "", "only one of 'latitude_deg'"),
        ('like = "km3net"', 'like = "icecube"', "'like' cannot be 'icecube'"),
        ("strings = 7", 'pmts = "a.geo"', "'pmts' gives the layout, and so does 'clusters_m'"),
        ("strings = 7\nclusters_m = [[0, 0], [400, 0]]", 'pmts = "a.geo"', "'pmts'.*no file"),
    ],
)
def test_a_slip_is_named(read, old, new, message):
    with pytest.raises(InputError, match=f"telescope.toml.*{message}"):
        read(EXAMPLE.replace(old, new))


@pytest.mark.parametrize("count", [1, 16])
def test_a_module_may_have_any_number_of_pmts(read, count):
    detector = read(f"strings = 2\nmodules = 3\npmts_per_module = {count}")
    assert len(detector) == 6 * count
    mean = detector.direction.mean(axis=0)
    np.testing.assert_allclose(mean, [0, 0, -1 * (count == 1)], atol=0.02)


def test_the_penrose_grid_has_the_tiling_s_two_distances_and_its_density():
    strings = nemo_reco.string_detector(
        grid="penrose", strings=1211, string_spacing_m=1, modules=1, pmts_per_module=1
    )
    places, golden = strings.position[:, :2], (1 + math.sqrt(5)) / 2
    nearest = KDTree(places).query(places, k=2)[0][:, 1]
    assert set(nearest.round(6)) == {round(1 / golden, 6), 1.0}
    rhomb = (golden * math.sin(0.4 * math.pi) + math.sin(0.2 * math.pi)) / (golden + 1)
    assert math.pi * np.hypot(*places.T).max() ** 2 == pytest.approx(1211 * rhomb, rel=0.03)


def test_places_from_another_file_get_the_module_s_pmts(read, tmp_path):
    rows = "".join(f"{80 * (k // 3)} 0 {-2000 - 30 * k} {k // 3} {k % 3}\n" for k in range(6))
    (tmp_path / "a.geo").write_text(f"### Modules ###\n{rows}")
    detector = read('pmts = "a.geo"\n[module]\nlike = "p-one"')
    assert np.bincount(detector.module_id).tolist() == [16] * 6
    np.testing.assert_allclose(detector.position[:16].mean(axis=0), [0, 0, -2000], atol=1e-3)
    with pytest.raises(InputError, match="has 'pmts' too"):
        read('pmts = "loop.toml"', "loop.toml")


def test_a_km3net_file_keeps_its_channels_and_site(read, tmp_path):
    from known_files import ORCA_6, locate

    own = read_channel_map(locate(ORCA_6))
    read(f"pmts = {json.dumps(str(locate(ORCA_6)))}\n[water]\nlike = 'antares'")
    found = read_channel_map(tmp_path / "telescope.toml")
    np.testing.assert_array_equal(found.t0_ns, own.t0_ns)
    assert (found.detector.site, found.detector.water.like) == (own.detector.site, "antares")


def test_event_files_keep_the_telescope_and_what_was_assumed(read, tmp_path):
    detector, path = read(EXAMPLE), tmp_path / "events.h5"
    events = nemo_reco.events_from_arrays([1], [0.0], pmt_id=[5], detector=detector)
    nemo_reco.write_events(events, path)
    with h5py.File(path) as file:
        json.loads(file["geometry"].attrs["module"], parse_constant=pytest.fail)
    plain = nemo_reco.Detector.from_arrays(detector.position)
    for geometry in (None, plain):
        stored = nemo_reco.read_events(path, geometry).detector
        assert (stored.module, stored.water) == (detector.module, detector.water)
    told = invoke("info", path).stdout
    assert "absorption in 27.7 m" in told and "assumed as in km3net: area_m2," in told
    assert "all assumed, as in capo-passero" in invoke("info", "arca").stdout


def test_a_depth_alone_gives_no_place_on_the_sky(read):
    detector = read("strings = 2\ndepth_m = 1500")
    assert detector.site.depth_m == 1500
    with pytest.raises(InputError, match="does not know its site"):
        nemo_reco.sky_coordinates(0.1, 0.1, 1.7e9, detector)


@given(
    st.lists(st.integers(300, 600), min_size=2, max_size=6, unique=True).map(sorted),
    st.floats(1, 100),
    st.sampled_from(["capo-passero", "baikal", "p-one"]),
)
def test_water_survives_its_record(wavelength_nm, length_m, like):
    lengths_m = np.linspace(length_m, 5, len(wavelength_nm))
    water = Water(like=like, wavelength_nm=wavelength_nm, absorption_length_m=lengths_m)
    again = part_of_record(Water, json.loads(json.dumps(part_record(water))))
    assert again == water and part_record(again) == part_record(water)
    np.testing.assert_allclose(again.absorption_at(np.array(wavelength_nm)), lengths_m)


CLUSTER = 'strings = 7\ngrid = "hexagonal"\nstring_spacing_m = 60\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLUSTER + "clusters_m = [[0, 0], [120, 0]]", r"\[0.0, 0.0\] and \[120.0, 0.0\] overlap"),
        (CLUSTER + "clusters_m = [[0, 0], [0.4, 0]]", "overlap.*metres"),
        (CLUSTER + "clusters_m = [[0, 0], [400, 0], [370, 50]]", r"400.*370.*overlap"),
        ("modules = 9\nplaces_m = [[0, 0], [0.09, 0], [0, 0.6]]", "0.09 m apart.*metres"),
        ("towers = 4\ntower_spacing_m = 15", "bars of 20 m meet"),
        ("towers = 4\nstorey_spacing_m = 0.1\nstorey_rotation_deg = 0", "only 0.1 m apart"),
        ("strings = 4\nmodule_spacing_m = 1\n[module]\nradius_m = 0.7", "only 1 m apart"),
        ("strings = 4\ndepth_m = 500", "677 m high"),
    ],
)
def test_a_layout_that_cannot_be_built_is_refused(text, message, tmp_path):
    (tmp_path / "layout.toml").write_text(text)
    with pytest.raises(nemo_reco.InputError, match=message):
        nemo_reco.read_detector(tmp_path / "layout.toml")


def test_clusters_may_stand_as_close_as_their_strings(tmp_path):
    (tmp_path / "layout.toml").write_text(CLUSTER + "clusters_m = [[0, 0], [150, 52]]")
    assert len(np.unique(nemo_reco.read_detector(tmp_path / "layout.toml").string_id)) == 14
