"""Tables, responses and comparisons. The recipes of the manual make most of the files."""

import csv
import errno
import json
import re
import shlex
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas
import pytest
from astropy.io import fits
from astropy.table import Table
from check_sensitivity import gammapy_by_band
from helpers import quick_light_tables
from known_files import locate

import nemo_reco
from nemo_reco.analysis.instrument_response import FEWEST_EVENTS
from nemo_reco.analysis.joining import join
from nemo_reco.analysis.statistics import quantile_bands
from nemo_reco.report.tables.distributions import hit_residuals
from nemo_reco.report.tables.sensitivity import sensitivity_tables

DOCS = Path(__file__).parents[2] / "docs"
PAGES = "reconstruct.md", "design.md", "tutorials/designs.md"
MANUAL = "".join((DOCS / name).read_text(encoding="utf-8") for name in PAGES)
READERS = {
    "csv": pandas.read_csv,
    "parquet": pandas.read_parquet,
    "fits": lambda path: Table.read(path).to_pandas(),
}


@pytest.fixture(scope="module")
def folder(command, tmp_path_factory):
    """With fewer events, and recorded ones that we have."""
    path = tmp_path_factory.mktemp("recipes")
    (path / "muons.h5").symlink_to(locate("online/KM3NeT_00000133_JDAQEvent.root"))
    (path / "arca.detx").symlink_to(locate("detx/KM3NeT_00000133_20221025.detx"))
    for name, text in re.findall(r"```toml\n# (\S+)\n(.*?)```", MANUAL, re.S):
        (path / name).write_text(text)
    with chdir(path), quick_light_tables():
        for line in "".join(re.findall(r"```sh\n(nemo-reco .*?)```", MANUAL, re.S)).splitlines():
            line = re.sub(r"-n (\d+)", lambda found: f"-n {int(found[1]) // 50}", line)
            command(*shlex.split(line, comments=True)[1:])
    return path


@pytest.fixture(scope="module")
def neutrinos(folder):
    return nemo_reco.read_results(folder / "numu.reco.h5")


def test_recorded_events_get_the_sky_of_their_detector_file(folder):
    rows = pandas.read_csv(folder / "colleague.csv")
    assert len(rows) and rows["selected"].all() and rows["utc"].str.startswith("202").all()
    # A source is as far from the celestial pole as the triangle with the zenith allows.
    assert (abs(rows["dec [deg]"] - 36.29) <= rows["zenith [deg]"] + 0.2).all()
    assert rows["gal_lat [deg]"].notna().all()
    assert "ra" in Table.read(folder / "candidates.fits").colnames


@pytest.mark.parametrize("kind", READERS)
def test_a_table_is_exact_and_its_text_stays_text(smeared, kind, tmp_path, monkeypatch):
    monkeypatch.setattr("nemo_reco.io.result_file._ROWS_PER_PART", 7)
    paths, parts = [tmp_path / "a.h5", tmp_path / "b.h5"], []
    for seed, name in enumerate(['=1+1,"x".root', "é.root"]):
        results = smeared(20, seed, metadata={"inputs": [{"path": name}]})
        results.tracks["gsf"]["event_id"] += 2**60 + 1
        results.events.update({"run_id": np.full(20, 2**55 + 1)} if seed else {})
        nemo_reco.write_results(results, paths[seed])
        parts.append(results.tracks["gsf"][results.tracks["gsf"]["selected"]])
    output, wanted = tmp_path / f"table.{kind}", np.concatenate(parts)
    assert nemo_reco.export_table(paths, output, selection="selected") == len(wanted)
    found = READERS[kind](output).rename(columns=lambda name: name.partition(" ")[0])
    assert found["event_id"].tolist() == wanted["event_id"].tolist()
    np.testing.assert_allclose(found["zenith"], wanted["zenith"], rtol=1e-13)
    assert found["run_id"].isna().sum() == len(parts[0]) and found["selected"].all()
    if kind == "csv":
        with output.open(encoding="utf-8") as file:
            first, *_, last = csv.DictReader(file)
        assert (first["input_file"], last["input_file"]) == ('\'=1+1,"x".root', "é.root")
        assert last["run_id"] == str(2**55 + 1) and "energy [GeV]" in last
    else:
        table = Table.read(output)
        assert (table["energy"].unit, table["true_pos_x"].unit) == ("GeV", "m")
        assert table["input_file"][0] == '=1+1,"x".root'


