"""A posterior as a multi-order HEALPix map: Martinez-Castellanos et al., "Multiresolution HEALPix
maps for multiwavelength and multimessenger astronomy"."""

import io
from collections.abc import Mapping
from typing import NamedTuple

import erfa
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from nemo_reco._support.arrays import Array
from nemo_reco.alerts.sky_posterior import Peak
from nemo_reco.graphics.style import house_style, plain
from nemo_reco.io.faults import optional_package
from nemo_reco.telescope.coordinates import angle_between

_FIRST_ORDER, _LAST_ORDER = 4, 20
_LAST_WRITTEN_ORDER = 11
"""Pixels of 0.03°. ligo.skymap flattens a map at its finest order, which here takes 0.4 GB."""
_FINENESS = 0.12
"""A pixel is at most so large a part of its distance to a peak, or of that peak's σ."""
_SHADES = {0.9: "#A9CFE8", 0.5: "#0072B2"}
_POINTS, _MARGIN = 110, 1.3


class SkyMap(NamedTuple):
    peaks: list[Peak]
    order: Array
    pixel: Array
    """In the nested scheme."""
    centre: Array
    density: Array
    """Per steradian."""

    @classmethod
    def of(cls, peaks: list[Peak]) -> "SkyMap":
        healpix = optional_package("astropy_healpix", "alerts")
        index, parts = np.arange(12 * 4**_FIRST_ORDER), []
        for order in range(_FIRST_ORDER, _LAST_ORDER + 1):
            centre = np.column_stack(healpix.healpix_to_xyz(index, 2**order, order="nested"))
            scales = [np.linalg.norm(centre - p.centre, axis=1).clip(p.core_sigma) for p in peaks]
            is_split = np.sqrt(_area_sr(order)) > _FINENESS * np.min(scales, axis=0)
            is_split &= order < _LAST_ORDER
            parts.append((np.full(np.sum(~is_split), order), index[~is_split], centre[~is_split]))
            index = (4 * index[is_split, None] + np.arange(4)).ravel()
            if not len(index):
                break
        orders, index, centre = map(np.concatenate, zip(*parts, strict=True))
        density = density_of(peaks, centre)
        return cls(peaks, orders, index, centre, density / (density @ _area_sr(orders)))

    @property
    def probability(self) -> Array:
        return np.asarray(self.density * _area_sr(self.order))

    @property
    def likeliest(self) -> Array:
        centres = np.array([peak.centre for peak in self.peaks])
        return np.asarray(centres[np.argmax(density_of(self.peaks, centres))])

    @property
    def likeliest_deg(self) -> Array:
        """Its right ascension and declination."""
        ra, dec = erfa.c2s(self.likeliest)
        return np.degrees([erfa.anp(ra), dec])

    def radius(self, level: float) -> float:
        """Of the circle about `likeliest` that holds this probability."""
        angle = angle_between(self.centre, self.likeliest)
        nearest = np.argsort(angle)
        return float(np.interp(level, np.cumsum(self.probability[nearest]), angle[nearest]))

    def region(self, level: float) -> Array:
        """The fewest square degrees that hold this probability, as rows of the densest pixels."""
        densest = np.argsort(-self.density)
        return densest[: np.searchsorted(np.cumsum(self.probability[densest]), level) + 1]

    def area_deg2(self, level: float) -> float:
        return float(_area_sr(self.order[self.region(level)]).sum() * np.degrees(1) ** 2)

    def as_fits(self, keywords: Mapping[str, str | float]) -> bytes:
        from astropy.io import fits

        order = self.order.clip(max=_LAST_WRITTEN_ORDER)
        parents = 4 * 4**order + self.pixel // 4 ** (self.order - order)
        uniq, first, parent = np.unique(parents, return_index=True, return_inverse=True)
        density = np.bincount(parent, self.probability) / _area_sr(order[first])
        columns = [
            fits.Column("UNIQ", "K", array=uniq),
            fits.Column("PROBDENSITY", "D", "sr-1", array=density),
        ]
        table, content = fits.BinTableHDU.from_columns(columns, name="SKYMAP"), io.BytesIO()
        table.header.update(PIXTYPE="HEALPIX", ORDERING="NUNIQ", COORDSYS="C", INDXSCHM="EXPLICIT")
        table.header.update(MOCORDER=int(order.max()), **keywords)
        fits.HDUList([fits.PrimaryHDU(), table]).writeto(content)
        return content.getvalue()

    def as_png(self, title: str) -> bytes:
        """Its 50% and 90% regions. East is to the left, as on the sky."""
        ra, dec = self.likeliest_deg
        region_ra, region_dec = np.degrees(erfa.c2s(self.centre[self.region(max(_SHADES))]))
        aside = (region_ra - ra + 180) % 360 - 180
        squeeze = max(np.cos(np.radians(dec)), 0.05)
        half = _MARGIN * max(abs(region_dec - dec).max(), abs(aside).max() * squeeze)
        ras = ra + min(half / squeeze, 180) * np.linspace(-1, 1, _POINTS)
        decs = np.linspace(max(dec - half, -90), min(dec + half, 90), _POINTS)
        points = erfa.s2c(*np.radians(np.meshgrid(ras, decs))).reshape(-1, 3)
        density, content = density_of(self.peaks, points).reshape(_POINTS, -1), io.BytesIO()
        with house_style():
            figure = Figure(figsize=(6.4, 5.6))
            axes = figure.add_axes((0.15, 0.11, 0.8, 0.79))
            for level, shade in _SHADES.items():
                least = self.density[self.region(level)[-1]]
                axes.contourf(ras, decs, density, [least, np.inf], colors=shade)
            axes.plot(ra, dec, "+", color="white")
            axes.set(xlim=ras[[-1, 0]], xlabel="Right ascension (°)", ylabel="Declination (°)")
            axes.xaxis.set_major_formatter(lambda value, _: f"{round(value, 6) % 360:g}")
            axes.locator_params(nbins=5)
            axes.set_title(plain(title), fontsize=11)
            labels = {k: f"{k:.0%}: {self.area_deg2(k):.3g} deg²" for k in sorted(_SHADES)}
            axes.legend(handles=[Patch(color=_SHADES[k], label=text) for k, text in labels.items()])
            figure.savefig(content, format="png", dpi=100)
        return content.getvalue()


def density_of(peaks: list[Peak], points: Array) -> Array:
    return np.asarray(np.sum([peak.density(points) for peak in peaks], axis=0))


def _area_sr(order: Array | int) -> Array:
    return np.asarray(np.pi / 3 / 4.0**order)
