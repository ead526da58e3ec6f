"""Expected counts of a point source in Gammapy, from a file of `nemo-reco irf`.

    python scripts/gammapy_counts.py irf.fits --declination -40 --years 10

The offset axis of the responses is the zenith angle, so a day is one observation for each band of
zenith that the source crosses. They are stacked into one dataset, which Gammapy can fit or fake.
"""

import argparse
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from gammapy.datasets import Datasets, SpectrumDataset
from gammapy.irf import EDispKernelMap, load_irf_dict_from_file
from gammapy.maps import MapAxis, RegionGeom, RegionNDMap
from gammapy.modeling.models import PowerLawSpectralModel, SkyModel


def visibility(latitude_deg: float, declination_deg: float, n_hour_angles: int = 24) -> u.Quantity:
    """The zenith angles of the source, each for an equal share of the time."""
    latitude, declination = np.radians([latitude_deg, declination_deg])
    hour_angles = (np.arange(n_hour_angles) + 0.5) * np.pi / n_hour_angles
    cosines = np.cos(latitude) * np.cos(declination) * np.cos(hour_angles)
    return np.degrees(np.arccos(np.sin(latitude) * np.sin(declination) + cosines)) * u.deg


def observation(
    irfs: dict[str, Any], zenith: u.Quantity, livetime: u.Quantity, cone: u.Quantity
) -> SpectrumDataset:
    """The events within a cone around a source that stands still."""
    true = irfs["aeff"].axes["energy_true"].upsample(2)
    reco = MapAxis.from_energy_bounds("1 GeV", "1e9 GeV", 4, per_decade=True)
    geom = RegionGeom.create(f"icrs;circle(0, 0, {cone.to_value('deg')})", axes=[reco])
    dataset = SpectrumDataset.create(geom, energy_axis_true=true)

    area = irfs["aeff"].evaluate(offset=zenith, energy_true=true.center)
    contained = irfs["psf"].containment(rad=cone, offset=zenith, energy_true=true.center)
    dataset.exposure.quantity = (area * contained * livetime).to("m2 s").reshape(-1, 1, 1)
    dataset.exposure.meta["livetime"] = livetime
    kernel = irfs["edisp"].to_edisp_kernel(zenith, true, reco)
    dataset.edisp = EDispKernelMap.from_edisp_kernel(kernel, geom=geom)
    dataset.edisp.exposure_map.quantity = dataset.exposure.quantity[:, None]

    fine = reco.upsample(8)
    rate = irfs["bkg"].evaluate(offset=zenith, energy=fine.center) * fine.bin_width
    counts = (rate * livetime * 4 * np.pi * np.sin(cone / 2) ** 2 * u.sr).to_value("")
    dataset.background = RegionNDMap.from_geom(geom, data=counts.reshape(-1, 8, 1, 1).sum(axis=1))
    dataset.mask_safe.data[:], dataset.gti = True, None
    return dataset


def stacked(
    path: str | Path, zeniths: u.Quantity, years: float, cone: u.Quantity, spectrum: Any
) -> SpectrumDataset:
    for table, column in [("EFFECTIVE AREA", "EFFAREA"), ("BACKGROUND", "BKG")]:
        response, seen_deg = fits.getdata(path, table)[0], zeniths.to_value("deg")[:, None]
        is_seen = (response["THETA_LO"] <= seen_deg) & (seen_deg <= response["THETA_HI"])
        if np.isnan(response[column][is_seen.any(axis=0)]).any():  # Gammapy would take it for zero
            raise SystemExit(f"The samples do not tell all of {column} along the source's way.")
    irfs = load_irf_dict_from_file(path)
    parts = [observation(irfs, zenith, years * u.yr / len(zeniths), cone) for zenith in zeniths]
    dataset = Datasets(parts).stack_reduce()
    dataset.models = [SkyModel(spectral_model=spectrum, name="source")]
    return dataset


def power_law(index: float = 2.0, e2_flux: float = 1e-9) -> PowerLawSpectralModel:
    """E²Φ at 100 TeV in GeV/(cm² s), of neutrinos and antineutrinos of one flavour."""
    amplitude = e2_flux * u.Unit("GeV cm-2 s-1") / (100 * u.TeV) ** 2
    return PowerLawSpectralModel(index=index, amplitude=amplitude, reference="100 TeV")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("irf")
    parser.add_argument("--declination", type=float, default=-40.0, help="degrees")
    parser.add_argument("--years", type=float, default=10.0)
    parser.add_argument("--cone", type=float, default=1.0, help="degrees")
    parser.add_argument("--index", type=float, default=2.0)
    parser.add_argument("--flux", type=float, default=1e-9, help=power_law.__doc__)
    given = parser.parse_args()
    zeniths = visibility(fits.getval(given.irf, "GEOLAT", ext=1), given.declination)
    spectrum = power_law(given.index, given.flux)
    day = stacked(given.irf, zeniths, given.years, given.cone * u.deg, spectrum)
    signal, background = day.npred_signal().data.sum(), day.npred_background().data.sum()
    print(f"{signal:.3g} signal and {background:.3g} background events")
