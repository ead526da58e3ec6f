"""Compiled kernels on disk, in place of Numba's own cache.

That one sits beside the source, which may be read-only; misses a change in a function or constant
of another file; trusts a damaged file; and shares an index between processes without a lock. Here
each kernel is one file with a checksum, which appears whole or not at all. Its path names all that
the machine code depends on: the processor, the compiler, the source and the arguments' types.
It is here for correctness, and not for speed.
"""

import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numba.core.runtime import rtsys

from nemo_reco._support.resources import PACKAGE_DIR, cache_dir, store_in_cache

_PACKAGE_IMPORT = re.compile(r"^from nemo_reco\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
_CHECKSUM_BYTES = 32


class KernelCache(caching.NullCache):
    """What a Numba dispatcher asks before it compiles, and tells afterwards."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = function.__qualname__
        # Now, since the source may be upgraded while this process runs the old code.
        self._source = _source_digest(Path(function.__code__.co_filename).resolve())

    def load_overload(self, signature: Any, context: Any) -> Any:
        # A file that is missing or damaged is compiled again, and replaced.
        with suppress(OSError):
            content = self._path(signature, context.codegen()).read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                stored_signature, symbols, needs_runtime, code = pickle.loads(payload)
                if stored_signature == signature:
                    if needs_runtime:  # Numba would always, and import all that it can compile too
                        rtsys.initialize(context)
                    context.codegen()._engine._defined_symbols |= symbols
                    return compiler.CompileResult._rebuild(context, *code)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:  # addresses hold only in this process
            module = result.library._final_module
            parts = [*module.functions, *module.global_variables]
            symbols = {part.name for part in parts if not part.is_declaration}
            # Even a lean kernel may, by a helper that was first compiled for one that allocates.
            needs_runtime = any(part.name.startswith("NRT_") for part in parts)
            # What is slow to load and never used is left out: the bitcode, since no kernel calls
            # another, and the callees' environments that hold nothing.
            result.library._shared_module = llvm.parse_assembly("")
            *rest, environments = result._reduce()
            code = *rest, [one for one in environments if one.consts]
            payload = serialize.dumps((signature, symbols, needs_runtime, code))
            content = hashlib.sha256(payload).digest() + payload
            store_in_cache(self._path(signature, result.codegen), content)

    def _path(self, signature: Any, codegen: Any) -> Path:
        _, processor, _ = target = codegen.magic_tuple()
        tools = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__
        machine = f"{processor}-{_digest(target, tools, numba.config.BOUNDSCHECK)}"
        name = f"{self._name}-{_digest(self._source, signature)}.nbc"
        return cache_dir() / "kernels" / machine / name


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _source_digest(source: Path) -> str:
    """Of a module, and of everything that it imports from this package."""
    sources, waiting = set(), [source]
    while waiting:
        path = waiting.pop()
        if path not in sources:
            sources.add(path)
            waiting += _read(path)[1]
    return _digest(sorted(_read(path)[0] for path in sources))


@cache
def _read(source: Path) -> tuple[bytes, list[Path]]:
    """Its digest, and the files that it imports."""
    content, files = source.read_bytes(), []
    for module, names in _PACKAGE_IMPORT.findall(content.decode()):
        stem, file = _place_of(module)
        if file:
            files.append(file)
        else:  # a name that is taken from a folder may be a module in it
            within = (stem / f"{name}.py" for name in ("__init__", *re.findall(r"\w+", names)))
            files += filter(Path.is_file, within)
    return hashlib.sha256(content).digest(), files


@cache
def _place_of(module: str) -> tuple[Path, Path | None]:
    stem = PACKAGE_DIR.joinpath(*module.split("."))
    return stem, None if stem.is_dir() else stem.with_suffix(".py")
