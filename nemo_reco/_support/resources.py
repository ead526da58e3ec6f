"""Where the bundled files and the user's cache are."""

import os
import tempfile
import tomllib
from functools import cache
from pathlib import Path
from typing import Any

import platformdirs

PACKAGE_DIR = Path(__file__).resolve().parent.parent


def bundled(relative_path: str) -> Path:
    """A file under ``geometry/`` or ``data/``: inside a wheel, or beside a checked-out package."""
    in_wheel = PACKAGE_DIR / "_bundled"
    return (in_wheel if in_wheel.is_dir() else PACKAGE_DIR.parent) / relative_path


@cache
def bundled_table(name: str) -> dict[str, Any]:
    """The contents of ``data/<name>.toml``."""
    return tomllib.loads(bundled(f"data/{name}.toml").read_text(encoding="utf-8"))


@cache
def cache_dir() -> Path:
    """A writable folder for compiled kernels and tables; ``NEMO_RECO_CACHE`` moves it."""
    folder = Path(os.environ.get("NEMO_RECO_CACHE") or platformdirs.user_cache_dir("nemo-reco"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return Path(tempfile.mkdtemp(prefix="nemo-reco-"))
    return folder