def test_export_moves_the_site_and_takes_old_results(command, neutrinos, folder, tmp_path):
    command("export", folder / "numu.reco.h5", "--rotation", 90, "-o", tmp_path / "turned.parquet")
    rows, tracks = pandas.read_parquet(tmp_path / "turned.parquet"), neutrinos.tracks["gsf"]
    utc_s = (rows["mjd"] - 40587) * 86400
    wanted = nemo_reco.sky_coordinates(
        tracks["zenith"], tracks["azimuth"] + np.pi / 2, utc_s, "nemo"
    )
    np.testing.assert_allclose(rows[["ra", "dec"]].T, wanted, atol=1e-6)
    old = Path(__file__).parents[1] / "stored/tracks_v1.h5"
    assert command("export", old, "-o", tmp_path / "old.fits").startswith("3 rows")
    for options, cause in [
        ("-o a.xlsx", "End it in .csv"),
        ("-o a.csv --method gfs", "Did you mean 'gsf'"),
        ("-o a.csv --showers", "run --showers"),
        ("-o a.csv --candidates", "earlier release"),
        ("-o a.csv --rotation 1", "site is not known"),
    ]:
        with chdir(tmp_path):
            assert cause in command("export", old, *options.split(), status=2)
    assert not list(tmp_path.glob("a.*"))


def edges(row, axis):
    return np.append(row[f"{axis}_LO"], row[f"{axis}_HI"][-1])


def folded_hz(path, column="EFFAREA", index=2.37):
    """Of the astrophysical flux."""
    area = fits.getdata(path, "EFFECTIVE AREA")[0]
    per_sr = -np.diff(1.44e-14 * 1e5**index * edges(area, "ENERG") ** (1 - index) / (index - 1))
    return -2 * np.pi * np.diff(np.cos(np.radians(edges(area, "THETA")))) @ area[column] @ per_sr


def test_the_responses_give_back_the_sample(folder, neutrinos):
    path, tracks, truth = folder / "irf.fits", neutrinos.tracks["gsf"], neutrinos.truth
    signal, noise = (
        nemo_reco.event_rates(neutrinos, flux)[tracks["neutrino_candidate"]]
        for flux in ("astrophysical", "atmospheric")
    )
    assert folded_hz(path) == pytest.approx(signal.sum(), rel=0.03)
    with fits.open(path) as file:
        area, psf, dispersion, background = (table.data[0] for table in file[1:])
    assert area["TOO_FEW"].any() and (area["TOO_FEW"] == (area["N_EVENTS"] < FEWEST_EVENTS)).all()
    halves = (area["EFFAREA_NU"] + area["EFFAREA_ANTINU"]) / 2 / area["ENERG_LO"]
    np.testing.assert_allclose(halves.sum(axis=1), (area["EFFAREA"] / area["ENERG_LO"]).sum(axis=1))
    assert background["BKG"].min() > 0

    rings_sr = -2 * np.pi * np.diff(np.cos(np.radians(edges(psf, "RAD"))))
    within = np.cumsum(psf["RPSF"] * rings_sr[:, None, None], axis=0)
    np.testing.assert_allclose(within[-1], 1, rtol=1e-5)
    medians_deg = psf["RAD_HI"][(within > 0.5).argmax(axis=0)].mean(axis=0)
    assert medians_deg[:8].mean() > 0.35 and medians_deg[-10:].mean() < 0.25
    steps = np.diff(edges(dispersion, "MIGRA"))[:, None]
    np.testing.assert_allclose((dispersion["MATRIX"] * steps).sum(axis=1), 1)
    bands_sr = -2 * np.pi * np.diff(np.cos(np.radians(edges(background, "THETA"))))
    total_hz = bands_sr @ background["BKG"] @ np.diff(1e3 * edges(background, "ENERG"))
    assert total_hz == pytest.approx(noise.sum())
    assert truth["neutrino_energy"].min() > area["ENERG_LO"][0] == 100


def test_a_gseagen_production_gives_a_response(tmp_path):
    results = nemo_reco.reconstruct(nemo_reco.read_events(locate("offline/mcv6.0.gsg_muon*")))
    with pytest.warns(nemo_reco.InputWarning, match="lacks atmospheric muons|without anti-ν"):
        nemo_reco.write_irf(results, tmp_path / "irf.fits", selection="all")
    wanted = nemo_reco.event_rates(results, "astrophysical").sum()
    # It has no antineutrinos, and so sees half of the flux.
    assert folded_hz(tmp_path / "irf.fits", "EFFAREA_NU") / 2 == pytest.approx(wanted, rel=0.03)
    assert np.isnan(fits.getdata(tmp_path / "irf.fits", "EFFECTIVE AREA")["EFFAREA"]).all()


def test_a_response_needs_neutrinos_of_one_detector(command, folder, tmp_path):
    for inputs, cause in [
        ([Path(__file__).parents[1] / "stored/tracks_v1.h5"], "needs neutrinos"),
        ([folder / "muons.reco.h5"], "no weights"),
        ([folder / "near.reco.h5", folder / "far.reco.h5"], "different detectors"),
    ]:
        assert cause in command("irf", *inputs, "-o", tmp_path / "irf.fits", status=2)
    assert not list(tmp_path.iterdir())


