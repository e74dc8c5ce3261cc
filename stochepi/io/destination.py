"""Where a path leads: to a file that a draft can replace, or to a pipe or device that is written through."""

import errno
import os
import stat
from pathlib import Path

_MOST_LINKS = 40  # Linux's own limit, beyond which it takes them for a loop


def file_behind(path: str) -> Path | None:
    """The file at the end of any links, which need not exist yet; None for a pipe or a device.

    It makes the file's folder, and raises an OSError if the path may not be written.
    """
    if descriptor_behind(path) is not None:
        return None
    if path.endswith(os.sep) or os.path.isdir(path):
        raise _failure(errno.EISDIR)
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        status = target.stat()
    except FileNotFoundError:
        return target
    if not may_write(target):  # a rename would not ask
        raise _failure(errno.EACCES)
    if not stat.S_ISREG(status.st_mode):
        return None
    folder = target.parent.stat()
    if folder.st_mode & stat.S_ISVTX and os.geteuid() not in (0, status.st_uid, folder.st_uid):
        raise _failure(errno.EPERM)  # in a folder such as /tmp, only its owner may replace a file
    return target


def may_write(path: Path) -> bool:
    """Whether the permissions of an existing file let this user write it."""
    return os.access(path, os.W_OK, effective_ids=os.access in os.supports_effective_ids)


def descriptor_behind(path: str) -> int | None:
    """The number of the open file that a path such as /dev/stdout stands for.

    The shell may have tied it to a plain file. That is not ours to replace, since it holds other output too.
    """
    for _ in range(_MOST_LINKS):
        folder, name = os.path.split(path)
        if name.isdecimal() and os.path.realpath(folder) == os.path.realpath("/dev/fd"):
            return int(name)
        if not os.path.islink(path):
            return None
        path = os.path.join(folder, os.readlink(path))
    raise _failure(errno.ELOOP)


def _failure(number: int) -> OSError:
    return OSError(number, os.strerror(number))
