"""Where the bundled files and the user's cache are."""

import hashlib
import logging
import os
import threading
import tomllib
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import platformdirs

PACKAGE_DIR = Path(__file__).resolve().parent.parent
_first_failure = threading.Lock()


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
    """The folder for compiled kernels and tables; ``NEMO_RECO_CACHE`` moves it."""
    named = os.environ.get("NEMO_RECO_CACHE") or platformdirs.user_cache_dir("nemo-reco")
    return Path(named).expanduser().absolute()


def store_in_cache(path: Path, content: bytes) -> None:
    """Any number of processes may do so at once. A failure costs only time, and is told once."""
    aside = path.with_name(f"{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        aside.write_bytes(content)
        aside.replace(path)
    except OSError as error:
        with suppress(OSError):
            aside.unlink()
        if _first_failure.acquire(blocking=False):
            logging.getLogger("nemo_reco").warning(
                "WARNING: the cache %s cannot be written (%s), so the next run will compile again. "
                "Set NEMO_RECO_CACHE to a folder that can.",
                cache_dir(),
                error.strerror,
            )


@cache
def program_digest() -> str:
    """Tells apart two states of the program that carry one version number."""
    sources = (path.read_bytes().replace(b"\r", b"") for path in PACKAGE_DIR.rglob("*.py"))
    return hashlib.sha256(b"".join(sorted(sources))).hexdigest()[:12]
