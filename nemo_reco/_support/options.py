"""Settings as frozen dataclasses: each option is declared once, with default, help and range."""

import dataclasses
import datetime
import inspect
import numbers
import re
import sys
from collections.abc import Iterator, Mapping
from typing import Any, Self, TypeVar

from nemo_reco._support.errors import InputError, suggest

Numbers = Any
"""As given: a number, or any sequence of them. As kept: a float, or a tuple."""


def option(
    default: Any,
    help: str,
    *,
    low: float = -sys.float_info.max,
    high: float = sys.float_info.max,
    choices: tuple[str, ...] = (),
    is_later: bool = False,
) -> Any:
    """A field of an `Options` class. A default of None is a number chosen by the program.
    `is_later` marks one that was added to a released section; see `record_of`."""
    metadata = {"help": help, "low": low, "high": high, "choices": choices, "is_later": is_later}
    return dataclasses.field(default=default, metadata=metadata)


def series(help: str, *, low: float, high: float, columns: int = 1) -> Any:
    """An `option` that is a number or a list of them; or a list of rows of so many `columns`."""
    metadata = {"help": help, "low": low, "high": high, "choices": (), "columns": columns}
    return dataclasses.field(default=None, metadata=metadata)


def key_name(key: str) -> str:
    """A key as it was typed, as the name of a field."""
    return key.strip().lower().replace("-", "_")


def later_section(default: "Options") -> Any:
    """A section that `record_of` leaves out while it has its defaults."""
    return dataclasses.field(default=default, metadata={"is_later": True})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Base of all settings. A field is an `option`, or another `Options` as a section."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _checked(field, getattr(self, field.name)))

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> Self:
        """Settings from nested mappings, as TOML gives them. Unknown keys are refused."""
        return unstated(cls).updated(values)

    @classmethod
    def of(cls, given: Self | Mapping[str, Any] | None) -> Self:
        """Settings from whatever the Python interface accepts for them."""
        if isinstance(given, cls):
            return given
        if given is None or isinstance(given, Mapping):
            return cls.from_mapping(given or {})
        raise InputError(
            f"settings cannot be a {type(given).__name__}", f"Give a dictionary or {cls.__name__}."
        )

    def updated(self, values: Mapping[str, Any]) -> Self:
        """A copy with the given values, and those of nested sections, replaced."""
        changes = self._by_name(values)
        for name, value in changes.items():
            if isinstance(current := getattr(self, name), Options) and isinstance(value, Mapping):
                changes[name] = current.updated(value)
        copy = dataclasses.replace(self, **changes)
        object.__setattr__(copy, "_stated", stated_keys(self) | set(changes))
        return copy

    def _by_name(self, values: Mapping[str, Any]) -> dict[str, Any]:
        known = [field.name for field in dataclasses.fields(self)]
        changes: dict[str, Any] = {}
        for key, value in _nested(values).items():
            name = key_name(key)
            if name not in known:
                raise InputError(f"unknown setting '{key}'", suggest(name, self._all_keys()))
            if name in changes:
                raise InputError(f"the setting '{name}' is given twice", "Keep one.")
            changes[name] = value
        return changes

    def _all_keys(self) -> list[str]:
        keys = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            keys.append(field.name)
            if isinstance(value, Options):
                keys += [f"{field.name}.{key}" for key in value._all_keys()]
        return keys


def _nested(values: Mapping[str, Any]) -> dict[str, Any]:
    """With each ``section.key`` moved into its section."""
    nested = {key: value for key, value in values.items() if "." not in str(key)}
    for key in [key for key in values if key not in nested]:
        section, _, name = str(key).partition(".")
        if isinstance(others := nested.get(section, {}), Mapping):
            nested[section] = {**others, name: values[key]}
    return nested


Settings = TypeVar("Settings", bound=Options)


def unstated(kind: type[Settings]) -> Settings:
    """The defaults, as settings of which nothing has been said."""
    settings = kind()
    object.__setattr__(settings, "_stated", frozenset())
    return settings


def stated_keys(settings: Options) -> frozenset[str]:
    """Those that were given, even if at their defaults. An object that was given has all."""
    return vars(settings).get(
        "_stated", frozenset(one.name for one in dataclasses.fields(settings))
    )


