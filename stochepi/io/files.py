"""Writing files whole or not at all.

Each is written as a draft beside its target. Once all the drafts are on the disk, they take their targets' names.
"""

import contextlib
import errno
import os
import shutil
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

from stochepi.errors import DataError
from stochepi.io.destination import descriptor_behind, file_behind

PathLike = str | os.PathLike[str]
# What a file is to hold: its bytes, or a function that writes them, if they are too many to keep in memory twice.
Content = bytes | Callable[[BinaryIO], None]

_ADVICE = {
    errno.ENOSPC: "Free some space, or choose another place.",
    errno.EDQUOT: "Free some space, or choose another place.",
    errno.EFBIG: "Raise the limit on the size of files (ulimit -f), or choose another place.",
    errno.EISDIR: "Give the name of a file.",
    errno.ENAMETOOLONG: "Choose a shorter name.",
}


def expanded(path: PathLike) -> str:
    """A path with the home folder in place of a leading ~."""
    return os.path.expanduser(path)


def check_writable(path: PathLike) -> None:
    """Refuses, before any work is done, a path that `write_file` would refuse. It makes the file's folder."""
    with _naming(path):
        if target := file_behind(expanded(path)):
            draft = _draft_of(target)
            try:
                draft.touch(0o600)
            finally:
                _discard(draft)


def write_file(path: PathLike, content: Content) -> None:
    """Writes one file."""
    write_files({os.fspath(path): content})


def write_files(contents: Mapping[str, Content], remove: Sequence[Path] = ()) -> None:
    """Writes some files and removes others. If one cannot be written, no file is changed."""
    drafts: dict[str, tuple[Path, Path]] = {}
    try:
        for path, content in contents.items():
            with _naming(path):
                if target := file_behind(expanded(path)):
                    draft = _draft_of(target)
                    drafts[path] = draft, target
                    _write_draft(draft, target, content)
                else:
                    _write_through(expanded(path), content)
        try:
            _put_in_place(drafts, remove)
        except (KeyboardInterrupt, SystemExit):  # to stop half way would leave old files among new ones
            _put_in_place(drafts, remove)
            raise
    finally:
        for draft, _ in drafts.values():
            _discard(draft)


@contextlib.contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    """Turns the system's refusal into our own."""
    if "\0" in os.fspath(path):
        raise DataError(f"{os.fspath(path)!r}: a path cannot hold a zero byte. Choose another name.")
    try:
        yield
    except OSError as error:
        cause = "a file is in the place of its folder" if isinstance(error, FileExistsError) else error.strerror
        advice = _ADVICE.get(error.errno or 0, "Choose another place.")
        raise DataError(f"{path}: cannot be written ({cause or error}). {advice}") from error


def _draft_of(target: Path) -> Path:
    return target.with_name(f".{uuid.uuid4().hex}.draft")  # the target's own name may be as long as a name can be


def _write_draft(draft: Path, target: Path, content: Content) -> None:
    replaces = target.exists()
    mode = target.stat().st_mode & 0o600 if replaces else 0o666  # private, until it has the target's owner and mode
    with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream:
        if replaces:
            _copy_permissions(target, draft)
        _fill(stream, content)
        os.fsync(stream.fileno())  # or a power cut could leave the new name on an empty file


def _copy_permissions(target: Path, draft: Path) -> None:
    """The owner, group, mode and access lists, as far as this user and this disk allow."""
    old = target.stat()
    with contextlib.suppress(OSError):
        if draft.stat().st_gid != old.st_gid:
            os.chown(draft, -1, old.st_gid)
    with contextlib.suppress(OSError):
        if draft.stat().st_uid != old.st_uid:
            os.chown(draft, old.st_uid, -1)
    with contextlib.suppress(OSError):
        if draft.stat().st_gid == old.st_gid:
            shutil.copystat(target, draft)
        else:  # another group gets no more than everybody has
            draft.chmod(old.st_mode & 0o707 | (old.st_mode & 0o007) << 3)


def _write_through(path: str, content: Content) -> None:
    descriptor = descriptor_behind(path)
    if descriptor is not None and sys.stdout is not None:
        sys.stdout.flush()  # what was printed earlier comes first
    with open(path if descriptor is None else os.dup(descriptor), "wb") as stream:
        _fill(stream, content)


def _fill(stream: BinaryIO, content: Content) -> None:
    if isinstance(content, bytes):
        stream.write(content)
    else:
        content(stream)
    stream.flush()


def _put_in_place(drafts: Mapping[str, tuple[Path, Path]], remove: Sequence[Path]) -> None:
    """Does nothing twice, so it can be called again to finish."""
    for stale in remove:
        with _naming(stale):
            stale.unlink(missing_ok=True)
    for path, (draft, target) in drafts.items():
        with _naming(path):
            if draft.exists():
                os.replace(draft, target)


def _discard(draft: Path) -> None:
    with contextlib.suppress(OSError):
        draft.unlink()
