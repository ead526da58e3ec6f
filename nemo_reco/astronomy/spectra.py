"""How a source's events differ from the background's, apart from their place.

They have smaller errors, and higher energies. A likelihood that ignored this would overestimate
their number. So events are counted in cells of energy, error and zenith, and an event's odds are a
source's count in its cell over the data's. Several spectra are tried, and the best is taken.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.analysis.sensitivity import SKY_BAND_SR, SKY_EDGES, sky_band
from nemo_reco.astronomy.likelihood import King, share_within

_SHARPENINGS = 1.6 ** np.arange(-1, 5)
"""Without simulated events, a source's are the data's, with errors so many times smaller."""
_RADIUS_EDGES = np.radians(0.03 * 2.0 ** np.arange(10))
_SMOOTHING_CELLS = np.array([2.0, 2.0, 0.0, 5.0])
"""For one event. They shrink as n^(−1/5): Silverman's rule."""
_EVENTS_IN_A_SLICE, _MOST_SLICES = 400, 64


class Spectra(NamedTuple):
    energy_edges_gev: Array
    background: Array
    """By energy, error and band of zenith."""
    signal: Array
    """And by spectrum."""
    slice_edges: Array
    slice_odds: Array
    """They undo how the background varies within a band."""
    counts: Array
    """Of a source of strength 1 that stays in a band, by band and spectrum."""
    counts_within: Array
    """Those within the reach."""

    @classmethod
    def of(
        cls, data: Columns, sources: list[tuple[Columns, Array]], edges_gev: Array, reach: float
    ) -> "Spectra":
        """`sources` has the events of each spectrum, and their weights."""
        background = _counted(data, np.ones(len(data["radius"])), edges_gev)
        in_band, tables = background.sum(axis=(0, 1)), []
        for events, weights in sources:
            weights = weights * in_band.sum() / weights.sum()
            within = share_within(reach**2, *King.of(events["radius"], events["radius_90"]))
            tables.append(
                [
                    _smooth(_counted(events, w, edges_gev), len(w))
                    for w in (weights, weights * within)
                ]
            )
        signal, signal_within = np.moveaxis(np.array(tables), 0, -1) * (in_band > 0)[:, None]
        n_slices = (in_band // _EVENTS_IN_A_SLICE).astype(int).clip(1, _MOST_SLICES)
        bands = zip(SKY_EDGES, SKY_EDGES[1:], n_slices, strict=False)
        edges = np.concatenate([np.linspace(*band, endpoint=False) for band in bands])[1:]
        in_slice = np.bincount(np.searchsorted(edges, data["origin"][:, 2]), None, len(edges) + 1)
        return cls(
            edges_gev,
            background,
            signal,
            edges,
            np.repeat(in_band / n_slices, n_slices) / in_slice.clip(1),
            *(table.sum(axis=(0, 1)) / SKY_BAND_SR for table in (signal, signal_within)),
        )

    def odds(self, events: Columns, are_new: bool = False) -> Array:
        """By event and spectrum. One that is not in the data would add itself to its cell."""
        of_slice = self.slice_odds[np.searchsorted(self.slice_edges, events["origin"][:, 2])]
        cells = _cells(events, self.energy_edges_gev)
        return np.asarray(
            self.signal[cells] * (of_slice / (self.background[cells] + are_new))[:, None]
        )


def sharpened(data: Columns) -> list[tuple[Columns, Array]]:
    radii, ones = ("radius", "radius_90"), np.ones(len(data["radius"]))
    return [(data | {name: data[name] / by for name in radii}, ones) for by in _SHARPENINGS]


def _cells(events: Columns, edges_gev: Array) -> tuple[Array, Array, Array]:
    energy = np.searchsorted(edges_gev, np.nan_to_num(events["energy"]))
    return (
        energy,
        np.searchsorted(_RADIUS_EDGES, events["radius"]),
        sky_band(events["origin"][:, 2]),
    )


def _counted(events: Columns, weights: Array, edges_gev: Array) -> Array:
    counts = np.zeros((len(edges_gev) + 1, len(_RADIUS_EDGES) + 1, len(SKY_EDGES) - 1))
    np.add.at(counts, _cells(events, edges_gev), weights)
    return counts


def _smooth(counts: Array, n_events: int) -> Array:
    """Not across the horizon, where selections end."""
    halves = counts.reshape(*counts.shape[:2], 2, -1)
    return np.asarray(
        gaussian_filter(halves, _SMOOTHING_CELLS * n_events**-0.2).reshape(counts.shape)
    )
