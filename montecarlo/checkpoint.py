"""The progress of a long run on disk: arrays in a zip file, with no pickle in it."""

import hashlib
import json
import time
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from stochepi.errors import DataError
from stochepi.io.files import PathLike, replacing
from stochepi.numerics.arrays import Array

FORMAT_VERSION = 1
_SECONDS_BETWEEN = 0.5


@dataclass
class Position:
    """The answers of the finished jobs, and the total over the first `paths` paths of the next."""

    answers: list[dict[str, Array]] = field(default_factory=list)
    total: dict[str, Array] = field(default_factory=dict)
    paths: int = 0


class Checkpoint:
    """A file that belongs to the one study described by `identity`."""

    def __init__(self, path: PathLike, seed: int, identity: Any) -> None:
        self.path, self.due = Path(path), 0.0
        self.header = {"format_version": FORMAT_VERSION, "seed": seed, "study": _digest(identity)}

    def load(self) -> Position:
        """Where the run had got to; the start, if there is no file."""
        if not self.path.exists():
            return Position()
        header, arrays = _read(self.path)
        if header["study"] != self.header["study"]:
            raise DataError(
                f"{self.path}: this checkpoint is of a different study (its model, policy, seed or settings "
                "differ). Give another path, or delete it to start again."
            )
        groups: list[dict[str, Array]] = [{} for _ in range(header["answers"] + 1)]
        for key, array in arrays.items():
            number, name = key.split(".", 1)
            groups[int(number)][name] = array
        return Position(groups[:-1], groups[-1], header["paths"])

    def save(self, at: Position, force: bool) -> None:
        """Writes the position, but seldom enough that writing takes under a tenth of the time."""
        began = time.monotonic()
        if began < self.due and not force:
            return
        header = self.header | {"answers": len(at.answers), "paths": at.paths}
        arrays: dict[str, Any] = {
            f"{k}.{name}": v for k, group in enumerate([*at.answers, at.total]) for name, v in group.items()
        }
        with replacing(self.path) as draft, draft.open("wb") as stream:
            np.savez(stream, header=json.dumps(header), **arrays)
        self.due = time.monotonic() + max(_SECONDS_BETWEEN, 10 * (time.monotonic() - began))


def stored_seed(path: PathLike | None) -> int | None:
    """The seed of an existing checkpoint, so that a run with no seed of its own can resume."""
    return int(_read(Path(path))[0]["seed"]) if path is not None and Path(path).exists() else None


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    try:
        with path.open("rb") as stream:
            arrays = dict(np.load(stream, allow_pickle=False))
        header = json.loads(str(arrays.pop("header")))
        version = header["format_version"]
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise DataError(f"{path}: not a checkpoint, or a damaged one. Give another path, or delete it.") from None
    if version > FORMAT_VERSION:
        raise DataError(f"{path}: written by a later stochepi (format {version}). Upgrade to resume it.")
    return header, arrays


def _digest(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, list | tuple):
        return hashlib.sha256("".join(map(_digest, value)).encode()).hexdigest()
    return repr(value)
