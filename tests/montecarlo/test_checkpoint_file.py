"""Checkpoints that are damaged, or cannot be written."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from disks import contents, files_of_at_most, flipped, flips, plain_user, zeroed
from stored.release_1 import MODEL, PROBLEM, SHORT

import stochepi as se
from stochepi.montecarlo import checkpoint
from stochepi.verbs.cost_runs import Comparison
from stochepi.verbs.request import Request

STORED = Path(__file__).parent.parent / "stored"
run = partial(se.simulate, MODEL, paths=64, sweep={"I": [5, 10]}, **SHORT)


def held(path):
    header, arrays = checkpoint._read(path)
    return header, {name: (array.shape, array.dtype, array.tobytes()) for name, array in arrays.items()}


@pytest.mark.parametrize("age", ["new", "first"])
def test_damage_anywhere_gives_the_same_numbers_or_is_refused(tmp_path, age):
    path = tmp_path / "run.npz"
    run(checkpoint=path) if age == "new" else path.write_bytes((STORED / "compare-1.npz").read_bytes())
    content, whole, refusals = path.read_bytes(), held(path), []
    in_the_list = (flipped(content, at) for at in range(content.index(b"PK\x01\x02"), len(content)))
    blocks = (zeroed(content, at, 64) for at in range(0, len(content), 256))
    for damaged in [*flips(content, 500), *in_the_list, *blocks, content[:-1], b""]:
        path.write_bytes(damaged)
        try:
            assert held(path) == whole
        except se.DataError as error:
            refusals.append(str(error))
    assert len(refusals) > 400 and all(message.startswith(f"{path}: ") for message in refusals)


def test_a_flipped_bit_in_the_shape_of_an_array_is_refused_and_the_file_kept(tmp_path):
    path = tmp_path / "run.npz"
    run(checkpoint=path, paths=900)
    damaged = path.read_bytes().replace(b", 900)", b", 100)", 1)
    path.write_bytes(damaged)
    with pytest.raises(se.DataError, match=r"run\.npz: .*damaged"):
        run(checkpoint=path, paths=900)
    assert path.read_bytes() == damaged


def test_arrays_of_another_program_are_no_checkpoint(tmp_path):
    np.savez(tmp_path / "run.npz", header='{"format_version": 1}')
    with pytest.raises(se.DataError, match="not a checkpoint"):
        run(checkpoint=tmp_path / "run.npz")


def test_a_checkpoint_in_the_home_folder_is_written_and_found_again(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    assert run(checkpoint="~/run.npz", seed=None).identical(run(checkpoint="~/run.npz", seed=None))
    assert os.listdir(tmp_path) == ["home"]


@pytest.mark.parametrize("name", ["file/run.npz", "pipe", "."])
@pytest.mark.parametrize(
    "verb",
    [run, partial(se.ensemble, MODEL, 4), partial(se.evaluate, PROBLEM, {"u": 0})],
    ids=["simulate", "ensemble", "evaluate"],
)
def test_a_checkpoint_that_cannot_be_written_is_refused_before_any_pilot(tmp_path, monkeypatch, verb, name):
    monkeypatch.delattr(Request, "run")
    monkeypatch.delattr(Comparison, "plan_run")
    (tmp_path / "file").touch()
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(se.DataError, match=str(tmp_path)):
        verb(checkpoint=tmp_path / name)


def test_a_finished_checkpoint_that_is_read_only_still_gives_its_answer(tmp_path):
    answer = run(checkpoint=tmp_path / "run.npz")
    content = (tmp_path / "run.npz").read_bytes()
    with plain_user() as folder:
        (folder / "run.npz").write_bytes(content)
        (folder / "run.npz").chmod(0o400)
        assert run(checkpoint=folder / "run.npz").identical(answer)


def test_a_run_outlives_a_disk_that_fills_and_says_so_once(tmp_path):
    answer = run()
    with pytest.warns(se.StochepiWarning, match="File too large.*The run goes on") as caught, files_of_at_most(100):
        assert run(checkpoint=tmp_path / "run.npz").identical(answer)
    assert len(caught) == 1 and contents(tmp_path) == {}
