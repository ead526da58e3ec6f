"""What the public functions do with their arguments first: check the types, and read the files."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin

import numpy as np

from nemo_reco._support.errors import InputError

Name = str | os.PathLike[str]
"""A file's path, or the name of something bundled."""
Thing = TypeVar("Thing")

_PLAIN: dict[Any, tuple[Any, str]] = {
    # An annotation, what passes for it, and its name in a message.
    bool: (Integral | np.bool_, "True or False"),
    int: (Integral, "a whole number"),
    float: (Real, "a number without a unit"),
    str: (str, "text"),
    os.PathLike: (os.PathLike, "a path"),
    Mapping: (Mapping, "a dictionary"),
    Callable: (Callable, "a function"),
    NoneType: (NoneType, ""),
}
_COLLECTIONS = tuple, Sequence, Iterable
_ARRAYS = Any, np.ndarray, bytes  # NumPy's ArrayLike is known by the last


def loaded(given: Thing | Name, read: Callable[[Name], Thing]) -> Thing:
    """The object itself, or the one that a name or a path stands for."""
    return read(given) if isinstance(given, str | os.PathLike) else given


def each_loaded(
    given: Thing | Name | Iterable[Thing | Name], read: Callable[[Name], Thing]
) -> Iterable[Thing]:
    """Of one, or of several. Each file is read only when its turn comes."""
    several: Any = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return (loaded(thing, read) for thing in several)


def check_arguments(function: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
    """Refuse any that is not of its annotated type. `arguments` are the function's `locals()`."""
    for name, annotation in function.__annotations__.items():
        if name in arguments and not _is_of(value := arguments[name], annotation):
            *others, last = filter(None, dict.fromkeys(map(_words, _choices(annotation))))
            is_short = isinstance(value, Real | str | None) or getattr(value, "isscalar", False)
            found = repr(value) if is_short else f"this {type(value).__name__}"
            cure = f"Give {', '.join(others)}{' or ' * bool(others)}{last}."
            raise InputError(f"'{name}' of {function.__name__} cannot be {found}", cure)


def _choices(annotation: Any) -> tuple[Any, ...]:
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)


def _is_of(value: Any, annotation: Any) -> bool:
    """An argument that may be an array or a table is checked where it is converted."""
    choices = _choices(annotation)
    is_open = any((get_origin(choice) or choice) in _ARRAYS for choice in choices)
    return is_open or any(_is_this(value, choice) for choice in choices)


def _is_this(value: Any, annotation: Any) -> bool:
    kind = get_origin(annotation) or annotation
    if kind not in _COLLECTIONS:
        return isinstance(value, _PLAIN[kind][0] if kind in _PLAIN else kind)
    is_flat = isinstance(value, Iterable) and getattr(value, "ndim", 1) == 1
    # To look into any other kind might use it up.
    items = get_args(annotation)[0] if isinstance(value, list | tuple | np.ndarray) else Any
    if not is_flat or isinstance(value, str | Mapping):
        return False
    return items is Any or all(_is_of(item, items) for item in value)


def _words(annotation: Any) -> str:
    kind = get_origin(annotation) or annotation
    if kind in _PLAIN:
        return _PLAIN[kind][1]
    if kind in _COLLECTIONS:
        return "a pair of numbers" if kind is tuple else "a list of those"
    return f"an object of the class {kind.__name__}"
