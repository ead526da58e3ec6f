"""Settings as pydantic models: each option is declared once, with default, help and range."""

import datetime
import inspect
import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, NamedTuple, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, GetPydanticSchema, ValidationError
from pydantic.fields import FieldInfo

from nemo_reco._support.errors import InputError, suggest

Numbers = Any
"""As given: a number, or any sequence of them. As kept: a float, or a tuple."""
_WHOLE = (int, int | None)


class Allowed(NamedTuple):
    """What an option takes, for messages."""

    low: Any = None
    high: Any = None
    choices: tuple[str, ...] = ()
    are_pairs: bool = False


def option(
    default: Any,
    help: str,
    *,
    low: float | None = None,
    high: float | None = None,
    choices: tuple[str, ...] = (),
) -> Any:
    """A field of an `Options` class. A default of None is a number chosen by the program."""
    pattern = f"^({'|'.join(choices)})$" if choices else None
    field: Any = Field(default, description=help, ge=low, le=high, pattern=pattern)
    field.metadata.append(Allowed(low, high, choices))
    return field


def series(help: str, *, low: float, high: float, are_pairs: bool = False) -> Any:
    """An `option` that is a number or a list of them; or a list of pairs."""
    number: Any = Annotated[float, Field(ge=low, le=high)]
    kind = tuple[tuple[number, number], ...] if are_pairs else tuple[number, ...] | number
    field: Any = Field(None, description=help)
    field.metadata.append(GetPydanticSchema(lambda _, schema: schema.generate_schema(kind | None)))
    field.metadata.append(Allowed(low, high, are_pairs=are_pairs))
    return field


def allowed(field: FieldInfo) -> Allowed:
    return next((entry for entry in field.metadata if isinstance(entry, Allowed)), Allowed())


def key_name(key: object) -> str:
    """A key as it was typed, as the name of a field."""
    return str(key).strip().lower().replace("-", "_")


