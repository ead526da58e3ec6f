"""How a calibration is given its cores."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""As ``map``: lazy, and in order."""
