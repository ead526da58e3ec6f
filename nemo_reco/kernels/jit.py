"""Decorators that compile kernels with Numba.

This module, `kernel_cache`, `lanes`, `references` and `streams` reach into Numba's internals. Check
them at each upgrade. Each trick says what it buys, as measured by switching it off alone. A "first
run" is the processor time of a reconstruction with an empty cache.
"""

import gc
import inspect
import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import infer_global

from nemo_reco._support.stopwatch import off_the_clock
from nemo_reco.kernels.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# All of fastmath but the promise that there is no NaN or infinity: failed fits test for them.
_FASTMATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS = {"error_model": "numpy", "fastmath": _FASTMATH, "no_cfunc_wrapper": True}
_UNTOLD: list[tuple[Callable[..., Any], dict[str, bool]]] = []
_DISPATCHERS: list[object] = []
"""Numba refers to them only weakly."""


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    return _cached(function)


def lean_kernel(function: Function) -> Function:
    """A `kernel` that allocates nothing, and so need not count references to its arrays.

    With the counting, and without `by_reference`, a first run takes 59% longer.
    """
    return _cached(function, _nrt=False)


def compiled(function: Function) -> Function:
    """A function that kernels call. Called from Python, it runs as plain Python."""
    return _callable_from_kernels(function, forceinline=False)


def inline(function: Function) -> Function:
    """A `compiled` function of a hot loop. It is always inlined, and like a `lean_kernel` it
    allocates nothing."""
    return _callable_from_kernels(function, forceinline=True, _nrt=False)


def spliced(function: Function) -> Function:
    """A `compiled` function whose text is pasted into its caller. Only such a one can return a
    slice of an array, or a tuple that holds a record."""
    function.__dict__.update(targetoptions={"inline": "always"}, py_func=function)
    return compiled(function)


class _FirstCompilation(numba.core.event.Listener):
    has_told = False

    def on_start(self, event: object) -> None:
        if not self.has_told:
            self.has_told = True
            logging.getLogger("nemo_reco").info(
                "Compiling what this command needs and the cache lacks. This can take a minute."
            )

    def on_end(self, event: object) -> None:
        pass


def announce_compilation() -> AbstractContextManager[object]:
    """Log a message when a kernel is first found missing from the cache."""
    return numba.core.event.install_listener("numba:compile", _FirstCompilation())


def _callable_from_kernels(function: Function, **options: bool) -> Function:
    """Numba is told of it only once something has to be compiled."""
    _UNTOLD.append((function, options))
    return function


def _tell_numba(function: Callable[..., Any], options: dict[str, bool]) -> None:
    """Like Numba's ``register_jitable``, which however compiles a function anew for each constant
    argument and each kind of caller. The constants alone make a first run 20% longer."""
    dispatcher = numba.njit(
        no_cpython_wrapper=True, pipeline_class=_OnlyLinked, **_OPTIONS, **options
    )(function)
    template_for = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template_for(
        tuple(map(numba.types.unliteral, args)), kws
    )
    infer_global(function, numba.typeof(dispatcher))
    _DISPATCHERS.append(dispatcher)


class _OnlyLinked(Compiler):
    """Leaves a function in LLVM's language, to be optimised with the kernels that call it.

    Numba would link it with all that it calls, optimise it and make machine code of it, though
    nothing ever runs that copy. That makes a first run 70% longer.
    """

    def define_pipelines(self) -> list[Any]:
        """Without the passes that find nothing to do here, and yet take 5% of a first run."""
        (pipeline,), idle = super().define_pipelines(), {"nopython_rewrites"}
        if not any(map(inspect.iscode, self.state.func_id.code.co_consts)):
            idle.add("inline_closure_likes")
        pipeline.passes = [one for one in pipeline.passes if one[0].name() not in idle]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Function) -> Any:
        library = self.state.library = _new_library(self, function)

        def finalize_without_code() -> None:
            library._finalized, library.is_only_linked = True, True
            module = library._get_module_for_linking()
            # Numba wants to find its pointers to Python's objects, so those alone are loaded.
            pointers = (str(value) for value in module.global_variables if "NumbaEnv" in value.name)
            library._final_module = llvm.parse_assembly("\n".join(pointers))
            library._finalize_final_module()

        library.finalize = finalize_without_code
        return super().compile_extra(function)


