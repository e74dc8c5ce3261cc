"""The shape of the package."""

import collections
import inspect
from pathlib import Path

import stochepi as se

ROOT = Path(__file__).parent.parent
ENGINES = ("montecarlo", "pde", "deterministic")


def test_no_two_modules_share_a_name():
    folders = [ROOT / name for name in ("stochepi", *ENGINES)]
    files = {path.resolve() for folder in folders for path in folder.rglob("*.py") if path.stem != "__init__"}
    counts = collections.Counter(path.stem for path in files)
    assert len(files) > 80 and [name for name, count in counts.items() if count > 1] == []


def test_every_public_name_has_a_docstring():
    public = [getattr(se, name) for name in se.__all__] + [getattr(se.plot, name) for name in se.plot.__all__]
    members = [
        value for kind in filter(inspect.isclass, public) for name, value in vars(kind).items() if name[0] != "_"
    ]
    assert [thing for thing in public + members if not thing.__doc__] == []


def test_no_engine_knows_a_catalogue_model():
    for path in (path for engine in ENGINES for path in (ROOT / engine).rglob("*.py")):
        assert "catalogue" not in path.read_text("utf-8"), path
