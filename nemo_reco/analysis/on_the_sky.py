"""A user's directions, put on the sky."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from nemo_reco._support.arguments import Name, check_arguments
from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco._support.units import as_numbers
from nemo_reco.io.detectors.registry import read_detector
from nemo_reco.tables.users_table import in_radians
from nemo_reco.telescope.dates import unix_ns
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.part import PRESETS
from nemo_reco.telescope.site import SITES
from nemo_reco.telescope.sky import Location, equatorial


def sky_coordinates(
    zenith: ArrayLike,
    azimuth: ArrayLike,
    utc_s: ArrayLike,
    site: Name | tuple[float, float] | Detector,
    *,
    rotation_deg: float | None = 0.0,
) -> tuple[Array, Array]:
    """Right ascension and declination (ICRS) of directions in a detector.

    Parameters
    ----------
    zenith, azimuth : array_like
        Where the particles came from, in radians; the azimuth runs from +x towards +y.
    utc_s : array_like
        Unix times in seconds, or dates in any form that `events_from_arrays` takes. One before 1990
        is a placeholder, and gives NaN.
    site : str, (float, float), Detector or path
        ``"arca"``, ``"orca"``, ``"antares"`` or ``"nemo"``, whose axes follow the UTM grid; a
        latitude and a longitude in degrees, with y to the north; or a detector that knows its site.
    rotation_deg : float
        Added to the azimuths, for a detector that is turned about the vertical.

    Returns
    -------
    ra, dec : ndarray
        In radians.

    Examples
    --------
    >>> import nemo_reco
    >>> ra, dec = nemo_reco.sky_coordinates(0.0, 0.0, 1676251007.7, "arca")
    >>> round(float(dec) * 57.296, 1)  # straight up is at the site's latitude
    36.4
    """
    check_arguments(sky_coordinates, locals())
    if isinstance(site, os.PathLike) or (isinstance(site, str) and _is_detector(site)):
        site = read_detector(site)
    stated, given = (site.site, None) if isinstance(site, Detector) else (None, site)
    chosen = Location().changed(given, rotation_deg).site(stated)
    if chosen is None:
        raise InputError("the detector does not know its site", "Give the site's name.")
    angles = in_radians(as_numbers(zenith, "rad", "zenith"), as_numbers(azimuth, "rad", "azimuth"))
    dates_s = 1e-9 * unix_ns(utc_s, "utc_s")
    try:
        arrays = np.broadcast_arrays(*angles, dates_s)
    except ValueError:
        raise InputError("zenith, azimuth and utc_s differ in length") from None
    ra, dec = equatorial(chosen, *(values.ravel() for values in arrays))
    return ra.reshape(arrays[0].shape), dec.reshape(arrays[0].shape)


def _is_detector(site: str) -> bool:
    return site in PRESETS or (site not in SITES and Path(site).is_file())
