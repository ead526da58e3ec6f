"""The files that a folder or a pattern stands for."""

import glob
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path


def files_of(path: Path) -> list[Path] | None:
    """In natural order, and without hidden ones. None for what is neither folder nor pattern."""
    if path.is_dir():
        found: Iterable[Path] = [path]
    elif not path.exists() and re.search(r"[*?[]", str(path)):
        found = map(Path, glob.glob(str(path.expanduser()), recursive=True))  # noqa: PTH207
    else:
        return None
    return sorted({file for match in found for file in _within(match)}, key=natural_order)


def _within(path: Path) -> Iterable[Path]:
    if path.suffix == ".partial":
        return []
    if not path.is_dir():
        return [path]
    return (
        file
        for file in path.rglob("*")
        if not file.is_dir()
        and not any(re.search(r"^\.|\.partial$", part) for part in file.relative_to(path).parts)
    )


def distinct_names(paths: Iterable[str]) -> list[str]:
    """Each file's name, with as many of its folders as tell it from the others."""
    parts = [Path(path).parts[bool(Path(path).anchor) :] for path in paths]
    ends = Counter(own[-depth:] for own in set(parts) for depth in range(1, len(own) + 1))
    depths = (next((k for k in range(1, len(own)) if ends[own[-k:]] == 1), 0) for own in parts)
    return ["/".join(own[-depth:]) for own, depth in zip(parts, depths, strict=True)]


def natural_order(path: Path | str) -> tuple[str, str]:
    """So that run_2 comes before run_10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)), str(path)
