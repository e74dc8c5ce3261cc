"""The progress of a long run on disk: arrays in a zip file, with no pickle in it."""

import hashlib
import json
import time
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np

from stochepi.errors import DataError
from stochepi.io.files import PathLike, replacing
from stochepi.numerics.arrays import Array

FORMAT_VERSION = 2  # has a fuller identity, and other histograms
_SECONDS_BETWEEN = 0.5  # the most work that a killed run loses, if its checkpoint is small
_WORK_PER_WRITE = 10  # a large one is written seldom enough that the run takes this many times as long as the writing

NamedArrays = dict[str, Array]  # the names are part of the format
# All that decides a run's numbers, nested in lists and tuples.
Identity = Array | str | float | Mapping[str, float] | Sequence["Identity"] | None


class _Header(TypedDict):
    format_version: int
    seed: int
    study: str  # the digest of the identity
    method: NotRequired[str]  # the first release left it out
    answers: int
    paths: int


@dataclass
class RunState:
    """The answers of the finished jobs, and the total over the first `paths` paths of the next."""

    answers: list[NamedArrays] = field(default_factory=list)
    total: NamedArrays = field(default_factory=dict)
    paths: int = 0


@dataclass(frozen=True)
class FirstFormat:
    """How a file of format 1 would know a study, and whether what it holds can be carried on from."""

    identities: Sequence[Identity]
    usable: bool


class Checkpoint:
    """A file that belongs to one study. `first_format` is called only if the file is of format 1."""

    def __init__(
        self, path: PathLike, seed: int, method: str, identity: Identity, first_format: Callable[[], FirstFormat]
    ) -> None:
        self.path, self.seed, self.method, self.due = Path(path), seed, method, 0.0
        self.unnamed = names_no_method(path)  # it stays so, in order that the same call finds it again
        self.digest, self.first_format = _digest([identity, seed, method]), first_format

    def load(self) -> RunState:
        """Where the run had got to; the start, if there is no file or its numbers cannot be relied on."""
        if not self.path.exists():
            return RunState()
        header, arrays = _read(self.path)
        digests, usable = [self.digest], True
        if header["format_version"] == 1:
            first = self.first_format()
            digests, usable = [_first_digest(identity) for identity in first.identities], first.usable
        if header["study"] not in digests:
            raise DataError(
                f"{self.path}: this checkpoint is of a different study (its model, policy, outcomes, seed or settings "
                "differ). Give another path, or delete it to start again."
            )
        if not usable:
            return RunState()
        groups: list[NamedArrays] = [{} for _ in range(header["answers"] + 1)]
        for key, array in arrays.items():
            number, name = key.split(".", 1)
            groups[int(number)][name] = array
        return RunState(groups[:-1], groups[-1], header["paths"])

    def save(self, state: RunState, force: bool) -> None:
        """Writes the state if a write is due, or with `force`."""
        began = time.monotonic()
        if began < self.due and not force:
            return
        header = _Header(
            format_version=FORMAT_VERSION,
            seed=self.seed,
            study=self.digest,
            answers=len(state.answers),
            paths=state.paths,
        )
        if not self.unnamed:
            header["method"] = self.method
        arrays: dict[str, Any] = {}
        for number, group in enumerate([*state.answers, state.total]):
            arrays |= {f"{number}.{name}": array for name, array in group.items()}
        with replacing(self.path) as draft, draft.open("wb") as stream:
            np.savez(stream, header=json.dumps(header), **arrays)
        self.due = time.monotonic() + max(_SECONDS_BETWEEN, _WORK_PER_WRITE * (time.monotonic() - began))


def stored_seed(path: PathLike | None) -> int | None:
    """The seed of an existing checkpoint, so that a run with no seed of its own can resume."""
    return int(_read(Path(path))[0]["seed"]) if path is not None and Path(path).exists() else None


def names_no_method(path: PathLike | None) -> bool:
    """Whether there is a checkpoint that was begun before checkpoints named their method."""
    return path is not None and Path(path).exists() and "method" not in _read(Path(path))[0]


def _read(path: Path) -> tuple[_Header, NamedArrays]:
    try:
        with path.open("rb") as stream:
            arrays = dict(np.load(stream, allow_pickle=False))
        header: _Header = json.loads(str(arrays.pop("header")))
        version = header["format_version"]
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise DataError(f"{path}: not a checkpoint, or a damaged one. Give another path, or delete it.") from None
    if version > FORMAT_VERSION:
        raise DataError(f"{path}: written by a later stochepi (format {version}). Upgrade to resume it.")
    return header, arrays


def _digest(identity: Identity) -> str:
    def plain(array: Array) -> tuple[tuple[int, ...], str]:
        return array.shape, hashlib.sha256(np.ascontiguousarray(array, "<f8").data).hexdigest()

    return hashlib.sha256(json.dumps(identity, default=plain).encode()).hexdigest()


def _first_digest(value: Identity) -> str:
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, list | tuple):
        return hashlib.sha256("".join(map(_first_digest, value)).encode()).hexdigest()
    return repr(value)