class _SelfContained(Compiler):
    """Binds a kernel to its own copies of the functions that it calls.

    Otherwise it takes the first copy that the process happens to hold. Copies round differently,
    so a first run, which compiles, would not give quite the tracks of a second. This is for
    correctness, and buys no time.
    """

    def __init__(self, *arguments: Any) -> None:
        while _UNTOLD:
            _tell_numba(*_UNTOLD.pop())
        super().__init__(*arguments)

    def compile_extra(self, function: Function) -> Any:
        library = self.state.library = _new_library(self, function)
        library.enable_object_caching()
        finalize, optimize = library.finalize, library._optimize_final_module

        def finalize_with_all_callees() -> None:
            library._linking_libraries = list(_callees(library, {}))[::-1]
            finalize()

        def optimize_with_private_copies() -> None:
            for callee in library._final_module.functions:
                if callee.linkage.name == "linkonce_odr":
                    callee.linkage = "internal"
            if self.state.flags.nrt:
                optimize()
            else:
                _optimize_briefly(library)

        library.finalize = finalize_with_all_callees
        library._optimize_final_module = optimize_with_private_copies
        return super().compile_extra(function)


def _new_library(compiler: Any, function: Function) -> Any:
    """Numba would fully optimise each function by itself, and then all again with their kernel.

    That makes a first run 15% longer.
    """
    codegen = compiler.state.targetctx.codegen()

    def tidy(module: Any) -> None:
        module.data_layout, passes = codegen._data_layout, llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_refprune_pass()
        passes.run(
            module, llvm.create_pass_builder(codegen._tm, llvm.create_pipeline_tuning_options())
        )

    library = codegen.create_library(function.__qualname__)
    library._optimize_functions = tidy
    return library


def _callees(library: Any, found: dict[Any, None]) -> dict[Any, None]:
    """Each after all that it calls."""
    for callee in library._linking_libraries:
        if callee not in found:
            if hasattr(callee, "is_only_linked"):
                _callees(callee, found)
            found[callee] = None
    return found


def _optimize_briefly(library: Any) -> None:
    """Lean kernels have no reference counts to prune, and their loops are written in `lanes`.

    Numba's full optimisation makes a first run 24% longer.
    """
    for callee in library._final_module.functions:
        is_ours = callee.name.startswith("_ZN9nemo_reco")
        if is_ours and b"alwaysinline" not in b"".join(callee.attributes):
            callee.add_function_attribute("noinline")
    tuning = llvm.create_pipeline_tuning_options(speed_level=min(2, numba.config.OPT))
    tuning.loop_vectorization = tuning.slp_vectorization = False
    builder = llvm.create_pass_builder(library.codegen._tm, tuning)
    builder.getModulePassManager().run(library._final_module, builder)


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """The compiler makes millions of objects, which Python would look through again and again.

    That makes a first run 9 to 17% longer.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _on_a_roomy_stack(function: Callable[..., Any]) -> Callable[..., Any]:
    """Python keeps its frames in pieces of 16 kB, and asks the system for one whenever a call
    crosses their edge. The compiler's recursion does so a million times, which makes a first run
    10% longer. One very large frame brings a piece with room for all the others.
    """

    def call(*arguments: Any) -> Any:
        return function(*arguments)

    call.__code__ = call.__code__.replace(co_stacksize=2**17)
    return call


def _cached(function: Function, **options: bool) -> Function:
    dispatcher = numba.njit(
        nogil=True, forceinline=False, pipeline_class=_SelfContained, **_OPTIONS, **options
    )(function)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = KernelCache(function)
        # It would import the extensions of other packages, which only compiling needs.
        dispatcher._compilation_chain_init_hook = lambda: None
        # Numba types arguments outside its lock, and then reads tables that another thread's first
        # compilation is still filling.
        dispatcher.typeof_pyval = global_compiler_lock(dispatcher.typeof_pyval)
        compile_for = _on_a_roomy_stack(dispatcher._compile_for_args)
        compile_for = off_the_clock()(_without_garbage_collection()(compile_for))
        dispatcher._compile_for_args = global_compiler_lock(compile_for)
    return cast(Function, dispatcher)
