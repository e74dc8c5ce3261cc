"""Disks and users that refuse to write, and files that are damaged."""

import contextlib
import os
import random
import resource
import tempfile
from pathlib import Path

NOBODY = 65534


@contextlib.contextmanager
def files_of_at_most(size):
    """As `ulimit -f`."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@contextlib.contextmanager
def plain_user():
    """Yields a folder of a user whom permissions bind, as they do not bind root. Import what is needed beforehand."""
    is_root = os.geteuid() == 0
    if is_root:
        os.seteuid(NOBODY)
    try:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder)
    finally:
        if is_root:
            os.seteuid(0)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def flipped(content, at, mask=0xFF):
    return content[:at] + bytes([content[at] ^ mask]) + content[at + 1 :]


def zeroed(content, at, size):
    return (content[:at] + bytes(size) + content[at + size :])[: len(content)]


def flips(content, trials):
    """Copies with one byte changed: in one bit, or in all."""
    draw = random.Random(1)
    for _ in range(trials):
        yield flipped(content, draw.randrange(len(content)), draw.choice([0xFF, 1 << draw.randrange(8)]))
