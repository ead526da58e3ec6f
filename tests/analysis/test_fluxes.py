"""The built-in flux, and users' tables in the forms that papers have."""

import numpy as np
import pytest

import nemo_reco
from nemo_reco.analysis.fluxes import conventional, flux_of_type

ENERGIES = np.array([1e2, 1e4, 1e6])
PER_M2 = 1e-4 / ENERGIES**2
HONDA_2014 = {  # at Fréjus, the mean over all directions, for the types 14, −14, 12 and −12
    10.0: (0.3155, 0.2651, 0.1051, 0.07886),
    100.0: (3.457e-4, 2.558e-4, 4.24e-5, 3.349e-5),
    1000.0: (2.656e-7, 1.687e-7, 1.266e-8, 9.931e-9),
}


def at(flux, energy, cosine=-0.5):
    energy = np.atleast_1d(energy)
    return 2 * flux_of_type(flux)(energy, np.full(len(energy), cosine), np.full(len(energy), 14))


def written(folder, header, values):
    rows = "".join(f"{gev:g},{value:.9g}\n" for gev, value in zip(ENERGIES, values, strict=True))
    (folder / "flux.csv").write_text(f"{header}\n{rows}", encoding="utf-8")
    return folder / "flux.csv"


def test_the_conventional_flux_is_hondas():
    cosines = np.linspace(-0.95, 0.95, 20)
    for gev, row in HONDA_2014.items():
        ours = [
            conventional(gev + 0 * cosines, cosines, np.full(20, k)) for k in (14, -14, 12, -12)
        ]
        np.testing.assert_allclose(np.mean(ours, axis=1), row, rtol=0.06)
    with pytest.warns(nemo_reco.InputWarning, match="under 3 GeV"):
        at("atmospheric", 1.0)


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        ("energy,flux [GeV-1 cm-2 s-1 sr-1]", 1e-4),
        ("energy,flux [(m^2 sec sr GeV)^-1]", 1),
        ("energy,flux/TeV/cm2/s/sr", 0.1),
        ("energy,flux [GeV cm-2 s-1 sr-1]", 1e-4 * ENERGIES**2),
        ("E,E²Φ (GeV cm⁻² s⁻¹ sr⁻¹)", 1e-4 * ENERGIES**2),
        ("energy,E2 flux [erg/(cm^2*s*sr)]", 1e-4 * ENERGIES**2 * 1.602176634e-3),
        ("energy,flux [GeV (cm2 s sr)^-1]", 1e-4 * ENERGIES**2),
        ("energy,flux [GeV−1 cm−2 s−1 sr−1]", 1e-4),
        ("energy,E^3*flux [GeV^2 / (m^2 s sr)]", ENERGIES**3),
        ("# The flux is per GeV cm2 s sr.\nenergy,flux", 1e-4),
        ("energy,flux\nGeV,1/(GeV cm2 s sr)", 1e-4),
    ],
)
def test_units_are_converted(header, factor, tmp_path):
    np.testing.assert_allclose(at(written(tmp_path, header, PER_M2 * factor), 1e3), 1e-10)


@pytest.mark.parametrize(
    "heading",
    [
        "E2 flux",
        "E2 flux [1/(GeV m2 s sr)]",
        "flux [1e-8 GeV/cm2/s/sr]",
        "flux [cm-2 s-1]",
        "flux [GeV-1 cm-2 s-2 sr-1]",
    ],
)
def test_a_doubtful_unit_is_refused(heading, tmp_path):
    with pytest.raises(nemo_reco.InputError, match="unit"):
        at(written(tmp_path, f"energy,{heading}", PER_M2), 1e3)


@pytest.mark.parametrize("cosine", ["cos(zenith)", "cosZ"])
def test_a_flux_says_what_it_does_not_cover(cosine, tmp_path):
    (tmp_path / "f.csv").write_text(f"energy,{cosine},flux\n1,.2,1\n9,.2,1\n1,.7,3\n9,.7,3\n")
    assert at(tmp_path / "f.csv", 3.0, 0.45) == pytest.approx(2)
    for flux, energy, cos_zenith in [
        (tmp_path / "f.csv", 3.0, -0.5),
        (tmp_path / "f.csv", 30.0, 0.5),
        ({12: tmp_path / "f.csv"}, 3.0, 0.5),
    ]:
        with pytest.raises(nemo_reco.InputError, match=r"does not cover 1 of 1|types \[14\]"):
            at(flux, energy, cos_zenith)


def test_a_flux_is_zero_beyond_its_table_only_if_that_is_stated():
    assert at(np.array([[1, 2], [10, 2], [11, 0]]), [5.0, 1e3]) == pytest.approx([2, 0])
    assert at({14: 0}, 5.0) == 0
    with pytest.raises(nemo_reco.InputError, match=r"0\.5 to 0\.5 GeV"):
        at(np.array([[1, 2], [10, 2], [11, 0]]), 0.5)
    # The band from below ends early, and the one from above is zero throughout.
    bands = [[1, -0.9, 1], [10, -0.9, 1], [1, -0.1, 1], [99, -0.1, 1], [1, 0, 0], [9, 0, 0]]
    assert at(np.array(bands), 50.0, -0.1) == pytest.approx(1) and at(np.array(bands), 50.0, 1) == 0
    with pytest.raises(nemo_reco.InputError, match="does not cover"):
        at(np.array(bands), 50.0, -0.5)


def test_a_table_need_cover_only_the_events_that_count():
    events = nemo_reco.simulate(20, seed=1, settings={"source": {"kind": "neutrinos"}})
    table, is_low = np.array([[10, 1e-2], [1e6, 1e-12]]), events.truth["neutrino_energy"] < 1e6
    with pytest.raises(nemo_reco.InputError, match=f"cover {np.sum(~is_low)} of 20"):
        nemo_reco.event_rates(events, table)
    wanted = nemo_reco.event_rates(events, lambda gev, _: gev**-2.0) * is_low
    np.testing.assert_allclose(nemo_reco.event_rates(events, table, selection=is_low), wanted)
