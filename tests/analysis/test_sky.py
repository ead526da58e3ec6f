"""Dates, sites and sky coordinates, against KM3NeT's benchmarks and Astropy."""

from dataclasses import replace

import numpy as np
import pytest
import sky_benchmarks
from helpers import invoke
from known_files import ARCA_21, ARCA_2013, ORCA_4, locate
from sky_benchmarks import apart_deg

import nemo_reco


@pytest.mark.parametrize("site", sky_benchmarks.SITES)
def test_km3nets_benchmarks(site):
    assert max(sky_benchmarks.misses_deg(site).values()) < 0.02


def test_km3_230213a_needs_km3nets_rotation():
    turned, plain = map(sky_benchmarks.published_track_on_sky, (1.35, 0))
    assert apart_deg(turned, sky_benchmarks.PUBLISHED_SKY) < 0.05
    assert apart_deg(plain, np.radians([93.488, -6.725])) < 0.01


def test_any_latitude_and_date_agree_with_astropy():
    from astropy import coordinates, time, units
    from astropy.utils import iers

    rng = np.random.default_rng(0)
    zenith, azimuth = np.arccos(rng.uniform(-1, 1, 50)), rng.uniform(0, 2 * np.pi, 50)
    utc_s, place = rng.uniform(7e8, 1.7e9, 50), coordinates.EarthLocation(lon=-127.7, lat=-47.7)
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        frame = coordinates.AltAz(obstime=time.Time(utc_s, format="unix"), location=place)
        angles = (np.pi / 2 - np.array([azimuth, zenith])) * units.rad
        theirs = coordinates.SkyCoord(*angles, frame=frame).icrs
    ours = nemo_reco.sky_coordinates(zenith, azimuth, utc_s, (-47.7, -127.7))
    assert apart_deg(ours, (theirs.ra.rad, theirs.dec.rad)).max() < 0.005


@pytest.mark.parametrize(
    ("name", "detector", "first_s"),
    [
        ("online/events_sample.root", ORCA_4, 1575979236.6),
        ("online/events_sample.h5", ORCA_4, 1575979236.6),
        ("mupage/mcv8.1*", ARCA_21, 1663859236.8408492),
        ("offline/mcv6.gsg_nue*", None, 0),
        ("offline/mcv5.1.genhen*", None, 0),
    ],
)
def test_dates_are_read_and_placeholders_are_not(name, detector, first_s, tmp_path):
    events = nemo_reco.read_events(locate(name), detector and locate(detector), max_events=2)
    nemo_reco.write_events(events, tmp_path / "again.h5")
    for table in (events.table, nemo_reco.read_events(tmp_path / "again.h5").table):
        assert table["utc_s"][0] + 1e-9 * table["utc_ns"][0] == pytest.approx(first_s, abs=1e-6)


def test_dates_in_text_files(tmp_path):
    path = tmp_path / "hits.csv"
    path.write_text(
        "event_id,t,x,y,z,utc_s\n7,1,0,0,0,1676251007.5\n3,2,0,0,9,\n7,3,0,0,9,1676251007.5\n"
    )
    table = nemo_reco.read_events(path).table
    assert (table["utc_s"].tolist(), table["utc_ns"].tolist()) == (
        [1676251007, 0],
        [500_000_000, 0],
    )
    path = tmp_path / "one.evt"
    path.write_text("start_event: 1 1\neventtime: 1200000000 1000\nhit_raw: 1 5 1 10\nend_event:\n")
    table = nemo_reco.read_events(path, locate(ARCA_2013)).table
    assert (table["utc_s"][0], table["utc_ns"][0]) == (1_200_000_000, 16_000)


def test_simulated_dates_fill_the_period_and_change_nothing_else(muons):
    period = {"start": "2031-03-01T12:00+01:00", "days": 0.5}
    events = nemo_reco.simulate(40, seed=11, settings={"period": period})
    hours = (events.table["utc_s"] - np.datetime64("2031-03-01T11:00", "s").astype(int)) / 3600
    assert 0 <= hours.min() < 2 and 10 < hours.max() < 12
    np.testing.assert_array_equal(events.time, muons[:40].time)
    assert len(np.unique(muons.table["utc_s"])) == len(muons)
    with pytest.raises(nemo_reco.InputError, match="cannot start at 'March'"):
        nemo_reco.SimulationSettings(period={"start": "March"})


def test_a_run_takes_the_site_from_the_detector_or_the_user(muons, tmp_path):
    events, path = muons[:5], tmp_path / "events.h5"
    table = events.table | {"utc_s": events.table["utc_s"] * [1, 1, 1, 1, 0]}
    detector = replace(events.detector, site=None)
    for own, options, site, rotation_deg in [
        (events.detector, "", "nemo", 0),
        (events.detector, "--site ORCA --rotation -2", "orca", -2),
        (detector, "--site -10.5,200", (-10.5, 200), 0),
        (detector, "", None, 0),
    ]:
        nemo_reco.write_events(replace(events, detector=own, table=table), path)
        printed = invoke("run", path, "--overwrite", *options.split()).stdout
        results = nemo_reco.read_results(tmp_path / "events.reco.h5")
        tracks = results.tracks["gsf"]
        assert "1 events have NaN as ra and dec: they have no date" in printed
        if site is None:
            assert (
                np.isnan(tracks["ra"]).all()
                and "4 events have NaN as ra and dec: the site" in printed
            )
        else:
            utc_s = table["utc_s"] + 1e-9 * table["utc_ns"]
            wanted = nemo_reco.sky_coordinates(
                tracks["zenith"], tracks["azimuth"], utc_s, site, rotation_deg=rotation_deg
            )
            np.testing.assert_allclose([tracks["ra"], tracks["dec"]], wanted, atol=1e-7)
            assert results.hypotheses["gsf"]["ra"][0] == tracks["ra"][0] >= 0
    assert "Did you mean 'arca'" in invoke("run", path, "--site", "acra", "--overwrite").stderr
