"""What a run did, counted chunk by chunk and put into a few lines."""

import warnings
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, median_and_rank_error, vectors
from nemo_reco._support.errors import InputWarning
from nemo_reco.conditions.calibration_errors import summary_lines
from nemo_reco.conditions.model_choice import advice
from nemo_reco.conditions.verdict import all_clear, measurements, problems
from nemo_reco.tables.repeats import Repeats
from nemo_reco.tables.results import Status
from nemo_reco.telescope.coordinates import angle_between
from nemo_reco.telescope.dates import is_date
from nemo_reco.telescope.likeness import first_unlike

_LEFT_OUT = {
    "n_bad_hits": "bad (NaN, infinite or negative charge)",
    "n_disabled_hits": "on disabled PMTs",
    "n_unknown_hits": "on unknown PMTs",
}


_NO_ENERGY = "energies are NaN: too few PMTs near the track are known to be dark (see --geometry)"
_FOREIGN_TRUTH = "events have NaN as truth: their mc_time lies in another frame than their hits"
_NO_MUON = "events have NaN as their true track: they have no true muon"
_NO_DATE = "events have NaN as ra and dec: they have no date, or only a placeholder"
_NO_SITE = "events have NaN as ra and dec: the site is not known (see --site)"


class Summary:
    def __init__(self, metadata: dict[str, Any]) -> None:
        self.n_events, self._metadata, self._repeats = 0, metadata, Repeats()
        self._missing: Counter[str] = Counter()
        self._hits: Counter[str] = Counter()
        self._statuses: dict[str, Counter[int]] = defaultdict(Counter)
        self._selected: Counter[str] = Counter()
        self._showers: dict[str, Counter[str]] = defaultdict(Counter)
        self._angles: dict[str, list[Array]] = defaultdict(list)

    def add(self, tables: dict[str, Array]) -> None:
        events = tables["events"]
        self.n_events += len(events)
        self._hits.update(
            {
                c: int(events[c].sum())
                for c in ("n_hits", *_LEFT_OUT)
                if c in (events.dtype.names or ())
            }
        )
        if first := next((name for name in tables if name.startswith("tracks/")), None):
            fits = tables[first]
            self._repeats.add(
                events["event_id"], tables.get("truth"), [fits["dir_x"], fits["time"]]
            )
            self._count_missing(events, fits, tables.get("truth"))
        for name, tracks in tables.items():
            if name.startswith("showers/") and name != "showers/jpp":
                self._showers[name] += Counter(
                    fitted=int(np.sum(tracks["status"] == 0)),
                    selected=int(tracks["selected"].sum()),
                )
            if name.startswith("tracks/"):
                method = name.removeprefix("tracks/")
                self._statuses[method].update(tracks["status"].tolist())
                if f"covariance/{method}" in tables:
                    self._selected[method] += int(tracks["selected"].sum())
                if "truth" in tables:
                    true = vectors(tables["truth"], "dir")
                    angles = angle_between(vectors(tracks, "dir"), true)[
                        np.linalg.norm(true, axis=1) > 0
                    ]
                    self._angles[method].append(np.degrees(angles).astype(np.float32))

    def __str__(self) -> str:
        lines = [f"{self.n_events:,} events, {self._hits['n_hits']:,} hits"]
        lines += [
            f"left out: {self._hits[c]:,} hits {why}"
            for c, why in _LEFT_OUT.items()
            if self._hits[c]
        ]
        lines += [self._method_line(method) for method in self._statuses]
        lines += [
            f"{k}: {n['fitted']:,} fitted, {n['selected']:,} selected"
            for k, n in self._showers.items()
        ]
        lines += [f"{count:,} {what}" for what, count in self._missing.items() if count]
        lines += summary_lines(self._metadata) + _site_lines(self._metadata.get("inputs", []))
        if health := self._metadata.get("health"):
            lines += [f"health: {one}" for one in problems(health) or [all_clear(health)]]
            lines += measurements(health)
        lines += advice(self._metadata.get("response_model", []))
        lines += _notes(self._metadata.get("inputs", []))
        skipped = self._metadata.get("skipped_inputs", [])
        return "\n".join(lines + [f"skipped: {one['path']}: {one['cause']}" for one in skipped])

    def warn_of_pooling(self) -> None:
        self._repeats.warn()
        if unlike := first_unlike(self._metadata.get("inputs", [])):
            message = "{} and {} are of different detectors, and this summary mixes them."
            warnings.warn(message.format(*unlike), InputWarning, stacklevel=2)

    def _count_missing(self, events: Array, fits: Array, truth: Array | None) -> None:
        if self._metadata.get("settings", {}).get("energy", True):
            self._missing[_NO_ENERGY] += np.sum((fits["status"] == 0) & np.isnan(fits["energy"]))
        has_date = is_date(events["utc_s"]) if "utc_s" in (events.dtype.names or ()) else False
        is_lost = (fits["status"] == 0) & np.isnan(fits["ra"])
        self._missing[_NO_SITE] += np.sum(is_lost & has_date)
        self._missing[_NO_DATE] += np.sum(is_lost) - np.sum(is_lost & has_date)
        if truth is not None:
            has_flag = "truth_is_foreign" in (events.dtype.names or ())
            n_foreign = int(np.sum(events["truth_is_foreign"])) if has_flag else 0
            self._missing[_FOREIGN_TRUTH] += n_foreign
            self._missing[_NO_MUON] += np.sum(np.isnan(truth["dir_x"])) - n_foreign

    def _method_line(self, method: str) -> str:
        counts = self._statuses[method]
        parts = [f"{counts[Status.FITTED]:,} fitted"]
        parts += [
            f"{counts[s]:,} {s.name.lower().replace('_', ' ')}" for s in Status if s and counts[s]
        ]
        if method in self._selected:
            parts.append(f"{self._selected[method]:,} selected")
        angles = np.concatenate([[], *self._angles[method]])
        if len(angles):
            median, error_deg = median_and_rank_error(angles)
            error = f" ± {error_deg:.3f}°" if len(angles) > 1 else ""
            parts.append(
                f"median {median:.3f}°{error} from the truth, {np.mean(angles < 1):.1%} within 1°"
            )
        return f"{method + ':':13}{', '.join(parts)}"


def _site_lines(inputs: list[dict[str, Any]]) -> list[str]:
    line = (
        "site: {latitude_deg:.3f}° north, {longitude_deg:.3f}° east, "
        "with y {grid_bearing_deg:.2f}° east of north"
    )
    return list(dict.fromkeys(line.format(**one["site"]) for one in inputs if "site" in one))


def _notes(inputs: list[dict[str, Any]]) -> list[str]:
    """Each once, with its files unless it holds for all."""
    paths = defaultdict(list)
    for source in inputs:
        for note in source.get("metadata", {}).get("notes", []):
            paths[note].append(Path(source["path"]).name)
    return [
        f"note: {note}" + (f" ({', '.join(names)[:100]})" if len(names) < len(inputs) else "")
        for note, names in paths.items()
    ]
