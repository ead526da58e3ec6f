"""Test places on the sky against scrambles of the data, or scan all of it."""

from collections.abc import Callable

import erfa
import numpy as np
from scipy.special import softmax
from scipy.stats import rankdata

from nemo_reco._support.arrays import Array, take
from nemo_reco.analysis.sensitivity import SKY_EDGES, energy_edges_gev
from nemo_reco.astronomy import sky_kernels as kernels
from nemo_reco.astronomy.expected import Expected
from nemo_reco.astronomy.likelihood import best_excess
from nemo_reco.astronomy.sky_events import SkyEvents
from nemo_reco.astronomy.sky_kernels import SECTOR, Peaks, Sky
from nemo_reco.astronomy.spectra import Spectra, sharpened
from nemo_reco.astronomy.window import Window
from nemo_reco.kernels.streams import Stream
from nemo_reco.parallel.workers import Progress, on_threads
from nemo_reco.telescope.coordinates import source_angles, transverse_axes
from nemo_reco.telescope.sky import equatorial

_EVENTS_IN_REACH, _LEAST_REACH = 200, np.radians(3)
_MOST_WITHHELD = 0.01
"""The share of the events that may lack an energy."""
_USUAL_SPECTRUM, _SPECTRA_WIDTH = 2, 1.5
"""A Gaussian prior on a spectrum's number. With simulated events it is E⁻², give or take 0.75."""
_SEEDS, _SPOTS, _SPOTS_APART = 10_000, 10, np.radians(4)
_CLIMBS, _STENCIL = 10, np.exp(2j * np.pi * np.arange(6) / 6)