def laid_over(settings: Settings, base: Settings | None) -> Settings:
    """`base`, but for what `settings` states."""
    stated = {key: getattr(settings, key) for key in stated_keys(settings)}
    return settings if base is None else base.updated(stated)


def record_of(settings: Options) -> dict[str, Any]:
    """For a file. Later options and sections are left out while they have their defaults, so that
    the record equals one that an earlier release made."""
    values = {}
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if not (field.metadata.get("is_later") and value == field.default):
            values[field.name] = record_of(value) if isinstance(value, Options) else value
    return values


def documented(cls: type[Settings]) -> type[Settings]:
    """Write the options into the docstring, so that `help` has them and they are declared once."""
    entries = [
        f"{key} : default {field.default!r}\n    {field.metadata['help']}\n"
        for key, field in _options_of(cls)
    ]
    summary, heading, examples = inspect.cleandoc(cls.__doc__ or "").partition("Examples\n")
    cls.__doc__ = f"{summary}Parameters\n----------\n{''.join(entries)}\n{heading}{examples}"
    return cls


def _options_of(cls: type[Options]) -> Iterator[tuple[str, dataclasses.Field[Any]]]:
    for field in dataclasses.fields(cls):
        if isinstance(field.default, Options):
            yield from (
                (f"{field.name}.{key}", own) for key, own in _options_of(type(field.default))
            )
        else:
            yield field.name, field


def _checked(field: dataclasses.Field[Any], value: Any) -> Any:
    if isinstance(field.default, Options):
        if isinstance(value, Mapping):
            return field.default.updated(value)
        if isinstance(value, type(field.default)):
            return value
        raise InputError(f"'{field.name}' is a section, not a value", f"Write [{field.name}].")
    if value is None and field.default is None:
        return None
    if isinstance(field.default, bool):
        if isinstance(value, bool):
            return value
        raise _refusal(field, value, "true or false")
    if isinstance(field.default, str):
        choices = field.metadata["choices"]
        if isinstance(value, datetime.date):  # TOML needs no quotes around one
            value = value.isoformat()
        if not isinstance(value, str):
            raise _refusal(field, value, "text in quotes")
        if choices and value.strip().lower() not in choices:
            raise _refusal(field, value, "one of " + ", ".join(filter(None, choices)))
        return value.strip().lower() if choices else value
    if "columns" in field.metadata:
        return _checked_series(field, value)
    return _checked_number(field, value)


def _checked_series(field: dataclasses.Field[Any], value: Any) -> Any:
    value, columns = _as_list(value), field.metadata["columns"]
    if columns == 1:
        if isinstance(value, list):
            return tuple(_checked_number(field, one) for one in value)
        return _checked_number(field, value)
    rows: list[Any] = list(map(_as_list, value)) if isinstance(value, list) else [None]
    if not all(isinstance(row, list) and len(row) == columns for row in rows):
        cure = "Write it as [[1.5, 2], [3, 4], ...], with decimal points."
        raise InputError(f"'{field.name}' is not a list of pairs of numbers", cure)
    return tuple(tuple(_checked_number(field, one) for one in row) for row in rows)


def _as_list(value: Any) -> Any:
    """Of a tuple or an array; anything else stays as it is."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, tuple | range) else value


def _checked_number(field: dataclasses.Field[Any], value: Any) -> float:
    low, high = field.metadata["low"], field.metadata["high"]
    is_whole = field.type in (int, int | None)
    wanted = f"a {'whole ' if is_whole else ''}number from {low:g} to {high:g}"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise _refusal(field, value, wanted)
    number = float(value)
    if not low <= number <= high or (is_whole and number % 1):
        raise _refusal(field, value, wanted)
    return int(number) if is_whole else number


def _refusal(field: dataclasses.Field[Any], value: Any, wanted: str) -> InputError:
    cure = f"Give {wanted}."
    is_quoted = isinstance(value, str) and not isinstance(field.default, str)
    if is_quoted and re.fullmatch(r"true|false|[-+]?[\d.]+(e[-+]?\d+)?", value.strip().lower()):
        cure = f"Drop the quotes, and give {wanted}."
    is_share = 0.9 < field.metadata["high"] <= 1 and not field.name.endswith(("_m2", "_pe"))
    if is_share and isinstance(value, numbers.Real) and 1 < float(value) <= 100:
        cure = f"Give {wanted}, not a percentage."
    return InputError(f"the setting '{field.name}' cannot be {value!r}", cure)
