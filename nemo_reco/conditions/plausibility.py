"""Whether the hits fit the detector at all. With a wrong detector file, or in wrong units, a search
still finds tracks that look good, on the few strings that happen to agree."""

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.limits import USUAL_CHARGES_PE
from nemo_reco.conditions.changes import Spell, faulty_runs
from nemo_reco.conditions.clocks import delays_of
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.columns.selections import MIN_QUALITY, MIN_STRINGS, MIN_TRACK_SCORE
from nemo_reco.reconstruction.findings import Findings
from nemo_reco.reconstruction.hypothesis import rows_where
from nemo_reco.reconstruction.search.loop import search
from nemo_reco.tables.events import Events
from nemo_reco.tables.health import UNFIT_CHARGES, UNFIT_SIZE, UNFIT_TIMES

_ON_TIME_NS = 15.0
_LEAST_ON_TIME = 0.55  # of the strings that a track passes,
_LEAST_FROM_ABOVE = 0.35  # or if it may be a wide bundle
_LOG_ODDS_PER_SHARE = 3.0  # of a misfit, by how far one track falls short of that
_SHOWER_LOG_ODDS = -0.2  # the few showers that look like tracks have their strings late
_LOG_ODDS = 12.0  # that a misfit needs
_PLAINLY_ON_TIME = 0.85  # with such a share, other sizes need not be tried
_STRETCHES = 0.04 * np.array([[1, 1, 0], [-1, -1, 0], [0, 0, 1], [0, 0, -1]])
"""Of the detector: wider, narrower, taller and lower."""
_LEAST_EVENTS = 8  # that tell the size
_LAST_EVENTS = 100  # earlier ones may be of another detector file
_SIZE_SIGMAS = 3.0


def shares_on_time(found: Findings, best: Array) -> Columns:
    """A row for each event that has a convincing hypothesis. A shower's share is NaN."""
    best = rows_where(best, (best["log_ratio"] > MIN_QUALITY) & (best["n_strings"] >= MIN_STRINGS))
    tracks, n_events = (
        rows_where(best, found.track_scores[best["event"]] > MIN_TRACK_SCORE),
        len(found.track_scores),
    )
    delays, _ = delays_of(found.batch, tracks, least_others=0)
    counts = np.bincount(delays["event"], minlength=n_events)
    on_time = np.bincount(delays["event"], abs(delays["delay_ns"]) < _ON_TIME_NS, n_events)
    share = on_time / np.where(counts, counts, np.nan)
    return {"event": best["event"], "share": share[best["event"]], "from_above": best["dir_z"] < 0}


def is_plainly_right(on_time: Columns) -> bool:
    return bool(np.nansum(on_time["share"]) >= _PLAINLY_ON_TIME * len(on_time["share"]))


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


def wrong_size(sizes: Columns, moments: range) -> list[Spell]:
    gain = sizes["gain"][-_LAST_EVENTS:]
    if len(gain) < _LEAST_EVENTS:
        return []
    # By their signs, since a search that finds another solution can gain or lose anything.
    is_better = np.sign(gain).sum(axis=0) > _SIZE_SIGMAS * np.sqrt(len(gain))
    return [Spell(UNFIT_SIZE, moments.start, moments.stop)] if is_better.any() else []


def wrong_times(on_time: Columns, moments: range) -> list[Spell]:
    least = np.where(on_time["from_above"], _LEAST_FROM_ABOVE, _LEAST_ON_TIME)
    log_odds = np.nan_to_num(_LOG_ODDS_PER_SHARE * (least - on_time["share"]), nan=_SHOWER_LOG_ODDS)
    runs = faulty_runs(log_odds[:, None], _LOG_ODDS)
    return [
        Spell.over(UNFIT_TIMES, on_time["moment"], start, stop, moments) for _, start, stop in runs
    ]


def wrong_charges(charges: Columns, moments: range) -> list[Spell]:
    """Noise, and most light, comes as single photoelectrons."""
    faint = np.quantile(charges["charge"], 0.25, axis=1)
    is_odd = (faint < USUAL_CHARGES_PE[0]) | (faint > USUAL_CHARGES_PE[1])
    edges = [moments.start, *charges["moment"][1:].tolist(), moments.stop]
    runs = faulty_runs(np.where(is_odd, 1.0, -1.0)[:, None], 0.5)
    return [Spell(UNFIT_CHARGES, edges[start], edges[stop]) for _, start, stop in runs]
