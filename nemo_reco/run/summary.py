"""What a run did, counted chunk by chunk and put into a few lines."""

import warnings
from collections import Counter, defaultdict

import numpy as np

from nemo_reco._support.arrays import Array, median_and_rank_error, vectors
from nemo_reco._support.errors import InputWarning
from nemo_reco.conditions.calibration_errors import summary_lines
from nemo_reco.conditions.model_choice import advice, withheld
from nemo_reco.conditions.verdict import all_clear, measurements, problems
from nemo_reco.io.folders import distinct_names
from nemo_reco.tables.columns import Status, has_neutrinos, passes
from nemo_reco.tables.provenance import (
    InputRecord,
    Provenance,
    first_unlike,
)
from nemo_reco.tables.results import Results
from nemo_reco.telescope.coordinates import angle_between
from nemo_reco.telescope.dates import is_date

_LEFT_OUT = {
    "n_bad_hits": "bad (NaN, infinite or negative charge)",
    "n_disabled_hits": "on disabled PMTs",
    "n_unknown_hits": "on unknown PMTs",
}


_NO_ENERGY = "without an energy: too few PMTs near the track are known to be dark"
_FOREIGN_TRUTH = "events have NaN as truth: their mc_time lies in another frame than their hits"
_NO_MUON = "events have NaN as their true track: they have no true muon"
_NO_DATE = "events have NaN as ra and dec: they have no date, or only a placeholder"
_NO_SITE = "events have NaN as ra and dec: the site is not known (see --site)"


class Summary:
    def __init__(self, provenance: Provenance) -> None:
        self.n_events, self._provenance = 0, provenance
        self._missing: Counter[str] = Counter()
        self._hits: Counter[str] = Counter()
        self._statuses: dict[str, Counter[int]] = defaultdict(Counter)
        self._selected: Counter[str] = Counter()
        self._neutrinos: Counter[bool] | None = None
        """Those that pass, by whether they are tracks."""
        self._showers: dict[str, Counter[str]] = defaultdict(Counter)
        self._angles: dict[str, list[Array]] = defaultdict(list)

    def add(self, results: Results) -> None:
        events, truth = results.events, results.truth
        self.n_events += len(results)
        self._hits.update({k: int(events[k].sum()) for k in ("n_hits", *_LEFT_OUT) if k in events})
        if results.tracks:
            self._count_missing(results, next(iter(results.tracks.values())))
        if has_neutrinos(neutrinos := results.neutrinos):
            is_track = neutrinos["is_track"][passes(neutrinos, "neutrinos", "gsf")]
            self._neutrinos = (self._neutrinos or Counter()) + Counter(is_track.tolist())
        for method, showers in results.showers.items():
            if method != "jpp":
                self._showers[f"showers/{method}"].update(
                    fitted=int(np.sum(showers["status"] == Status.FITTED)),
                    selected=int(showers["selected"].sum()),
                )
        for method, tracks in results.tracks.items():
            self._statuses[method].update(tracks["status"].tolist())
            if method in results.covariance:
                self._selected[method] += int(tracks["selected"].sum())
            if truth:
                true = vectors(truth, "dir")
                has_muon = np.linalg.norm(true, axis=1) > 0
                angles = angle_between(vectors(tracks, "dir"), true)[has_muon]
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
        if (n := self._neutrinos) is not None:
            lines.append(
                f"neutrinos:   {n.total():,} with a score over 0.5, {n[False]:,} as showers"
            )
        lines += [f"{count:,} {what}" for what, count in self._missing.items() if count]
        provenance = self._provenance
        lines += summary_lines(provenance.inputs) + _site_lines(provenance.inputs)
        if health := provenance.health:
            lines += [f"health: {finding}" for finding in problems(health) or [all_clear(health)]]
            lines += measurements(health)
        lines += advice(provenance.response_model) + _notes(provenance.inputs)
        lines += [f"skipped: {file.path}: {file.cause}" for file in provenance.skipped_inputs]
        return "\n".join(lines)

    def warn_of_pooling(self) -> None:
        if unlike := first_unlike(self._provenance.inputs):
            message = "{} and {} are of different detectors, and this summary mixes them."
            warnings.warn(message.format(*unlike), InputWarning, stacklevel=2)

    def _count_missing(self, results: Results, fits: Array) -> None:
        is_fitted = fits["status"] == Status.FITTED
        health = self._provenance.health  # which says why, if it has withheld them
        is_withheld = health and not (
            health.hits_fit and (not health.model or health.model.has_energy_scale)
        )
        is_guessed = withheld(self._provenance.response_model)
        if self._provenance.settings.energy and not (is_withheld or is_guessed):
            self._missing[_NO_ENERGY] += np.sum(is_fitted & np.isnan(fits["energy"]))
        has_date = is_date(results.events.get("utc_s", np.zeros(len(results))))
        is_off_the_sky = is_fitted & np.isnan(fits["ra"])
        self._missing[_NO_SITE] += np.sum(is_off_the_sky & has_date)
        self._missing[_NO_DATE] += np.sum(is_off_the_sky & ~has_date)
        if results.truth:
            n_foreign = int(np.sum(results.events.get("truth_is_foreign", 0)))
            self._missing[_FOREIGN_TRUTH] += n_foreign
            self._missing[_NO_MUON] += np.sum(np.isnan(results.truth["dir_x"])) - n_foreign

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


def _site_lines(inputs: list[InputRecord]) -> list[str]:
    line = (
        "site: {latitude_deg:.3f}° north, {longitude_deg:.3f}° east, "
        "with y {grid_bearing_deg:.2f}° east of north"
    )
    return list(dict.fromkeys(line.format(**dict(record.site)) for record in inputs if record.site))


def _notes(inputs: list[InputRecord]) -> list[str]:
    """Each once, with its files unless it holds for all."""
    paths = defaultdict(list)
    for source, name in zip(inputs, distinct_names(source.path for source in inputs), strict=True):
        for note in source.metadata.notes:
            paths[note].append(name)
    return [
        f"note: {note}" + (f" ({', '.join(names)[:100]})" if len(names) < len(inputs) else "")
        for note, names in paths.items()
    ]
