"""What pyproject.toml says of versions, for .ci/versions.

python .ci/bounds.py oldest|newest   prints that Python's version
python .ci/bounds.py build           prints what a build requires
python .ci/bounds.py check           fails unless each requirement is installed at its lower bound
"""

import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.version import Version

SETTINGS = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8"))
PROJECT, BUILD = SETTINGS["project"], SETTINGS["build-system"]["requires"]
EXTRAS = PROJECT["optional-dependencies"]


def lower_bound(specifiers: SpecifierSet, name: str) -> Version:
    for specifier in specifiers:
        if specifier.operator == ">=":
            return Version(specifier.version)
    sys.exit(f"pyproject.toml: {name} has no lower bound. Give it one with >=.")


def newest_python() -> Version:
    prefix = "Programming Language :: Python :: "
    return max(Version(line.removeprefix(prefix)) for line in PROJECT["classifiers"] if line.startswith(prefix))


def check_installed() -> None:
    """A resolver takes a later release in silence where the lowest does not exist, or does not fit the others."""
    faults = []
    for requirement in map(Requirement, [*BUILD, *PROJECT["dependencies"], *EXTRAS["cluster"], *EXTRAS["parquet"]]):
        name = requirement.name
        bound, installed = lower_bound(requirement.specifier, name), Version(version(name))
        if installed != bound:
            faults.append(f"pyproject.toml: {name} may be {bound}, but {installed} was installed. Raise the bound.")
    if faults:
        sys.exit("\n".join(faults))
    print("every requirement is installed at its lower bound")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["oldest"]:
            print(lower_bound(SpecifierSet(PROJECT["requires-python"]), "requires-python"))
        case ["newest"]:
            print(newest_python())
        case ["build"]:
            print("\n".join(BUILD))
        case ["check"]:
            check_installed()
        case _:
            sys.exit(__doc__)
