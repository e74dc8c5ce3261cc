"""`python -m benchmarks [part ...]`"""

import importlib
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path

import llvmlite.binding as llvm

PARTS = (
    "ensembles",
    "leaps",
    "groups",
    "input_tables",
    "hjb",
    "feedback",
    "network_speed",
    "plans",
    "vaccine_plan",
    "random_plans",
    "startup",
    "reading",
    "interrupts",
    "reliability",
)

# GillesPy2 builds its solver with the scons of this environment.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "scipy", "casadi"))
print(
    f"{llvm.get_host_cpu_name()}, {os.cpu_count()} cores, {platform.system()}, Python "
    f"{platform.python_version()}, {libraries}"
)
for part in sys.argv[1:] or PARTS:
    if part not in PARTS:
        sys.exit(f"Unknown part {part!r}. Choose from: {', '.join(PARTS)}.")
    print(part)
    importlib.import_module(f"benchmarks.{part}").run()
