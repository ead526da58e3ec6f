"""What a run did, counted chunk by chunk and put into a few lines."""

from collections import Counter, defaultdict

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.coordinates import angle_between
from nemo_reco.events import vectors
from nemo_reco.results import Status

_LEFT_OUT = {
    "n_bad_hits": "bad (NaN, infinite or negative charge)",
    "n_disabled_hits": "on disabled PMTs",
    "n_unknown_hits": "on unknown PMTs",
}


class Summary:
    def __init__(self) -> None:
        self.n_events = 0
        self._hits: Counter[str] = Counter()
        self._statuses: dict[str, Counter[int]] = defaultdict(Counter)
        self._selected: Counter[str] = Counter()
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
        for name, tracks in tables.items():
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
        return "\n".join(lines + [self._method_line(method) for method in self._statuses])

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
            # One standard error of a median is this far in rank, whatever the distribution.
            low, median, high = np.quantile(
                angles, 0.5 + np.array([-0.5, 0, 0.5]) / np.sqrt(len(angles))
            )
            error = f" ± {(high - low) / 2:.3f}°" if len(angles) > 1 else ""
            parts.append(
                f"median {median:.3f}°{error} from the truth, {np.mean(angles < 1):.1%} within 1°"
            )
        return f"{method + ':':13}{', '.join(parts)}"
