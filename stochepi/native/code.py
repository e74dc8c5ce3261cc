"""Generated code: its source and its data, and the address at which kernels call the two together."""

import hashlib
import math
import re
import sys
import threading
import types
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numba
import numpy as np
from numba.core.ccallback import CFunc

from stochepi.io.interrupts import in_background
from stochepi.native import instructions, time_tables
from stochepi.native.cache import KernelCache
from stochepi.native.instructions import address_of, call
from stochepi.native.jit import digest_of, kernel
from stochepi.numerics.arrays import Array

HEADER = "def generated(w, z, p, n, table):"
FLOATS_PER_LINE = 8  # of the cache; rows start on one, so that no vector load straddles two

_DOUBLES, _FLOATS, _WORDS = map(numba.types.CPointer, (numba.float64, numba.float32, numba.int64))
_SIGNATURE = ((_DOUBLES, _FLOATS, _DOUBLES, numba.int64, _WORDS), numba.void)
_VOCABULARY = {  # all that generated source may name
    "math": math,
    **{word: getattr(instructions, word) for word in ("select", "sqrt", "floor", "fma", "row", "read", "write")},
    "stochepi": sys.modules["stochepi"],  # for our own kernels, by their full names
    **{word: getattr(time_tables, word) for word in ("held", "interpolated")},
}
_LIBRARY_NANOSECONDS = 40  # for a call such as math.pow; any other line takes under one
_LOCK = threading.Lock()
_GENERATED: dict[str, CFunc] = {}  # never emptied: kernels hold bare addresses


@dataclass(frozen=True, eq=False)
class Code:
    """A function of the form HEADER. It can be sent to workers, which compile it for themselves."""

    source: str  # numbers and numbered variables only: nothing that a user wrote
    table: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # data, which may change without compiling
    room: int = 0  # how many floats of `p` it needs as scratch, after the shared names
    # Looped code calls further functions of that form: their sources, and the places where `table` has their numbers.
    pieces: tuple[str, ...] = ()
    links: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    work: int = 0  # of the pieces, in nanoseconds for one column


def function_of(lines: Sequence[str], loop: str = "", body: Sequence[str] = ()) -> str:
    """The source of a function that runs some lines, and then perhaps a loop."""
    looping = [loop, *(f"    {line}" for line in body)] if loop else []
    return "\n    ".join([HEADER, *lines, *looping, "return None"]) + "\n"


# What `address` points at: the address of the compiled function, and then the table.
_RECORDS: weakref.WeakKeyDictionary[Code, Array] = weakref.WeakKeyDictionary()


def address(code: Code) -> int:
    """Where kernels can `call` some code, for as long as that object lives."""
    if code not in _RECORDS:
        functions = np.array([compile_function(source).address for source in (code.source, *code.pieces)], np.int64)
        record = np.concatenate([functions[:1], code.table])
        record[1 + code.links] = functions[1 + code.table[code.links]]
        _RECORDS.setdefault(code, record)  # another thread may have been first
    return int(_RECORDS[code].ctypes.data)


@kernel
def run_code(at: int, w: Array, p: Array) -> None:
    """Calls the code at an address from Python, for one column or one group of them."""
    call(at, address_of(w), 0, address_of(p), 1)


def shared_numbers(values: Iterable[float], codes: Iterable[Code | None]) -> Array:
    """The argument `p` for some codes: the values of the shared names, and room for the scratch of any one."""
    room = max((code.room for code in codes if code), default=0)
    numbers = np.fromiter(values, float)
    if not room:
        return numbers
    space = np.zeros(len(numbers) + room + FLOATS_PER_LINE)
    p = space[-space.ctypes.data // space.itemsize % FLOATS_PER_LINE :][: len(numbers) + room]
    p[: len(numbers)] = numbers
    return p


def nanoseconds(code: Code | None) -> int:
    """About the most that code takes for one column, by which long work is cut into short calls."""
    return source_nanoseconds(code.source) + code.work if code else 0


def source_nanoseconds(source: str) -> int:
    """The same, for one pass through some source."""
    return source.count("\n") + _LIBRARY_NANOSECONDS * source.count("math.")


def compile_function(source: str) -> CFunc:
    """The compiled form of generated source."""
    return _GENERATED.get(source) or in_background(lambda: _compiled(source), daemon=True)


def _digests(source: str) -> str:
    """Those of all the modules that decide what some source compiles to."""
    called = re.findall(r"(stochepi[.\w]+)\.\w+\(", source)
    return "".join(map(digest_of, [__name__, time_tables.__name__, *called]))


def _compiled(source: str) -> CFunc:
    with _LOCK:
        if source not in _GENERATED:
            name = "stochepi_generated_" + hashlib.sha256(source.encode()).hexdigest()[:24]
            module = sys.modules[name] = types.ModuleType(name)
            vars(module).update(_VOCABULARY)
            exec(compile(source, name, "exec"), vars(module))
            function = CFunc(module.generated, _SIGNATURE, {}, {"error_model": "numpy", "_nrt": False})
            KernelCache("generated", lambda: source + _digests(source)).serve(function)
            function.compile()
            _GENERATED[source] = function
        return _GENERATED[source]
