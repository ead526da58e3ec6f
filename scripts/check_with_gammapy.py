"""Check that Gammapy reads a file of `nemo-reco irf`, and returns what is in it.

Gammapy is no dependency of ours: run this in an environment of its own, with the file's path.
"""

import sys

import numpy as np
from astropy.io import fits
from gammapy import irf

READERS = {
    "EFFAREA": irf.EffectiveAreaTable2D,
    "RPSF": irf.PSF3D,
    "MATRIX": irf.EnergyDispersion2D,
    "BKG": irf.Background2D,
}

path = sys.argv[1]
with fits.open(path) as file:
    for table, (name, reader) in zip(file[1:], READERS.items(), strict=True):
        response, written = reader.read(path), table.data[name][0].T
        at_centres = response.evaluate(**response.axes.get_coord()).value
        np.testing.assert_array_equal(response.data, written)
        np.testing.assert_allclose(at_centres, written, rtol=1e-6, atol=1e-9 * written.max())
        print(f"{table.name}: {' × '.join(response.axes.names)}, in '{response.unit}': the same")
print("together:", ", ".join(irf.load_irf_dict_from_file(path)))
