"""A sky map as a picture, with its 50% and 90% regions."""

import io

import erfa
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from nemo_reco.alerts.sky_map import SkyMap, density_of
from nemo_reco.graphics.style import house_style, plain

_SHADES = {0.9: "#A9CFE8", 0.5: "#0072B2"}
_POINTS, _MARGIN = 110, 1.3


def picture_of(sky_map: SkyMap, title: str) -> bytes:
    """As PNG. East is to the left, as on the sky."""
    ra, dec = sky_map.likeliest_deg
    region_ra, region_dec = np.degrees(erfa.c2s(sky_map.centre[sky_map.region(max(_SHADES))]))
    aside = (region_ra - ra + 180) % 360 - 180
    squeeze = max(np.cos(np.radians(dec)), 0.05)
    half = _MARGIN * max(abs(region_dec - dec).max(), abs(aside).max() * squeeze)
    ras = ra + min(half / squeeze, 180) * np.linspace(-1, 1, _POINTS)
    decs = np.linspace(max(dec - half, -90), min(dec + half, 90), _POINTS)
    points = erfa.s2c(*np.radians(np.meshgrid(ras, decs))).reshape(-1, 3)
    density, content = density_of(sky_map.peaks, points).reshape(_POINTS, -1), io.BytesIO()
    with house_style():
        figure = Figure(figsize=(6.4, 5.6))
        axes = figure.add_axes((0.15, 0.11, 0.8, 0.79))
        for level, shade in _SHADES.items():
            least = sky_map.density[sky_map.region(level)[-1]]
            axes.contourf(ras, decs, density, [least, np.inf], colors=shade)
        axes.plot(ra, dec, "+", color="white")
        axes.set(xlim=ras[[-1, 0]], xlabel="Right ascension (°)", ylabel="Declination (°)")
        axes.xaxis.set_major_formatter(lambda value, _: f"{round(value, 6) % 360:g}")
        axes.locator_params(nbins=5)
        axes.set_title(plain(title), fontsize=11)
        labels = {k: f"{k:.0%}: {sky_map.area_deg2(k):.3g} deg²" for k in sorted(_SHADES)}
        axes.legend(handles=[Patch(color=_SHADES[k], label=text) for k, text in labels.items()])
        figure.savefig(content, format="png", dpi=100)
    return content.getvalue()
