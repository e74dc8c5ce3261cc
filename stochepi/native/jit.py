"""Compiling hand-written kernels and generated functions with numba.

Hand-written kernels know no model: they call generated functions by address, a block of paths or a
row of nodes at a time. So they are compiled once, and a new model compiles only its own arithmetic.

Compiling is done in the background. LLVM takes seconds over one call, its callbacks swallow exceptions, and numba
is not safe to leave at any line. So Ctrl-C frees the caller at once, and numba gives up before its next pass.
The process may exit meanwhile.
"""

import functools
import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.dispatcher import Dispatcher

from stochepi.io.interrupts import check_cancelled, in_background
from stochepi.native import instructions
from stochepi.native.cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])


class _BetweenPasses(event.Listener):  # type: ignore[misc]
    """Ends a compilation that nobody waits for."""

    def on_start(self, _: event.Event) -> None:
        check_cancelled()

    def on_end(self, _: event.Event) -> None:
        pass


event.register("numba:run_pass", _BetweenPasses())


def _compile_in_background(dispatcher: Dispatcher) -> None:
    """Wraps the method that numba turns to when Python calls a kernel with types that are new to it."""
    compile_for = dispatcher._compile_for_args  # noqa: SLF001 (`compile` is also called under numba's lock)
    dispatcher._compile_for_args = lambda *args: in_background(lambda: compile_for(*args), daemon=True)  # noqa: SLF001


def _compiler(**options: bool | str) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        # Kernels allocate nothing, so they run without reference counts, which cost more than small calls.
        dispatcher = numba.njit(nogil=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True, **options)(function)
        if hasattr(dispatcher, "py_func"):
            KernelCache(function.__name__, lambda: digest_of(function.__module__)).serve(dispatcher)
            _compile_in_background(dispatcher)
        return cast(F, dispatcher)

    return decorate


def kernel(function: F) -> F:
    """A kernel that Python may call. Its arithmetic is done exactly as written."""
    return _compiler()(function)


def inner(function: F) -> F:
    """A kernel that only other kernels call, which spares compiling its Python wrapper."""
    return _compiler(no_cpython_wrapper=True)(function)


def inline(function: F) -> F:
    """A small inner kernel that melts into its caller's loop, so that the loop can vectorise and pays for no call."""
    return _compiler(no_cpython_wrapper=True, forceinline=True)(function)


def part(function: F) -> F:
    """A piece of one kernel. It is pasted into its only caller before compiling, so the name costs no compile time."""
    return _compiler(inline="always")(function)


@functools.cache
def digest_of(module_name: str) -> str:
    """A hash of a module's source, its constants and the modules whose kernels and named tuples it uses."""
    module = sys.modules[module_name]
    used, constants = set(), []
    for name, value in vars(module).items():
        if hasattr(value, "py_func") or (isinstance(value, type) and issubclass(value, tuple)):
            used.add(value.__module__)
        elif name.isupper() and isinstance(value, int | float):
            constants.append((name, value))
    sources = [Path(inspect.getfile(m)).read_bytes() for m in (module, instructions, sys.modules[__name__])]
    others = [digest_of(name) for name in sorted(used - {module_name})]
    return hashlib.sha256(repr((sources, constants, others)).encode()).hexdigest()
