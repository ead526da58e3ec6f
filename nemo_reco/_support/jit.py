"""Decorators that compile kernels with Numba and cache them safely.

Numba's own cache sits beside the source, which may be read-only, and misses a change in a function
or constant of another file. Here each module's kernels go to the user's cache, in a folder named
after the source of the module and of everything that it imports from this package.

This is the one module that reaches into Numba's internals; check it when raising Numba's version.
"""

import hashlib
import logging
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler import Compiler
from numba.core.typing.templates import infer_global

from nemo_reco._support.resources import PACKAGE_DIR, cache_dir

Function = TypeVar("Function", bound=Callable[..., Any])

# All of fastmath but the promise that there is no NaN or infinity: failed fits test for them.
_FASTMATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS = {"error_model": "numpy", "fastmath": _FASTMATH, "no_cfunc_wrapper": True}
_DISPATCHERS: list[object] = []
"""Numba refers to them only weakly."""
_PACKAGE_IMPORT = re.compile(r"^from nemo_reco\.([\w.]+) import", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    return _cached(function)


def lean_kernel(function: Function) -> Function:
    """A `kernel` that allocates nothing, and so need not count references to its arrays."""
    return _cached(function, _nrt=False)


def compiled(function: Function) -> Function:
    """A function that kernels call. Called from Python, it runs as plain Python."""
    return _callable_from_kernels(function, forceinline=False)


def inline(function: Function) -> Function:
    """A `compiled` function of a hot loop, always inlined so that the loop can be vectorised."""
    return _callable_from_kernels(function, forceinline=True)


def spliced(function: Function) -> Function:
    """A `compiled` function whose text is pasted into its caller.

    Numba optimises a function again with all that it calls. This saves that for a short step of
    a recipe, which calls much and is called once.
    """
    function.__dict__.update(targetoptions={"inline": "always"}, py_func=function)
    return compiled(function)


class _FirstCompilation(numba.core.event.Listener):
    has_told = False

    def on_start(self, event: object) -> None:
        if not self.has_told:
            self.has_told = True
            logging.getLogger("nemo_reco").info(
                "Compiling for this machine. This takes about a minute, and is done only once."
            )

    def on_end(self, event: object) -> None:
        pass


def announce_compilation() -> AbstractContextManager[object]:
    """Log a message when a kernel is first found missing from the cache."""
    return numba.core.event.install_listener("numba:compile", _FirstCompilation())


def _callable_from_kernels(function: Function, forceinline: bool) -> Function:
    """Like Numba's ``register_jitable``, which however compiles a function anew for each constant
    argument and each kind of caller, and so doubles the time of a first run."""
    if numba.config.DISABLE_JIT:
        return function
    dispatcher = numba.njit(no_cpython_wrapper=True, forceinline=forceinline, **_OPTIONS)(function)
    template_for = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template_for(
        tuple(map(numba.types.unliteral, args)), kws
    )
    infer_global(function, numba.typeof(dispatcher))
    _DISPATCHERS.append(dispatcher)
    return function


class _SelfContained(Compiler):
    """Binds a kernel to its own copies of the functions that it calls.

    Otherwise it takes the first copy that the process happens to hold. Copies round differently,
    so a first run, which compiles, would not give quite the tracks of a second.
    """

    def compile_extra(self, function: Function) -> Any:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library.enable_object_caching()
        finalize = library._finalize_final_module

        def finalize_with_private_copies() -> None:
            for callee in library._final_module.functions:
                if callee.linkage.name == "linkonce_odr":
                    callee.linkage = "internal"
            finalize()

        library._finalize_final_module, self.state.library = finalize_with_private_copies, library
        return super().compile_extra(function)


def _cached(function: Function, **options: bool) -> Function:
    dispatcher = numba.njit(
        nogil=True, forceinline=False, pipeline_class=_SelfContained, **_OPTIONS, **options
    )(function)
    if not numba.config.DISABLE_JIT:
        shared_folder = numba.config.CACHE_DIR
        source = Path(function.__code__.co_filename).resolve()
        numba.config.CACHE_DIR = str(cache_dir() / "kernels" / _fingerprint(source))
        try:
            dispatcher.enable_caching()
        finally:
            numba.config.CACHE_DIR = shared_folder
    return cast(Function, dispatcher)


@cache
def _fingerprint(source: Path) -> str:
    sources, waiting = set(), [source]
    while waiting:
        path = waiting.pop()
        if path not in sources:
            sources.add(path)
            waiting += _imported_files(path)
    texts = sorted(path.read_bytes() for path in sources)
    return hashlib.sha256(b"".join(texts)).hexdigest()[:16]


@cache
def _imported_files(source: Path) -> tuple[Path, ...]:
    modules = _PACKAGE_IMPORT.findall(source.read_text(encoding="utf-8"))
    stems = [PACKAGE_DIR.joinpath(*module.split(".")) for module in modules]
    return tuple(
        stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py") for stem in stems
    )
