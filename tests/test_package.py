"""The shape of the package."""

import ast
import collections
import inspect
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

import stochepi as se

ROOT = Path(__file__).parent.parent
ENGINES = ("montecarlo", "pde", "deterministic", "network")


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


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_every_package_that_the_source_imports_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    requirements = [*project["dependencies"], *extras["cluster"], *extras["parquet"]]
    declared = {Requirement(line).name.replace("-", "_") for line in requirements}
    files = [path for folder in ("stochepi", *ENGINES) for path in (ROOT / folder).rglob("*.py")]
    imported = {name for path in files for name in imported_packages(path)}
    assert "numpy" in imported and imported - declared - sys.stdlib_module_names == {"stochepi"}
