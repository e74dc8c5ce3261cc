"""A damaged solution gives the same numbers or a DataError that names it."""

import dataclasses
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from disks import flipped, flips, zeroed
from support import python

import stochepi as se

STORED = Path(__file__).parent.parent / "stored"
SEAL = 82  # bytes


@pytest.fixture(params=["feedback", "plan"])
def solution(request):
    return se.open_solution(STORED / f"{request.param}-2.nc")


@pytest.fixture
def path(solution, tmp_path):
    solution.save(tmp_path / "s.nc")
    return tmp_path / "s.nc"


def assert_refused(path, content):
    path.write_bytes(content)
    with pytest.raises(se.DataError, match=r"s\.nc: .*damaged"):
        se.open_solution(path)


def test_a_flipped_byte_anywhere_is_refused(path):
    content = path.read_bytes()
    for damaged in [*flips(content, 500), *(flipped(content, len(content) - k) for k in range(1, SEAL + 1))]:
        assert_refused(path, damaged)


def test_a_block_of_zeros_or_a_lost_end_is_refused(path):
    content = path.read_bytes()
    for at in [*range(0, len(content), 1024), len(content) - SEAL + 1, len(content) - 1]:
        assert_refused(path, zeroed(content, at, 4096))
        assert_refused(path, content[:at])


def test_a_file_that_has_lost_just_its_seal_is_still_checked(solution, path):
    content = path.read_bytes()[:-SEAL]
    path.write_bytes(content)
    assert se.open_solution(path) == solution
    assert_refused(path, content.replace(b"beta = 0.004", b"beta = 0.005"))


def test_xarray_reads_a_solution_and_notices_damage_to_its_numbers(solution, path):
    xr.testing.assert_equal(xr.load_dataset(path), solution.data)
    content = path.read_bytes()
    with h5py.File(path) as file:
        chunk = file["u"].id.get_chunk_info(0)
    for damaged in (flipped(content, chunk.byte_offset + 100), zeroed(content, chunk.byte_offset, chunk.size)):
        path.write_bytes(damaged)
        with pytest.raises(OSError), xr.open_dataset(path) as data:
            data.load()


def test_a_note_added_by_h5py_is_kept(solution, path):
    with h5py.File(path, "r+") as file:
        file.attrs["note"] = "for the minister"
    assert se.open_solution(path) == dataclasses.replace(
        solution, data=solution.data.assign_attrs(note="for the minister")
    )


def test_a_file_that_xarray_saved_again_opens_unless_our_part_of_it_has_changed(tmp_path):
    solution, path = se.open_solution(STORED / "feedback-2-sealed.nc"), tmp_path / "s.nc"
    data = xr.load_dataset(STORED / "feedback-2-sealed.nc")
    data.assign(twice=2 * data.u).to_netcdf(path, engine="h5netcdf")
    assert se.open_solution(path).policy == solution.policy
    for changed, item in ((data.assign_attrs(cost=1.0), "attribute cost"), (data.assign(u=data.u / 2), "variable u")):
        changed.to_netcdf(path, engine="h5netcdf")
        with pytest.raises(se.DataError, match=f"not as saved: {item}\\."):
            se.open_solution(path)
    del changed.attrs["checksums"]  # as the error advises
    changed.to_netcdf(path, engine="h5netcdf")
    assert se.open_solution(path).policy.values == pytest.approx(solution.policy.values / 2)


def test_an_early_file_is_refused_where_its_damage_shows(tmp_path):
    content, path = (STORED / "feedback-2.nc").read_bytes(), tmp_path / "s.nc"
    nodes = se.open_solution(STORED / "feedback-2.nc").data.S.values.astype(np.float64).tobytes()
    assert_refused(path, zeroed(content, content.index(nodes) + 64, 16))
    assert_refused(path, content.replace(b"[model]", b"[modal]"))
    assert_refused(path, content[:-1])


def test_an_early_file_on_which_hdf5_would_hang_is_refused(tmp_path):
    content = (STORED / "plan-1.nc").read_bytes()
    (tmp_path / "s.nc").write_bytes(zeroed(content, content.index(b"GCOL") + 16, 512))
    code = "import signal, stochepi as se; open_solution = se.open_solution; signal.alarm(60); open_solution('s.nc')"
    assert "DataError: s.nc: not a solution" in python("-c", code, cwd=tmp_path).stderr


def test_an_attribute_that_netcdf_cannot_hold_is_our_error(solution, path):
    content = path.read_bytes()
    with pytest.raises(se.DataError, match=r"s\.nc: NetCDF cannot hold"):
        dataclasses.replace(solution, data=solution.data.assign_attrs(note={"a": 1})).save(path)
    assert path.read_bytes() == content