class Options(BaseModel):
    """Base of all settings. A field is an `option`, or another `Options` as a section.
    ``model_fields_set`` has the keys that were stated, even if at their defaults."""

    model_config = ConfigDict(frozen=True, strict=True, defer_build=True)

    def __init__(self, /, **values: Any) -> None:
        self._set(self._by_name(values))
        self._check()

    def __str__(self) -> str:
        return repr(self)

    def __repr_args__(self) -> list[tuple[str, Any]]:
        """Only what differs from the defaults."""
        fields = type(self).model_fields
        return [(name, value) for name, value in self if value != fields[name].default]

    @classmethod
    def of(cls, given: Self | Mapping[str, Any] | None) -> Self:
        """Settings from whatever the Python interface accepts for them."""
        if isinstance(given, cls):
            return given
        if given is None or isinstance(given, Mapping):
            return cls(**cls._by_name(given or {}))
        raise InputError(
            f"settings cannot be a {type(given).__name__}", f"Give a dictionary or {cls.__name__}."
        )

    def updated(self, values: Mapping[str, Any]) -> Self:
        """A copy with the given values, and those of nested sections, replaced."""
        stated = self.model_dump(exclude_unset=True)
        for name, value in self._by_name(values).items():
            if isinstance(section := getattr(self, name), Options) and isinstance(value, Mapping):
                value = section.updated(value).model_dump(exclude_unset=True)
            stated[name] = value
        return type(self)(**stated)

    def laid_over(self, base: Self | None) -> Self:
        """`base`, but for what these settings state."""
        return self if base is None else base.updated(self.model_dump(exclude_unset=True))

    @classmethod
    def keys_and_options(cls) -> Iterator[tuple[str, FieldInfo]]:
        """Those of a section come as ``section.key``."""
        for name, field in cls.model_fields.items():
            if isinstance(field.default, Options):
                for key, inner in field.default.keys_and_options():
                    yield f"{name}.{key}", inner
            else:
                yield name, field

    @classmethod
    def known_keys(cls) -> list[str]:
        """What a mistyped key may have meant."""
        return [*dict.fromkeys([*cls.model_fields, *dict(cls.keys_and_options())])]

    def _check(self) -> None:
        """Raise an `InputError` for values that do not go together."""

    def _set(self, values: Mapping[str, Any]) -> None:
        fields = type(self).model_fields
        try:
            super().__init__(**{key: _tidied(key, fields[key], values[key]) for key in values})
        except ValidationError as error:
            first = error.errors()[0]
            name = str(first["loc"][0])
            raise _refusal(name, fields[name], first["input"]) from None

    @classmethod
    def _by_name(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """With keys as the fields spell them, and each ``section.key`` moved into its section."""
        named: dict[str, Any] = {}
        for key, value in sorted(values.items(), key=lambda item: "." in str(item[0])):
            name, _, inner = key_name(key).partition(".")
            if name not in cls.model_fields:
                raise InputError(f"unknown setting '{key}'", suggest(name, cls.known_keys()))
            if inner and isinstance(section := named.get(name, {}), Mapping):
                value = {**section, inner: value}
            elif name in named:
                raise InputError(f"the setting '{name}' is given twice", "Keep one.")
            named[name] = value
        return named


Settings = TypeVar("Settings", bound=Options)


def documented(cls: type[Settings]) -> type[Settings]:
    """Write the options into the docstring and the signature, so that `help` shows them plainly."""
    entries = [
        f"{key} : default {field.default!r}\n    {field.description}\n"
        for key, field in cls.keys_and_options()
    ]
    summary, heading, examples = inspect.cleandoc(cls.__doc__ or "").partition("Examples\n")
    cls.__doc__ = f"{summary}Parameters\n----------\n{''.join(entries)}\n{heading}{examples}"
    cls.model_rebuild()  # which would replace the signature if it came later
    keyword = inspect.Parameter.KEYWORD_ONLY
    cls.__signature__ = inspect.Signature(
        [
            inspect.Parameter(name, keyword, default=field.default)
            for name, field in cls.model_fields.items()
        ]
    )
    return cls


def _tidied(name: str, field: FieldInfo, value: Any) -> Any:
    """A value as people write it in TOML or Python, in the type that pydantic then checks."""
    if isinstance(field.default, Options):
        if not isinstance(value, Mapping | type(field.default)):
            raise InputError(f"'{name}' is a section, not a value", f"Write [{name}].")
        return field.default.of(dict(value))  # an object states all its keys
    if isinstance(value, datetime.date):  # TOML needs no quotes around one
        return value.isoformat()
    if isinstance(value, str) and allowed(field).choices:
        return value.strip().lower()
    value = _plain(name, value)
    is_whole = field.annotation in _WHOLE and isinstance(value, float) and value.is_integer()
    return int(value) if is_whole else value


def _plain(name: str, value: Any) -> Any:
    """NumPy's arrays and numbers as Python's, and lists as tuples."""
    if hasattr(value, "to") and getattr(value, "unit", None) is not None:  # Astropy's
        cure = "Give a plain number, in the unit that ends its name."
        raise InputError(f"the setting '{name}' has the unit {value.unit}", cure)
    value = value.tolist() if hasattr(value, "tolist") else value
    is_list = isinstance(value, list | tuple | range)
    return tuple(_plain(name, item) for item in value) if is_list else value


def _refusal(name: str, field: FieldInfo, value: Any) -> InputError:
    low, high, choices, are_pairs = allowed(field)
    is_number = isinstance(value, int | float)
    if are_pairs and not (is_number and abs(value) > high):
        cure = "Write it as [[1.5, 2], [3, 4], ...], with decimal points."
        return InputError(f"'{name}' is not a list of pairs of numbers", cure)
    if field.annotation is str:
        wanted = f"one of {', '.join(filter(None, choices))}" if choices else "text in quotes"
    elif field.annotation is bool:
        wanted = "true or false"
    else:
        whole = "whole " if field.annotation in _WHOLE else ""
        wanted = f"a {whole}number from {low:g} to {high:g}"
    cure = f"Give {wanted}."
    is_quoted = isinstance(value, str) and field.annotation is not str
    if is_quoted and re.fullmatch(r"true|false|[-+]?[\d.]+(e[-+]?\d+)?", value.strip().lower()):
        cure = f"Drop the quotes, and give {wanted}."
    is_share = high is not None and 0.9 < high <= 1 and not name.endswith(("_m2", "_pe"))
    if is_share and is_number and 1 < value <= 100:
        cure = f"Give {wanted}, not a percentage."
    return InputError(f"the setting '{name}' cannot be {value!r}", cure)
