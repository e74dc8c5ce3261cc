"""The folder of `--out`: checked before the work, and then given all the files of a run at once.

A run's NetCDF file lists the others with their checksums. By that list the next run knows which files are its own
to remove.
"""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from stochepi.errors import DataError, warn
from stochepi.io.destination import may_write
from stochepi.io.files import PathLike, check_writable, expanded, write_files
from stochepi.io.netcdf import ROOT, UnreadableError, read_netcdf
from stochepi.verbs.attributes import FILES_ATTRIBUTE


@dataclass(frozen=True)
class OutFolder:
    """Where a run saves.

    Attributes:
        path: the folder.
        names: the files that this run is to write.
        optional: a pattern for the names that some runs of the command write, and others do not.
    """

    path: Path
    names: Sequence[str]
    optional: str = ""

    @property
    def record(self) -> str:
        """The name of the NetCDF file that lists the others."""
        return next(name for name in self.names if name.endswith(".nc"))

    def without(self, pattern: str) -> "OutFolder":
        """The folder of a run that has turned out not to write some files, such as "*.png"."""
        return OutFolder(self.path, [name for name in self.names if not Path(name).match(pattern)], self.optional)

    def check(self, inputs: Iterable[PathLike | None] = ()) -> None:
        """Refuses a folder that cannot take the files, or in which they would replace one of the run's `inputs`."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise DataError(
                f"--out {self.path}: cannot be made a folder ({error.strerror}). Choose another place."
            ) from None
        needed = {os.path.realpath(expanded(path)) for path in inputs if path}
        for name in self.names:
            if os.path.realpath(self.path / name) in needed:
                raise DataError(f"--out {self.path}: its {name} is a file that this run reads. Choose another folder.")
            check_writable(self.path / name)

    def save(self, netcdf: Callable[[Mapping[str, str]], bytes], others: Mapping[str, bytes]) -> None:
        """Writes the files, and removes those left from the run before. `netcdf` takes the attributes to add."""
        listing = json.dumps({name: hashlib.sha256(content).hexdigest() for name, content in others.items()})
        contents = {**others, self.record: netcdf({FILES_ATTRIBUTE: listing})}
        left_over = self._left_over(contents)
        listed = self._earlier_listing() if left_over else {}
        stale = [path for path in left_over if _is_untouched(path, listed.get(path.name))]
        write_files({str(self.path / name): content for name, content in contents.items()}, remove=stale)
        for path in left_over:
            if path not in stale:
                warn(f"{path} is not from this run. It may be yours, so it was kept; delete it if it is out of date.")

    def _left_over(self, written: Iterable[str]) -> list[Path]:
        """The files that another run of the command may have written, and that this one does not replace."""
        try:
            present = os.listdir(self.path)
        except OSError:  # writing will make the folder again, or say what is wrong
            return []
        names = {*self.names, *(name for name in present if re.fullmatch(self.optional, name))}
        return [self.path / name for name in sorted(names.intersection(present).difference(written))]

    def _earlier_listing(self) -> dict[str, str]:
        path = self.path / self.record
        try:
            return dict(json.loads(read_netcdf(path).groups[ROOT].attrs[FILES_ATTRIBUTE])) if path.is_file() else {}
        except (DataError, UnreadableError, KeyError, ValueError, TypeError):
            return {}


def _is_untouched(path: Path, checksum: str | None) -> bool:
    """Whether a file is as a run left it. A link, or a file that was made read-only, is the user's doing."""
    if checksum is None or path.is_symlink() or not path.is_file() or not may_write(path):
        return False
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest() == checksum
    except OSError:
        return False
