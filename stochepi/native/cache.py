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
from typing import Any

import numba
from numba.core import compiler, serialize

from stochepi.errors import DataError
from stochepi.io.files import replacing
from stochepi.version import VERSION

compiled: list[str] = []  # what this process had to compile


def folder() -> Path:
    """STOCHEPI_CACHE, or else "stochepi" in the user's cache folder."""
    if chosen := os.environ.get("STOCHEPI_CACHE"):
        return Path(chosen)
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    return Path(base) / "stochepi"


class KernelCache:
    """The cache of one function, with the interface that numba's dispatchers expect."""

    def __init__(self, name: str, source: Callable[[], str]) -> None:
        self.name, self.source = name, source

    @property
    def cache_path(self) -> str:
        return str(folder())

    def _path(self, signature: Any, codegen: Any) -> Path:
        arguments = tuple(getattr(signature, "args", signature))
        key = (self.source(), str(arguments), codegen.magic_tuple(), VERSION, numba.__version__, sys.version)
        return folder() / f"{self.name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            content = self._path(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        return compiler.CompileResult._rebuild(context, *pickle.loads(content[32:]))

    def save_overload(self, signature: Any, result: Any) -> None:
        compiled.append(self.name)
        if result.library.has_dynamic_globals:
            return
        payload = serialize.dumps(result._reduce())
        with contextlib.suppress(DataError), replacing(self._path(signature, result.codegen)) as draft:
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)

    def flush(self) -> None:
        """Entries are named by their content, so none is ever stale."""
