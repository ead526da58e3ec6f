"""A part of a telescope that is described as being like a known one, but for what is stated."""

import tomllib
from collections.abc import Mapping
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np

from nemo_reco._support.errors import InputError
from nemo_reco._support.options import Options
from nemo_reco._support.resources import bundled, bundled_table

PRESETS = ("antares", "baikal", "p-one", "trident")
"""The bundled telescopes that have parts of their own."""

Values = dict[str, Any]


@cache
def preset_keys(name: str) -> Values:
    return tomllib.loads(bundled(f"geometry/{name}.toml").read_text(encoding="utf-8"))


class Part(Options):
    """Once made, it holds every value itself, and `like` only tells where the assumed came from."""

    like: str = ""
    _SECTION: ClassVar[str]
    _TABLE: ClassVar[str]
    """Of a telescope file, and the file in data/ that has the parts which others are like."""

    def __repr_args__(self) -> list[tuple[str, Any]]:
        return [(key, value) for key, value in self if key in {"like", *self.model_fields_set}]

    def values(self) -> Values:
        """All that it has, whether stated or assumed."""
        return self.model_dump(exclude_none=True, exclude={"like"})

    def updated(self, values: Mapping[str, Any]) -> Self:
        """What was assumed stays as it is, and still counts as assumed."""
        copy = type(self)(**self.model_dump() | self._by_name(values))
        copy.model_fields_set.intersection_update({*self.model_fields_set, *values})
        return copy

    def _set(self, values: Mapping[str, Any]) -> None:
        super()._set({key: value for key, value in values.items() if value is not None})
        stated = self.model_dump(exclude_unset=True, exclude={"like"})
        known = bundled_table(self._TABLE).get(self.like)
        known = known or type(self)(**preset_keys(self.like)[self._SECTION]).values()
        super()._set(known | stated | self._curves(stated, known) | {"like": self.like})
        self.model_fields_set.intersection_update(stated)

    def _curves(self, stated: Values, known: Values) -> Values:
        """The tables that follow from those that are stated and those of `like`."""
        raise NotImplementedError


def assumed_keys(part: Part) -> list[str]:
    """Those that it has from what it is like."""
    return [key for key in part.values() if key not in part.model_fields_set]


def part_record(part: Part) -> Values:
    """For a file; it can be written as JSON, which has no infinity."""
    values = {key: _plain(value) for key, value in part.values().items()}
    return {"like": part.like, **values, "assumed": assumed_keys(part)}


def part_of_record(kind: type[Part], record: Values) -> Any:
    values: Values = {key: np.inf if value == "inf" else value for key, value in record.items()}
    assumed = values.pop("assumed", [])
    part = kind.of(values)
    part.model_fields_set.difference_update(assumed)
    return part


def curves(stated: Values, known: Values, x: str, ys: list[str], usual_x: float) -> Values:
    """Tables of `ys` against `x`. One that is not stated is the known one, and so is one that is
    stated at a single point, but scaled to pass through it. That point is by default `usual_x`."""
    nodes = np.atleast_1d(stated.get(x, usual_x))
    given = {y: np.atleast_1d(stated[y]) for y in ys if y in stated}
    if np.any(np.diff(nodes) <= 0):
        cure = "Sort it, and its tables with it, and give no value twice."
        raise InputError(f"'{x}' does not rise from one value to the next", cure)
    if x in stated and not given:
        raise InputError(f"'{x}' has no table", f"Give {' or '.join(ys)} too, or leave it out.")
    for y, values in given.items():
        if len(values) != len(nodes) and (len(values) > 1 or isinstance(stated[y], tuple)):
            has = f"has {len(nodes)}" if x in stated else "is missing"
            cure = f"Give one for each of {x}, or a single number without brackets."
            raise InputError(f"'{y}' has {len(values)} values, but '{x}' {has}", cure)
    tables = {y: values for y, values in given.items() if len(values) > 1}
    grid = np.union1d(nodes if tables else [], known[x] if len(tables) < len(ys) else [])
    result = {x: grid}
    for y in ys:
        result[y] = np.interp(grid, *((nodes, tables[y]) if y in tables else (known[x], known[y])))
        if y in given and y not in tables:
            at = nodes[0] if len(nodes) == 1 else usual_x
            if not (there := np.interp(at, known[x], known[y])):
                raise InputError(
                    f"'{y}' cannot be scaled at {at:g}, where it is 0", "Give a table."
                )
            result[y] *= given[y][0] / there
    return {key: tuple(values.tolist()) for key, values in result.items()}


def _plain(value: Any) -> Any:
    return np.array(value).tolist() if isinstance(value, tuple) or value < np.inf else "inf"
