"""A number from samples that cover only some neutrinos is headed with them, or is not given."""

import numpy as np
import pytest
from astropy.io import fits

import nemo_reco
from nemo_reco.analysis.coverage import FROM_BELOW, has_gap
from nemo_reco.analysis.origin import coverage_text
from nemo_reco.tables.generation import Generation

pytestmark = pytest.mark.usefixtures("no_figures")


def job(gev=(1e2, 1e7), cosines=(-1, 1), types=(-14, 14), **others):
    ranges = {"energy_gev": gev, "cos_zenith": cosines}
    return Generation(primary="neutrinos", pdg_types=types, currents=("cc",), **ranges, **others)


@pytest.mark.parametrize(
    ("jobs", "text", "is_broken"),
    [
        ([job((1e2, 1e5)), job((1e5, 1e7))], "νμ CC, 100 GeV to 10 PeV", False),
        (
            [job(cosines=(-1, -0.5)), job(cosines=(-0.5, 0))],
            "νμ CC, 100 GeV to 10 PeV, up-going",
            False,
        ),
        ([job((1e2, 1e3)), job((1e5, 1e7))], "νμ CC, 100 GeV to 1 TeV and 100 TeV to 10 PeV", True),
        ([job(cosines=(-1, -0.5))], "νμ CC, 100 GeV to 10 PeV, zenith 120° to 180°", True),
        ([job(types=(14,))], "νμ CC without anti-ν, 100 GeV to 10 PeV", False),
        ([job(is_contained=True)], "νμ CC (contained), 100 GeV to 10 PeV", False),
        (
            [job(), job((1e2, 1e3), types=(-12, 12))],
            "νe CC, 100 GeV to 1 TeV; νμ CC, 100 GeV to 10 PeV",
            False,
        ),
        (
            [job((1e2, 1e5)), job((1e5, 1e7), (-0.5, 1))],
            "νμ CC, 100 GeV to 100 TeV, zenith 120° to 180°, "
            "and 100 GeV to 10 PeV, zenith 0° to 120°",
            True,
        ),
    ],
)
def test_what_was_thrown_is_told_with_its_gaps(jobs, text, is_broken):
    assert (coverage_text(jobs), has_gap(jobs, FROM_BELOW)) == (text, is_broken)


def fitted(seed, count=40, **source):
    settings = {"source": {"kind": "neutrinos"} | source}
    return nemo_reco.reconstruct(nemo_reco.simulate(count, seed=seed, settings=settings))


@pytest.fixture(scope="module")
def high():
    return fitted(1, energy_min_gev=1e5, energy_max_gev=1e6)


@pytest.fixture(scope="module")
def low():
    return fitted(2, energy_min_gev=1e3, energy_max_gev=1e4)


def test_rates_and_sensitivities_are_headed_with_their_range(high, tmp_path):
    with pytest.warns(nemo_reco.InputWarning, match="cuts the signal off"):
        tables = nemo_reco.write_report(high, tmp_path / "r", spectral_index=3.2)
    for name in ("rates", "spectra", "cut_flow", "sensitivity", "sky_sensitivity"):
        assert all(row["simulated"].startswith("νμ CC, 100 TeV to 1 PeV") for row in tables[name])
    page = (tmp_path / "r/index.html").read_text(encoding="utf-8")
    assert "of atmospheric neutrinos (νμ CC, 100 TeV to 1 PeV)" in page


@pytest.mark.filterwarnings("ignore:the simulated range cuts")
def test_a_gap_has_no_sensitivity_and_other_ranges_no_ratio(low, high, tmp_path):
    tables = nemo_reco.write_report([low, high], tmp_path / "r")
    assert "sky_sensitivity" not in tables
    for row in tables["acceptance"]:
        is_thrown = 1e3 < row["high"] < 1.01e4 or row["low"] > 0.99e5
        assert np.isfinite(row["effective_area_m2"]) == is_thrown
    assert "one unbroken range" in (tmp_path / "r/index.html").read_text(encoding="utf-8")
    ratios = nemo_reco.write_report([low, high], tmp_path / "c", compare=True)["sensitivity_ratio"]
    assert np.isnan(ratios[0]["limit_ratio"]) and "cannot be compared" in ratios[0]["verdict"]
    area, _ = nemo_reco.effective_area([low, high], [1e3, 1e4, 3e5, 1e6])
    assert np.isnan(area).tolist() == [False, True, False]


def unknown(path, table, column):
    """With the energies and the zeniths of the cells."""
    response = fits.getdata(path, table)[0]
    gev = np.sqrt(response["ENERG_LO"] * response["ENERG_HI"])
    zenith_deg = (response["THETA_LO"] + response["THETA_HI"])[:, None] / 2
    return np.isnan(response[column]), gev + 0 * zenith_deg, zenith_deg + 0 * gev


@pytest.mark.filterwarnings("ignore:some of the")
def test_a_response_is_nan_where_nothing_was_thrown(low, high, tmp_path):
    path = tmp_path / "irf.fits"
    nemo_reco.write_irf([low, high], path)
    is_nan, gev, _ = unknown(path, "EFFECTIVE AREA", "EFFAREA")
    np.testing.assert_array_equal(is_nan, (gev > 1e4) & (gev < 1e5))
    is_nan, gev, zenith_deg = unknown(path, "BACKGROUND", "BKG")
    is_missing = (gev < 1e3) | ((gev > 1e4) & (gev < 1e5)) | (gev > 1e6)
    np.testing.assert_array_equal(is_nan, is_missing | (zenith_deg < 90))
    np.testing.assert_array_equal(unknown(path, "BACKGROUND", "BKG_NU")[0], is_missing)

    muons = fitted(3, 10, kind="atmospheric-muons", zenith_max_deg=60)
    nemo_reco.write_irf([low, high, muons], path)
    is_nan = unknown(path, "BACKGROUND", "BKG")[0]
    np.testing.assert_array_equal(is_nan, is_missing | (abs(zenith_deg - 75) < 15))
    assert "atmospheric muons, 100 GeV to 1 EeV, zenith 0 deg" in fits.getval(path, "COVERS", 1)
