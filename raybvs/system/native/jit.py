"""The one place that sets Numba's options and keeps its cache safe.

Compiled code releases the GIL, never uses ``fastmath`` (a sum must not depend on its caller) and
does not count references, so it cannot allocate: every buffer is made by Python. Keep ``:=``
out of it, which Numba fails to type.
"""

import contextlib
import gc
import hashlib
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import types
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from raybvs.system.native.cache import cache_folder, lock

F = TypeVar("F", bound=Callable[..., Any])

# Kernels use this in place of `int`, which in compiled code keeps its argument's width. A narrow
# integer would have every function that it is passed to compiled again.
int64 = cast(Callable[[Any], int], np.int64)

_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Unless this is set, a function inherits it from its first caller, and the code grows hugely.
_OPTIONS["forceinline"] = False


class _Dispatcher(CPUDispatcher):
    """A dispatcher that ignores literal values, so that f(0) and f(1) share one compilation."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


class _LinkOnlyLibrary(JITCodeLibrary):
    """Code that is only ever linked into its callers, which optimise it and make machine code."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            # Numba would waste time building a pipeline of passes for each declaration too.
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _LinkOnlyCompiler(Compiler):
    """Compiles a function into a :class:`_LinkOnlyLibrary`, without making machine code."""

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.library = _LinkOnlyLibrary(state.targetctx.codegen(), function.__qualname__)
        state.flags.no_compile = True
        # Callers find a function by its entry point. This has none, so its library is the key.
        compiled = super().compile_extra(function)._replace(entry_point=state.library)
        state.targetctx.insert_user_function(state.library, compiled.fndesc, [state.library])
        return compiled


class _LinkOnlyDispatcher(_Dispatcher):
    """The dispatcher of a helper, which compiled code can call and Python cannot."""

    def __init__(self, function: Any, targetoptions: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=targetoptions, pipeline_class=_LinkOnlyCompiler)

    def add_overload(self, compiled: Any) -> None:
        # Numba would also register an entry point for calls from Python.
        self.overloads[tuple(compiled.signature.args)] = compiled


_OBSERVERS: list[Callable[[], None]] = []


@contextlib.contextmanager
def observed(observer: Callable[[], None]) -> Iterator[None]:
    """Within a ``with`` block, call ``observer`` before compiling any kernel that is not cached."""
    _OBSERVERS.append(observer)
    try:
        yield
    finally:
        _OBSERVERS.remove(observer)


class _Cache(FunctionCache):
    """Numba's cache of one function, kept in :func:`cache_folder` and used under a file lock."""

    def __init__(self, function: Any) -> None:
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
        try:
            super().__init__(function)
        finally:
            numba.config.CACHE_DIR = previous
        self._lock = lock("index")

    def load_overload(self, sig: Any, context: Any) -> Any:
        # Numba would first import every implementation that it has, which takes most of a
        # second and is needed only to compile.
        rtsys.initialize(context)
        with self._lock:
            found = self._load_overload(sig, context)
        if found is None:
            for observer in list(_OBSERVERS):
                observer()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError), self._lock:
            super().save_overload(sig, data)


class _Stopwatch:
    """Adds up the time spent compiling, counting nested compilations once.

    Only the thread that holds the compiler's lock enters it, but any thread may read it.
    """

    def __init__(self) -> None:
        self.depth = 0
        # The seconds counted so far, and the time from which to count more, or None if stopped.
        # They are one tuple so that another thread never sees half of an update.
        self._reading: tuple[float, float | None] = (0.0, None)

    def __enter__(self) -> None:
        self.depth += 1
        self._reading = self.seconds(), time.monotonic()

    def __exit__(self, *exception: object) -> None:
        self.depth -= 1
        self._reading = self.seconds(), time.monotonic() if self.depth else None

    def seconds(self) -> float:
        seconds, since = self._reading
        return seconds if since is None else seconds + time.monotonic() - since


_COMPILING = _Stopwatch()


def compile_seconds() -> float:
    """How long this process has spent compiling kernels, loading them or waiting for them."""
    return _COMPILING.seconds()


def is_compiling() -> bool:
    return _COMPILING.depth > 0


class _CachedDispatcher(_Dispatcher):
    """The dispatcher of a kernel, which loads it from the cache or else compiles and saves it."""

    _cache: Any

    def compile(self, sig: Any) -> Any:
        # Numba has no lock between processes. With one, the first on a node compiles while the
        # others wait and then load.
        name = hashlib.sha256(f"{self.py_func.__qualname__}{sig}".encode()).hexdigest()[:16]
        with global_compiler_lock, _COMPILING, lock(name), _no_collection():
            if not isinstance(self._cache, _Cache):
                self._cache = _Cache(self.py_func)
            return super().compile(sig)


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """Pause garbage collection, which only slows the compiler as it makes millions of objects."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _compiled(function: F, dispatcher: type[_Dispatcher], **options: bool | str) -> F:
    """Wrap a function for compilation, without reference counts unless ``_nrt`` is given."""
    return cast(F, dispatcher(function, targetoptions=_OPTIONS | {"_nrt": False} | options))


def kernel(function: F) -> F:
    """Compile a function that Python calls."""
    return _compiled(function, _CachedDispatcher)


def random_kernel(function: F) -> F:
    """Compile a function to which Python passes a Generator, whose reference must be counted."""
    return _compiled(function, _CachedDispatcher, _nrt=True)


def helper(function: F) -> F:
    """Compile a function that only compiled code calls, as part of each kernel that does."""
    return _compiled(function, _LinkOnlyDispatcher, no_cpython_wrapper=True)


def inline(function: F) -> F:
    """Compile a helper that LLVM must inline into each of its callers."""
    return _compiled(function, _LinkOnlyDispatcher, no_cpython_wrapper=True, forceinline=True)


def view(function: F) -> F:
    """Compile a helper that returns part of an array.

    Without reference counts a function cannot return a new view, so Numba inlines this one before
    it types the caller.
    """
    return _compiled(function, _LinkOnlyDispatcher, inline="always")
