"""Compiled kernels on disk, each under a hash of all that decides its machine code.

numba's own cache needs a source file for each function, does not notice a change in a function that it
calls, and runs whatever bytes it finds. Here an entry carries a checksum, and one that is missing,
damaged or unwritable only costs a compilation.
"""

import contextlib
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path

import numba
from numba.core import serialize
from numba.core.base import BaseContext
from numba.core.caching import CompileResultCacheImpl
from numba.core.ccallback import CFunc
from numba.core.codegen import Codegen
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature

from stochepi.errors import DataError
from stochepi.io.files import expanded, write_file
from stochepi.version import VERSION

_CHECKSUM_BYTES = hashlib.sha256().digest_size

compiled: list[str] = []  # what this process had to compile


def folder() -> Path:
    """STOCHEPI_CACHE, or else "stochepi" in the user's cache folder."""
    if chosen := os.environ.get("STOCHEPI_CACHE"):
        return Path(expanded(chosen))
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    return Path(base) / "stochepi"


class _Packing(CompileResultCacheImpl):  # type: ignore[misc]
    """numba's own way to turn a compiled function into plain data and back, without its search for a source file."""

    def __init__(self) -> None:
        pass


class KernelCache:
    """The cache of one function, with the interface that numba's dispatchers expect."""

    def __init__(self, name: str, source: Callable[[], str]) -> None:
        self.name, self.source = name, source

    @property
    def cache_path(self) -> str:
        return str(folder())

    def _path(self, signature: Signature, codegen: Codegen) -> Path:
        arguments = tuple(getattr(signature, "args", signature))
        key = (self.source(), str(arguments), codegen.magic_tuple(), VERSION, numba.__version__, sys.version)
        return folder() / f"{self.name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.kernel"

    def load_overload(self, signature: Signature, context: BaseContext) -> CompileResult | None:
        context.refresh()
        try:
            content = self._path(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        try:
            return _Packing().rebuild(context, pickle.loads(payload))
        except ImportError:  # the same source lay in a module that has since been renamed
            return None

    def save_overload(self, signature: Signature, result: CompileResult) -> None:
        compiled.append(self.name)
        if result.library.has_dynamic_globals:
            return
        payload = serialize.dumps(_Packing().reduce(result))
        with contextlib.suppress(DataError):
            write_file(self._path(signature, result.codegen), hashlib.sha256(payload).digest() + payload)

    def serve(self, function: Dispatcher | CFunc) -> None:
        """Takes the place of a numba function's own cache."""
        function._cache = self  # noqa: SLF001 (numba has no public way to supply a cache)

    def flush(self) -> None:
        """Entries are named by their content, so none is ever stale."""
