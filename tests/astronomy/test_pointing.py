"""The shadows, the ephemeris, and sources on the sky in the simulator."""

import json
import socket
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import AltAz, EarthLocation, angular_separation, get_body
from astropy.time import Time
from astropy.utils import iers
from helpers import angles_deg, invoke

import nemo_reco
from nemo_reco import InputError, pointing
from nemo_reco._support.arrays import vectors
from nemo_reco.astronomy.likelihood import King
from nemo_reco.astronomy.shadow import Field
from nemo_reco.telescope.coordinates import angle_between, source_angles
from nemo_reco.telescope.dates import dates_of
from nemo_reco.telescope.ephemeris import Course
from nemo_reco.telescope.site import SITES


@pytest.mark.parametrize("body", ["moon", "sun"])
def test_a_body_is_where_astropys_own_transformation_puts_it(body, monkeypatch):
    site, dates_s = SITES["orca"], np.random.default_rng(0).uniform(1.6e9, 1.62e9, 40)
    with monkeypatch.context() as offline:
        offline.delattr(socket, "socket")
        zenith, azimuth = source_angles(-Course(body, 1.6e9, 1.62e9).seen_from(site, dates_s)[0])
        Course(body, 4e9, 4e9)  # far beyond any table of leap seconds
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        place = EarthLocation(lat=site.latitude_deg * u.deg, lon=site.longitude_deg * u.deg)
        time = Time(dates_s, format="unix")
        seen = get_body(body, time, place).transform_to(AltAz(obstime=time, location=place))
    from_north = np.radians(90 + site.grid_bearing_deg) - azimuth
    misses = angular_separation(seen.az.rad, seen.alt.rad, from_north, np.pi / 2 - zenith)
    assert np.degrees(misses).max() < 0.003


@pytest.mark.parametrize("radius", [0.3, 1.0, 4.0])
def test_the_darkness_is_the_share_of_drawn_directions_behind_the_disc(radius):
    rng, spread = np.random.default_rng(0), King.of(np.array([radius]), np.array([1.8 * radius]))
    drawn = np.sqrt(spread.width2 * (rng.random(400_000) ** (-1 / spread.power) - 1))
    drawn = drawn * np.exp(2j * np.pi * rng.random(len(drawn)))
    field = Field({"disc": np.ones(1)}, np.zeros(1), np.zeros(1))
    for distance in (0.0, 0.7, 1.0, 1.5, 4.0):
        share = np.mean(abs(drawn - distance) < 1)
        assert field.darkness(distance, spread)[0] == pytest.approx(share, rel=0.03, abs=2e-4)


@pytest.mark.parametrize(("rotation_deg", "radius_deg"), [(1.0, 0.3), (-6.0, 0.5)])
def test_the_rotation_and_the_true_resolution_are_measured(sky, rotation_deg, radius_deg):
    """The stated errors are 0.3° in both."""
    found = pointing(sky.moon(25_000, rotation_deg, radius_deg))
    assert found["significance"] > 4 and found["rotation_error_deg"] < 0.15
    assert abs(found["rotation_deg"] - rotation_deg) < 3 * found["rotation_error_deg"]
    median_deg = radius_deg / 1.5096 * np.sqrt(2 * np.log(2))
    assert found["resolution_deg"] == pytest.approx(
        median_deg, abs=3 * found["resolution_error_deg"]
    )
    assert found["resolution_error_deg"] < 0.25 * median_deg


def test_the_edge_of_a_sample_is_no_shadow(sky):
    found = pointing(sky.moon(20_000, 1.0, disc_deg=0.0))
    assert found["significance"] < 2 and found["rotation_deg"] is None
    assert "foretold a shadow" in found["verdict"]


def test_the_data_that_are_asked_for_are_enough(sky):
    found = pointing(sky.moon(500, 0.0))
    assert found["rotation_deg"] is None and found["resolution_deg"] is None
    enough = [pointing(sky.moon(round(500 * found["data_needed"]), 0.0)) for _ in range(3)]
    assert np.mean([each["local_significance"] for each in enough]) == pytest.approx(5, abs=1)


def test_without_muons_near_a_body_there_is_no_result(sky):
    with pytest.raises(InputError, match="near the Moon or the Sun"):
        pointing(sky.background(100))


