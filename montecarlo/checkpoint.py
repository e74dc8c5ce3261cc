"""The progress of a long run on disk: arrays in a zip file, with no pickle in it.

Zip keeps a CRC-32 of each array, and each name twice. All of that is checked before anything is read.
"""

import contextlib
import hashlib
import json
import os
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, BinaryIO, NotRequired, TypedDict

import numpy as np

from stochepi.errors import DataError, warn
from stochepi.io.files import PathLike, check_writable, expanded, write_file
from stochepi.numerics.arrays import Array

FORMAT_VERSION = 2  # has a fuller identity, and other histograms
_SECONDS_BETWEEN = 0.5  # the most work that a killed run loses, if its checkpoint is small
_WORK_PER_WRITE = 10  # a large one is written seldom enough that the run takes this many times as long as the writing
_ZIP_END, _ZIP_END_BYTES = b"PK\x05\x06", 22  # the record that closes a zip file
_ZIP_COUNT, _MOST_COUNTED = slice(10, 12), 0xFFFF  # where that record counts the members, and how far it can count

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
    finished: NotRequired[bool]  # earlier files do not say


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
        self.path, self.seed, self.method, self.due = path, seed, method, 0.0
        self.has_warned = False  # of a write that failed
        self.unnamed = names_no_method(path)  # it stays so, in order that the same call finds it again
        self.digest, self.first_format = _digest([identity, seed, method]), first_format

    def load(self) -> RunState:
        """Where the run had got to; the start, if there is no file or its numbers cannot be relied on."""
        if not _exists(self.path):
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
            warn(
                f"{self.path}: an earlier stochepi wrote this checkpoint, and it holds too little to carry this run on "
                "from. The run starts again from the beginning, in the same file."
            )
            return RunState()
        groups: list[NamedArrays] = [{} for _ in range(header["answers"] + 1)]
        for key, array in arrays.items():
            number, name = key.split(".", 1)
            groups[int(number)][name] = array
        return RunState(groups[:-1], groups[-1], header["paths"])

    def save(self, state: RunState, force: bool) -> None:
        """Writes the state if a write is due, or with `force` at the run's end. A failure does not stop the run."""
        began = time.monotonic()
        if began < self.due and not force:
            return
        header = _Header(
            format_version=FORMAT_VERSION,
            seed=self.seed,
            study=self.digest,
            answers=len(state.answers),
            paths=state.paths,
            finished=force,
        )
        if not self.unnamed:
            header["method"] = self.method
        arrays: dict[str, Any] = {}
        for number, group in enumerate([*state.answers, state.total]):
            arrays |= {f"{number}.{name}": array for name, array in group.items()}
        try:
            write_file(self.path, lambda stream: np.savez(stream, header=json.dumps(header), **arrays))
        except DataError as error:
            if not self.has_warned:
                warn(f"{error} The run goes on, but a restart would lose what was done since the last checkpoint.")
            self.has_warned = True
        self.due = time.monotonic() + max(_SECONDS_BETWEEN, _WORK_PER_WRITE * (time.monotonic() - began))


def check_usable(path: PathLike) -> None:
    """Refuses a damaged checkpoint, and one that cannot be written, unless its run is over and will write no more."""
    if not (_exists(path) and _read_header(path).get("finished")):
        check_writable(path)


def stored_seed(path: PathLike | None) -> int | None:
    """The seed of an existing checkpoint, so that a run with no seed of its own can resume."""
    return _read_header(path)["seed"] if path is not None and _exists(path) else None


def names_no_method(path: PathLike | None) -> bool:
    """Whether there is a checkpoint that was begun before checkpoints named their method."""
    return path is not None and _exists(path) and "method" not in _read_header(path)


def _exists(path: PathLike) -> bool:
    place = expanded(path)
    if os.path.exists(place) and not os.path.isfile(place):
        raise DataError(f"{path}: not a checkpoint, but a folder, a pipe or a device. Give the name of a file.")
    return os.path.exists(place)


def _read_header(path: PathLike) -> _Header:
    with _opened(path) as (header, _):
        return header


def _read(path: PathLike) -> tuple[_Header, NamedArrays]:
    with _opened(path) as (header, members):
        return header, {name: members[name] for name in members if name != "header"}


@contextlib.contextmanager
def _opened(path: PathLike) -> Iterator[tuple[_Header, Mapping[str, Array]]]:
    """The header and the arrays of a file that has been found whole."""
    with contextlib.ExitStack() as stack:
        try:
            stream = stack.enter_context(open(expanded(path), "rb"))
        except OSError as error:
            raise DataError(f"{path}: cannot be read ({error.strerror}). Give another path.") from None
        try:
            _verify(stream)
            members = stack.enter_context(np.load(stream, allow_pickle=False))
            header: _Header = json.loads(str(members["header"]))
            is_later = header["format_version"] > FORMAT_VERSION
            if not is_later and not _Header.__required_keys__ <= set(header):
                raise ValueError("the header is another program's")
        except Exception as error:  # zipfile meets damage with errors of every kind
            raise DataError(f"{path}: not a checkpoint, or a damaged one. Give another path, or delete it.") from error
        if is_later:
            raise DataError(
                f"{path}: written by a later stochepi (format {header['format_version']}). Upgrade to resume it."
            )
        yield header, members


def _verify(stream: BinaryIO) -> None:
    """Raises unless every member is listed and matches its checksum. numpy checks only as far as it reads."""
    stream.seek(-_ZIP_END_BYTES, os.SEEK_END)
    end = stream.read()
    with zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
        # A wrong length in the list makes one entry take those after it for its comment.
        all_listed = min(len(members), _MOST_COUNTED) == int.from_bytes(end[_ZIP_COUNT], "little")
        if not (end.startswith(_ZIP_END) and all_listed) or any(member.comment for member in members):
            raise zipfile.BadZipFile("its list of members is damaged")
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(f"{damaged} does not match its checksum")
    stream.seek(0)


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