class Search:
    def __init__(self, sky: SkyEvents, window: Window, expected: Expected | None) -> None:
        self.sky, self.window, events, peaks = sky, window, sky.events, sky.peaks
        in_hemisphere = window.share * len(events["row"])
        self.reach = float(np.clip(np.sqrt(2 * _EVENTS_IN_REACH / in_hemisphere), _LEAST_REACH, 2))
        self.indices = expected.indices if expected else []
        self.uses_energy = bool(expected and np.isnan(events["energy"]).mean() < _MOST_WITHHELD)
        sources = [*map(expected.source, self.indices)] if expected else sharpened(events)
        self._scales = (
            [*map(expected.error_scale, self.indices)] if expected else [1.0] * len(sources)
        )
        edges_gev = energy_edges_gev(sources[0][0]["energy"] if self.uses_energy else [])
        self.spectra = Spectra.of(events, sources, edges_gev, self.reach)
        self.odds = self.spectra.odds(events)
        azimuth = np.arctan2(*events["origin"].T[1::-1])[peaks["event"]]
        self._peaks = Peaks(**peaks, in_sector=(azimuth + SECTOR / 2) % SECTOR)
        self._promise = self.odds.max(axis=1)[peaks["event"]] * peaks["weight"] / peaks["width2"]
        self._latitude = np.radians(sky.site.latitude_deg)
        dates_s = events["utc_s"][peaks["event"]]
        rows = np.flatnonzero((window.first_s <= dates_s) & (dates_s <= window.last_s))
        on_sky = equatorial(sky.site, *source_angles(-peaks["origin"][rows]), dates_s[rows])
        self.observed = kernels.sorted_sky(rows, erfa.s2c(*on_sky), self.reach)

    def time_shares(self, places: Array) -> Array:
        """The share of the window that each spends in each band of zenith."""
        return kernels.band_shares(places, self.window.zeniths, len(SKY_EDGES) - 1)

    def exposure(self, places: Array) -> Array:
        """By place and spectrum, the events within reach of a source of strength 1."""
        return np.asarray(self.window.share * self.time_shares(places) @ self.spectra.counts_within)

    def statistics(self, places: Array, sky: Sky) -> Array:
        return kernels.statistics_at(places, sky, self._peaks, self.odds, self.exposure(places))

    def shapes(self, place: Array, spectrum: int, scale: float = 1.0) -> Array:
        """Of the observed events, if their errors are multiplied by `scale`."""
        peaks = self._peaks._replace(width2=self._peaks.width2 * scale**2)
        density = kernels.densities_at(place, self.observed, peaks, len(self.odds))
        return np.asarray(density * self.odds[:, spectrum])

    def signal(self, place: Array) -> tuple[int, float, Array]:
        """The likeliest spectrum, the number of a source's events, and each event's chance to be
        one. The last two are means over the spectra: a weak source's best one is too often soft,
        and then takes in events of the background."""
        each = [self.shapes(place, *pair) for pair in enumerate(self._scales)]
        exposure = self.exposure(place[None])[0].clip(1e-100)
        fits = [best_excess(s[s > 0], mean) for s, mean in zip(each, exposure, strict=True)]
        statistics, strengths = np.transpose(fits)
        surprise = ((np.arange(len(fits)) - _USUAL_SPECTRUM) / _SPECTRA_WIDTH) ** 2
        weights = softmax((statistics - surprise) / 2)
        counts = self.window.share * self.time_shares(place[None])[0] @ self.spectra.counts
        chances = weights @ (1 - 1 / (1 + strengths[:, None] * each))
        return int(weights.argmax()), float(weights @ (strengths * counts)), chances

    def p_values(
        self, places: Array, n_scrambles: int, jobs: int | None, progress: Progress
    ) -> tuple[Array, float]:
        """Of each place; and that of the least of them, after the trials. The data count as one of
        the scrambles, which makes a p-value exact: Phipson and Smyth, "Permutation p-values should
        never be zero"."""
        peaks, expected = self._within_reach(places), self.exposure(places)

        def statistics(rng: Stream) -> Array:
            sky = kernels.sorted_sky(*kernels.scrambled(peaks, self.window, rng), self.reach)
            return kernels.statistics_at(places, sky, peaks, self.odds, expected)

        found = _trials(
            statistics, self.statistics(places, self.observed), n_scrambles, jobs, progress
        )
        local, least = np.empty(len(places)), np.full(len(found), np.inf)
        for place, column in enumerate(found.T):
            as_high = rankdata(-column, "max")
            local[place] = as_high[0] / len(found)
            # Of places that beat all their scrambles, the higher statistic is the rarer.
            least = np.minimum(least, as_high + 0.5 / (1 + column.clip(0)))
        return local, float(np.mean(least <= least[0]))

    def scan_p_value(self, n_scans: int, jobs: int | None, progress: Progress) -> float:
        """How often a scrambled sky has as hot a spot."""

        def hottest(sky: Sky) -> Array:
            return np.array([self.hot_spots(sky)[1].max(initial=0)])

        def of_scramble(rng: Stream) -> Array:
            return hottest(
                kernels.sorted_sky(*kernels.scrambled(self._peaks, self.window, rng), self.reach)
            )

        found = _trials(of_scramble, hottest(self.observed), n_scans, jobs, progress)
        return float(np.mean(found >= found[0]))

    def seeds(self, sky: Sky) -> tuple[Array, Array]:
        """The rows of the most promising peaks in `sky`, and the test statistic at each. A grid
        fine enough for the best events would have millions of points."""
        rows = np.sort(np.argsort(-self._promise[sky.peak])[:_SEEDS])
        return rows, self.statistics(sky.position[rows], sky)

    def hot_spots(self, sky: Sky) -> tuple[Array, Array]:
        """Places and their test statistics, the highest first. They climb from the best seeds."""
        rows, heights = self.seeds(sky)
        best = _apart(sky.position[rows], heights)
        places, heights, each = sky.position[rows[best]], heights[best], np.arange(len(best))
        steps = np.sqrt(self._peaks.width2 / self._peaks.power)[sky.peak[rows[best]]].clip(0, 0.1)
        for _ in range(_CLIMBS if len(best) else 0):
            first, second = (
                steps[:, None, None] * axis[:, None] for axis in transverse_axes(places)
            )
            around = (
                places[:, None] + first * _STENCIL.real[:, None] + second * _STENCIL.imag[:, None]
            )
            around /= np.linalg.norm(around, axis=2, keepdims=True)
            tried = self.statistics(around.reshape(-1, 3), sky).reshape(len(best), -1)
            is_higher = tried.max(axis=1) > heights
            places[is_higher] = around[each, tried.argmax(axis=1)][is_higher]
            heights, steps = (
                np.maximum(heights, tried.max(axis=1)),
                steps / np.where(is_higher, 1, 2),
            )
        best = _apart(places, heights)
        return places[best], heights[best]

    def _within_reach(self, places: Array) -> Peaks:
        """Those that a scramble can bring near one of the places."""
        _, north, up = self._peaks.origin.T
        dec = np.arcsin((north * np.cos(self._latitude) + up * np.sin(self._latitude)).clip(-1, 1))
        of_places = np.sort(np.arcsin((places @ self.window.precession[:, 2]).clip(-1, 1)))
        margin = 2 * np.arcsin(self.reach / 2) + SECTOR * np.sqrt(1 - up.clip(-1, 1) ** 2)
        below, above = (np.searchsorted(of_places, dec + side * margin) for side in (-1, 1))
        return Peaks(**take(self._peaks._asdict(), above > below))


def _trials(
    statistics: Callable[[Stream], Array],
    observed: Array,
    count: int,
    jobs: int | None,
    progress: Progress,
) -> Array:
    """A row for the data, and one for each scramble. They do not depend on the number of cores."""
    found = np.empty((count + 1, len(observed)), np.float32)
    found[0] = observed
    for number, row in enumerate(
        on_threads(lambda k: statistics(Stream(k)), range(count), jobs), 1
    ):
        found[number] = row
        progress(number, count)
    return found


def _apart(places: Array, heights: Array) -> Array:
    """The rows of the highest places that have an excess, but for those near a higher one."""
    left, rows = np.flatnonzero(heights > 0), list[int]()
    while len(left) and len(rows) < _SPOTS:
        rows.append(left[heights[left].argmax()])
        left = left[places[left] @ places[rows[-1]] < np.cos(_SPOTS_APART)]
    return np.array(rows, int)