def test_other_commands_take_the_result(sky, muons, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nemo_reco.write_results(sky.moon(12_000, 2.0, 0.15, 0.15), "moon.h5")
    nemo_reco.write_results(sky.moon(300, 2.0), "few.h5")
    nemo_reco.write_events(muons[:3], "events.h5")
    assert "is turned by" in invoke("pointing", "moon.h5", "-o", "moon").stdout
    assert "More data" in invoke("pointing", "few.h5", "-o", "few").stdout
    found = json.loads(Path("moon/summary.json").read_text())
    assert "data:image/png" in Path("few/index.html").read_text()

    invoke("run", "events.h5", "--rotation", "moon")
    stored = nemo_reco.read_results("events.reco.h5").provenance.settings.site
    assert stored.rotation_deg == found["rotation_deg"]
    for name, rotation in [("a", "moon/summary.json"), ("b", found["rotation_deg"]), ("c", 0)]:
        invoke("export", "moon.h5", "--rotation", rotation, "-o", f"{name}.csv")
    assert Path("a.csv").read_text() == Path("b.csv").read_text() != Path("c.csv").read_text()
    for name, options in [
        ("a", ["--rotation", "moon"]),
        ("b", ["--pointing-error", found["pointing_error_deg"]]),
        ("c", []),
    ]:
        invoke("alert", "events.reco.h5", "--event", 0, "-o", name, *options)
    a, b, c = (
        json.loads(next(Path(name).glob("*.json")).read_text())["ra_dec_error"] for name in "abc"
    )
    assert a == b != c
    for rotation, message in [("few", "not significant"), ("one", "not a rotation")]:
        refused = invoke("export", "moon.h5", "--rotation", rotation, "-o", "d.csv")
        assert refused.exit_code == 2 and message in refused.stderr


def test_neutrinos_come_from_their_place_though_the_detector_is_turned():
    settings = {"source": {"ra_deg": 359.9, "dec_deg": 20}, "miscalibration": {"rotation_deg": 5}}
    events = nemo_reco.simulate(40, seed=2, settings=settings)
    angles = source_angles(vectors(events.truth, "neutrino_dir"))
    place = np.degrees(nemo_reco.sky_coordinates(*angles, dates_of(events.table), "nemo"))
    assert pytest.approx(np.tile([359.9, 20], (40, 1)), abs=1e-3) == place.T
    tracks = nemo_reco.reconstruct(events).tracks["gsf"]
    turn = np.degrees(source_angles(vectors(events.truth, "dir"))[1] - tracks["azimuth"])
    assert np.nanmedian(turn) == pytest.approx(5, abs=0.2)
    assert np.median(angles_deg(tracks, events.truth)) > 2
    for use in (
        lambda: nemo_reco.effective_area(events, [1e3, 1e5]),
        lambda: nemo_reco.event_rates(events, "atmospheric"),
    ):
        with pytest.raises(InputError, match=r"stand for no others|diffuse flux"):
            use()


def test_muons_around_the_sun_have_its_shadow_and_the_rate_of_their_zeniths():
    source = {"kind": "atmospheric-muons", "zenith_min_deg": 20, "zenith_max_deg": 50}
    period = {"start": "2026-06-01", "days": 10}
    settings = {"source": source | {"around": "sun"}, "period": period}
    events = nemo_reco.simulate(1500, seed=3, settings=settings)
    dates_s, site = dates_of(events.table), SITES["nemo"]
    course = Course("sun", dates_s.min(), dates_s.max())
    angles = np.degrees(
        angle_between(course.seen_from(site, dates_s)[0], -vectors(events.truth, "dir"))
    )
    assert np.sum(angles < 0.2) <= 1 and np.median(angles) == pytest.approx(3 / 2**0.5, rel=0.05)

    diffuse = nemo_reco.simulate(1500, seed=4, settings={"source": source})
    edges = np.cos(np.radians([50, 42, 35, 27, 20]))
    per_sr = np.histogram(-diffuse.truth["dir_z"], edges)[0] / (2 * np.pi * np.diff(edges))
    cosines = course.seen_from(site, np.linspace(dates_s.min(), dates_s.max(), 5000))[0][:, 2]
    expected = per_sr @ np.histogram(cosines, edges)[0] / 5000 * np.pi * np.radians(3) ** 2
    rate_hz = len(events) / events.table["livetime_s"].sum()
    assert rate_hz == pytest.approx(expected / diffuse.table["livetime_s"].sum(), rel=0.12)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"source": {"ra_deg": 10}}, "only one of"),
        ({"source": {"kind": "muons", "around": "moon"}}, "does not apply to muons"),
        ({"source": {"ra_deg": 0, "dec_deg": 80, "zenith_min_deg": 90}}, "never at a zenith"),
        ({"source": {"around": "sun"}, "period": {"days": 1, "events": 9}}, "leaves the zeniths"),
    ],
)
def test_a_source_that_cannot_be_thrown_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        nemo_reco.simulate(1, settings=settings)
