"""The evidence of the latest events, which a watcher carries from file to file."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np

from nemo_reco._support.arrays import Array, Columns, take
from nemo_reco._support.errors import InputError
from nemo_reco.conditions.sample import Evidence
from nemo_reco.response.model import ResponseModel
from nemo_reco.telescope.layout import Layout


class Memory(NamedTuple):
    """Of the events just before a stretch. Their moments are negative."""

    layout: Layout
    evidence: Evidence
    knots: Array
    dates_s: Array
    """Of the knots."""
    network: tuple[Array, ...] = ()
    """Of the model, if its timing was refitted."""
    error_factor: float = 1.0

    @classmethod
    def blank(cls, layout: Layout) -> "Memory":
        return cls(layout, {}, np.zeros(0, int), np.zeros(0))

    def between(self, first: int, end: int) -> "Memory":
        """From one knot up to another, or to the last event. Moments then count from `end`."""
        rows = {
            name: (table["moment"] >= first) & (table["moment"] < end)
            for name, table in self.evidence.items()
        }
        has_tracks = "links" in rows and rows["links"].any()
        evidence = {
            name: take(table | {"moment": table["moment"] - end}, rows[name])
            for name, table in self.evidence.items()
            if has_tracks or rows[name].any()
        }
        is_kept = (self.knots >= first) & (self.knots < end)
        return self._replace(
            evidence=evidence, knots=self.knots[is_kept] - end, dates_s=self.dates_s[is_kept]
        )

    def before(self, keys: Array) -> "Memory":
        """Up to the first of these events. A file that is fitted again must not count twice, or its
        chance fluctuations would pass for faults."""
        known = self.evidence.get("events")
        if not known or not len(again := known["moment"][np.isin(known["key"], keys)]):
            return self
        return self.between(self.knots[0], self.knots[self.knots <= again.min()][-1])

    def timing(self, model: ResponseModel) -> ResponseModel | None:
        return replace(model, network=self.network) if self.network else None


class Carrier:
    """`stamp` stands for all that the evidence depends on, but for the events. A file with another
    one, or a damaged one, is passed over, and the evidence is gathered anew."""

    def __init__(self, path: Path, stamp: str) -> None:
        self.path, self._stamp = path, stamp
        self.memory: Memory | None = None
        with suppress(OSError, ValueError, EOFError, BadZipFile), np.load(path) as file:
            if file.get("stamp") == stamp:
                self.memory = _memory_of(dict(file))

    def memory_for(self, layout: Layout, n_pmts: int) -> Memory | None:
        """None unless it is of this detector, and knows all its modules."""
        if not self.memory or self.memory.layout.is_complete != layout.is_complete:
            return None
        known, pmts = self.memory.layout, self.memory.evidence.get("pmts")
        is_other = not np.array_equal(known.module_id, layout.module_id) or (
            pmts and pmts["hits"].shape[1] != n_pmts
        )
        with suppress(InputError):  # it is another detector
            if not (layout.is_complete and is_other) and known.joined(layout) is known:
                return self.memory
        return None

    def write(self, draft: Path) -> None:
        assert self.memory
        layout, evidence, knots, dates_s, network, error_factor = self.memory
        arrays: dict[str, Any] = {
            "stamp": self._stamp,
            "knots": knots,
            "dates_s": dates_s,
            "error_factor": error_factor,
        }
        tables: dict[str, Any] = {"layout": layout._asdict(), "network": dict(enumerate(network))}
        for name, table in (tables | evidence).items():
            arrays |= {f"{name}/{column}": values for column, values in table.items()}
        with draft.open("wb") as file:
            np.savez(file, **arrays)


def _memory_of(arrays: Columns) -> Memory:
    tables: dict[str, Any] = {}
    for key, values in arrays.items():
        if "/" in key:
            name, _, column = key.partition("/")
            tables.setdefault(name, {})[column] = values
    layout, network = Layout(**tables.pop("layout")), tuple(tables.pop("network", {}).values())
    layout = layout._replace(is_complete=bool(layout.is_complete))
    return Memory(
        layout, tables, arrays["knots"], arrays["dates_s"], network, float(arrays["error_factor"])
    )
