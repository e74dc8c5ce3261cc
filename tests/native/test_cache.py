"""Compiled kernels on disk."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support import python

CODE = """
import sys, stochepi as se
from stochepi.native.cache import compiled
model = se.Model({"x": 1}, {"a": float(sys.argv[1])}, drift={"x": sys.argv[2]})
print(round(se.simulate(model, 1).x.values[-1], 6), len(compiled))
"""


def run(folder, a=1, drift="a*x*1.0001"):
    done = python("-c", CODE, a, drift, env=os.environ | {"STOCHEPI_CACHE": str(folder)})
    assert done.returncode == 0, done.stderr
    return float(done.stdout.split()[0]), int(done.stdout.split()[1])


@pytest.fixture
def warm(tmp_path):
    """A cache with the hand-written kernels, and no model's."""
    run(os.environ["STOCHEPI_CACHE"])
    run(os.environ["STOCHEPI_CACHE"], drift="a + 0*x")  # which may empty x, and so needs the kernels for switches
    return Path(
        shutil.copytree(os.environ["STOCHEPI_CACHE"], tmp_path / "k", ignore=shutil.ignore_patterns("generated*", ".*"))
    )


@pytest.mark.slow
def test_only_a_changed_equation_compiles(warm):
    with ThreadPoolExecutor(2) as pool:
        assert [value for value, _ in pool.map(run, [warm] * 2)] == [2.718554] * 2
    assert run(warm, a=0) == (1, 0)
    assert run(warm, drift="a + 0*x") == (2, 1)


@pytest.mark.slow
def test_a_damaged_entry_is_compiled_again(warm):
    run(warm)
    (entry,) = warm.glob("generated*")
    entry.write_bytes(entry.read_bytes()[:-9] + b"damaged!!")
    assert run(warm) == (2.718554, 1)
    assert run(warm) == (2.718554, 0)


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path):
    (tmp_path / "file").touch()
    value, compilations = run(tmp_path / "file" / "cache")
    assert value == 2.718554 and compilations > 1
