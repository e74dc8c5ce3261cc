"""Compiling hand-written kernels and generated functions with numba.

Hand-written kernels know no model: they call generated functions by address, a block of paths or a
row of nodes at a time. So they are compiled once, and a new model compiles only its own arithmetic.
"""

import functools
import hashlib
import inspect
import math
import sys
import threading
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.ccallback import CFunc

from stochepi.native import instructions
from stochepi.native.cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

_DOUBLES, _FLOATS = numba.types.CPointer(numba.float64), numba.types.CPointer(numba.float32)
_SIGNATURE = ((_DOUBLES, _FLOATS, _DOUBLES, numba.int64), numba.void)
_INSTRUCTIONS = ("select", "sqrt", "floor", "fma")  # those that generated source uses
_LOCK = threading.Lock()
_GENERATED: dict[str, CFunc] = {}  # never emptied: kernels hold bare addresses


def _compiler(**options: bool | str | set[str]) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        # Kernels allocate nothing, so they run without reference counts, which cost more than small calls.
        dispatcher = numba.njit(nogil=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True, **options)(function)
        if hasattr(dispatcher, "py_func"):
            KernelCache(function.__name__, lambda: _digest(function.__module__)).serve(dispatcher)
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


def summing(function: F) -> F:
    """An inner kernel whose sums may be regrouped into vector lanes."""
    return _compiler(no_cpython_wrapper=True, fastmath={"reassoc"})(function)


@functools.cache
def _digest(module_name: str) -> str:
    """A hash of a module's source, its constants and the modules whose kernels and named tuples it uses."""
    module = sys.modules[module_name]
    used, constants = set(), []
    for name, value in vars(module).items():
        if hasattr(value, "py_func") or (isinstance(value, type) and issubclass(value, tuple)):
            used.add(value.__module__)
        elif name.isupper() and isinstance(value, int | float):
            constants.append((name, value))
    sources = [Path(inspect.getfile(m)).read_bytes() for m in (module, instructions, sys.modules[__name__])]
    others = [_digest(name) for name in sorted(used - {module_name})]
    return hashlib.sha256(repr((sources, constants, others)).encode()).hexdigest()


def compile_function(source: str) -> CFunc:
    """The compiled form of generated source that defines `generated(w, z, p, n)`.

    The source comes from `Frame`, which writes numbers and numbered variables only.
    """
    with _LOCK:
        if source not in _GENERATED:
            name = "stochepi_generated_" + hashlib.sha256(source.encode()).hexdigest()[:24]
            module = sys.modules[name] = types.ModuleType(name)
            vars(module).update({word: getattr(instructions, word) for word in _INSTRUCTIONS}, math=math)
            exec(compile(source, name, "exec"), vars(module))
            function = CFunc(module.generated, _SIGNATURE, {}, {"error_model": "numpy", "_nrt": False})
            KernelCache("generated", lambda: source + _digest(__name__)).serve(function)
            function.compile()
            _GENERATED[source] = function
        return _GENERATED[source]


def address(source: str) -> int:
    """Where kernels can call generated source."""
    return int(compile_function(source).address)
