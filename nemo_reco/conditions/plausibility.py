"""Whether the hits fit the detector at all. With a wrong detector file, or in wrong units, a search
still finds tracks that look good, on the few strings that happen to agree."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from nemo_reco._support.arrays import Array, Columns, take
from nemo_reco._support.limits import USUAL_CHARGES_PE
from nemo_reco.conditions.changes import Spell, faulty_runs, level_starts
from nemo_reco.conditions.clocks import delays_of
from nemo_reco.conditions.geometry import LEAST_TRACKS
from nemo_reco.conditions.sample import Evidence
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.columns.selections import MIN_QUALITY, MIN_STRINGS, MIN_TRACK_SCORE
from nemo_reco.reconstruction.findings import Findings
from nemo_reco.reconstruction.hypothesis import rows_where
from nemo_reco.reconstruction.search.loop import search
from nemo_reco.tables.events import Events
from nemo_reco.tables.health import UNFIT_CHARGES, UNFIT_SIZE, UNFIT_TIMES

_ON_TIME_NS = 15.0
_LEAST_ON_TIME = 0.55  # of the strings that a track passes,
_MOST_STRINGS = 8
"""Of those. In a dense detector many more are near, but most of them see only noise."""
_LEAST_FROM_ABOVE = 0.35  # or if it may be a wide bundle
_LOG_ODDS_PER_SHARE = 3.0  # of a misfit, by how far one track falls short of that
_SHOWER_LOG_ODDS = -0.2  # the few showers that look like tracks have their strings late
_LOG_ODDS = 12.0  # that a misfit needs
_OF_FEW_TRACKS = 0.8, 5.0
"""The least share and those odds, if the tracks are too few for any calibration to mend them."""
_PLAINLY_ON_TIME = 0.85  # with such a share, other sizes need not be tried
_SHARE_SCATTER = 0.2  # among the tracks
_SHARE_STEPS = np.array([0.1, 0.3])
_STRETCHES = 0.025 * np.array([[1, 1, 0], [-1, -1, 0], [0, 0, 1], [0, 0, -1]])
"""Of the detector: wider, narrower, taller and lower."""
_NEAR_ROWS = 15  # by which a change may be misplaced
SIZE_EVENTS = 40, 160  # the latest so many try them: at first, and if those leave a doubt
_SIZE_SIGMAS = 3.5


def shares_on_time(found: Findings, best: Array) -> Columns:
    """A row for each event that has a convincing hypothesis. A shower's share is NaN."""
    best = rows_where(best, (best["log_ratio"] > MIN_QUALITY) & (best["n_strings"] >= MIN_STRINGS))
    tracks, n_events = (
        rows_where(best, found.track_scores[best["event"]] > MIN_TRACK_SCORE),
        len(found.track_scores),
    )
    delays, _ = delays_of(found.batch, tracks, least_others=0, most_strings=_MOST_STRINGS)
    counts = np.bincount(delays["event"], minlength=n_events)
    on_time = np.bincount(delays["event"], abs(delays["delay_ns"]) < _ON_TIME_NS, n_events)
    share = on_time / np.where(counts, counts, np.nan)
    return {"event": best["event"], "share": share[best["event"]], "from_above": best["dir_z"] < 0}


def spans_of(on_time: Columns, edges: Array) -> Iterator[tuple[range, bool]]:
    """The moments through which the share stays the same, and whether it is plainly right there.
    `edges` are the first moment, those at which an input begins, and the end."""
    rows = take(on_time, np.argsort(on_time["moment"]))
    information = np.isfinite(rows["share"][:, None]) / _SHARE_SCATTER**2
    share = np.nan_to_num(rows["share"])
    starts = level_starts(information, information * share[:, None], _SHARE_STEPS)
    for first, end in pairwise([*starts, len(share)] if len(share) else []):
        yield _span(rows["moment"], first, end, edges), share[first:end].mean() >= _PLAINLY_ON_TIME


def _span(moment: Array, first: int, end: int, edges: Array) -> range:
    """Of these rows. A change near the start of an input is taken to be there."""

    def snapped(row: int, usual: int) -> int:
        low, high = moment[np.clip([row - _NEAR_ROWS, row + _NEAR_ROWS - 1], 0, len(moment) - 1)]
        near = edges[(low < edges) & (edges <= high) & (0 < row < len(moment))]
        return int(near[abs(near - usual).argmin()]) if len(near) else usual

    spell = Spell.over("", moment, first, end, range(edges[0], edges[-1]))
    return range(snapped(first, spell.start), snapped(end, spell.stop))


def size_gains(events: Events, chain: Reconstructor) -> Columns:
    """For each clear event, the share by which its best Λ grows in each of the `_STRETCHES`."""
    position = chain.index.position
    chains = [chain, *(chain.in_sea(position * stretch, chain.doubts) for stretch in _STRETCHES)]
    stated, *others = (
        search(trial.prepare(events), chain.settings)["log_ratio"].max(axis=(1, 2)).clip(0)
        for trial in chains
    )
    rows = np.flatnonzero(stated > MIN_QUALITY)
    return {"event": rows, "gain": np.column_stack(others)[rows] / stated[rows, None] - 1}


def size_sigmas(gain: Array) -> float:
    """For the best of the other sizes. Only the signs of the gains count, since a search that finds
    another solution can gain or lose anything."""
    return float(np.sign(gain).sum(axis=0).max() / np.sqrt(max(len(gain), 1)))


def wrong_size(evidence: Evidence, edges: Array) -> list[Spell]:
    spells = []
    for span, _ in spans_of(evidence["on_time"], edges) if "sizes" in evidence else ():
        sizes = evidence["sizes"]
        gain = sizes["gain"][(span.start <= sizes["moment"]) & (sizes["moment"] < span.stop)]
        if size_sigmas(gain[-SIZE_EVENTS[1] :]) > _SIZE_SIGMAS:
            spells.append(Spell(UNFIT_SIZE, span.start, span.stop))
    return spells


def wrong_times(on_time: Columns, edges: Array) -> list[Spell]:
    rows = take(on_time, np.argsort(on_time["moment"]))
    are_few = len(rows["share"]) < LEAST_TRACKS
    from_below, needed = _OF_FEW_TRACKS if are_few else (_LEAST_ON_TIME, _LOG_ODDS)
    least = np.where(rows["from_above"], _LEAST_FROM_ABOVE, from_below)
    log_odds = np.nan_to_num(_LOG_ODDS_PER_SHARE * (least - rows["share"]), nan=_SHOWER_LOG_ODDS)
    runs = faulty_runs(log_odds[:, None], needed)
    spans = (_span(rows["moment"], first, end, edges) for _, first, end in runs)
    return [Spell(UNFIT_TIMES, span.start, span.stop) for span in spans]


def wrong_charges(charges: Columns, moments: range) -> list[Spell]:
    """Noise, and most light, comes as single photoelectrons."""
    faint = np.quantile(charges["charge"], 0.25, axis=1)
    is_odd = (faint < USUAL_CHARGES_PE[0]) | (faint > USUAL_CHARGES_PE[1])
    edges = [moments.start, *charges["moment"][1:].tolist(), moments.stop]
    runs = faulty_runs(np.where(is_odd, 1.0, -1.0)[:, None], 0.5)
    return [Spell(UNFIT_CHARGES, edges[start], edges[stop]) for _, start, stop in runs]