def test_two_layouts_stand_side_by_side(command, folder):
    rows = pandas.read_csv(folder / "spacings/rates.csv").query("flux == 'astrophysical'")
    assert rows["method"].tolist() == ["near", "far"]
    near = nemo_reco.read_results(folder / "near.reco.h5")
    wanted = 3.15576e7 * nemo_reco.event_rates(near, "astrophysical").sum()
    assert rows["triggered_per_year"].iloc[0] == pytest.approx(wanted)
    page = (folder / "spacings/index.html").read_text(encoding="utf-8")
    assert "37 strings, 100 m apart (37 strings" in page.partition("<details>")[0]
    verdict, plot = page.index("Over the whole sky the limit of far is"), page.index("<img")
    assert verdict < plot < page.index("<table") and "weakest point source" in page.split("<img")[1]
    both = folder / "near.reco.h5", folder / "far.reco.h5"
    assert "--compare" in command("study", *both, "-o", folder / "no", status=2)


def test_gammapy_gets_the_counts_of_the_events(folder, neutrinos, tmp_path):
    counted = np.array([*gammapy_by_band(neutrinos, tmp_path, "candidates")]).reshape(6, 2, 3)
    below, above = counted[:3], counted[3:]
    # So few events give one band for all that is below the horizon.
    np.testing.assert_allclose(below[..., 0].sum(axis=0), below[..., 1].sum(axis=0), rtol=0.1)
    # A count that is low by chance understates its own error, so none is under the mean one.
    errors = np.maximum(below[..., 2], below[..., 2].mean(axis=0))
    assert np.all(abs(below[..., 0] - below[..., 1]) < 3 * errors)
    assert np.all(above[..., 0].sum(axis=0) < 0.05 * below[..., 0].sum(axis=0))
    assert fits.getval(folder / "irf.fits", "GEOLAT", ext=1) == pytest.approx(36.267, abs=0.001)


def test_two_flavours_add_up(neutrinos, tmp_path):
    source = {"kind": "neutrinos", "flavour": "nue", "margin_m": 50}
    both = [neutrinos, nemo_reco.reconstruct(nemo_reco.simulate(60, settings={"source": source}))]
    nemo_reco.write_irf(both, tmp_path / "irf.fits", where="quality > 60")
    mask = np.concatenate([one.tracks["gsf"]["quality"] > 60 for one in both])
    wanted = nemo_reco.event_rates(both, "astrophysical", selection=mask).sum()
    assert folded_hz(tmp_path / "irf.fits") == pytest.approx(wanted, rel=0.05)
    assert len(join([("a", both[0]), ("b", both[1])]).exposure.types) == 4


def test_a_full_disk_is_named(command, folder, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    said = command("irf", folder / "numu.reco.h5", "-o", tmp_path / "irf.fits", status=1)
    assert "irf.fits: no space left" in said


def test_without_background_the_sensitivity_follows_from_the_area(neutrinos):
    """Over the whole sky, a source's mean count is the isotropic one over 4π."""
    years = 1e-6
    table = sensitivity_tables(replace(join([("", neutrinos)]), years=years))["sky_sensitivity"]
    rates = nemo_reco.event_rates(neutrinos, lambda gev, cos_zenith: 1e4 / gev**2 / (4 * np.pi))
    count = years * 3.15576e7 * rates[neutrinos.tracks["gsf"]["neutrino_candidate"]].sum()
    assert table["limit_gev_per_cm2_s"].item() == pytest.approx(np.log(10) / count, rel=0.05)


def test_a_cut_has_its_table_and_muons_their_bound(folder, neutrinos):
    summary = json.loads((folder / "report/summary.json").read_text())
    _, own, *_ = summary["tables"]["cut_flow"]
    is_kept = neutrinos.tracks["gsf"]["quality"] > 80
    assert (own["cut"], own["n_removed"]) == ("quality > 80", np.sum(~is_kept))
    wanted = 3.15576e7 * nemo_reco.event_rates(neutrinos, "astrophysical")[is_kept].sum()
    assert summary["tables"]["rates"][2]["triggered_per_year"] == pytest.approx(wanted)
    assert any("atmospheric muons is a candidate" in note for note in summary["notes"])


def test_a_band_stays_on_a_log_axis():
    values = np.append(np.full(25, 0.1), [50.0, 90.0, 170.0])
    (band,) = quantile_bands(values, [0.9])
    assert band.low == 0.1 and band.high >= 50


def test_the_residuals_are_those_of_the_users_hits(muons):
    def peak_share(events):
        results = replace(nemo_reco.reconstruct(events), truth={})
        rows = hit_residuals(join([("a", results)]))
        return rows.query("low_ns >= -4 and high_ns <= 4")["n_hits"].sum() / rows["n_hits"].sum()

    events = muons[:20]
    jitter = np.random.default_rng(0).normal(0, 10, len(events.time))
    assert peak_share(replace(events, time=events.time + jitter)) < 0.6 * peak_share(events)
