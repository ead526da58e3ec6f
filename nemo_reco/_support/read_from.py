"""Objects remember the files that they were read from, so that no writer replaces those."""

from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True, eq=False)
class ReadFrom:
    read_from: tuple[Path, ...] = field(default=(), kw_only=True, repr=False)
    """Resolved paths. They are never stored."""
