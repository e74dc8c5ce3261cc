"""Files are written whole or not at all, at the place that their path leads to."""

import os
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from disks import NOBODY, contents, files_of_at_most, plain_user

import stochepi as se
from stochepi.io.files import check_writable, write_file, write_files
from stochepi.io.seal import has_seal
from stochepi.native import cache

STORED = Path(__file__).parent.parent / "stored"


@pytest.fixture(scope="module")
def solution():
    return se.open_solution(STORED / "feedback-2.nc")


@pytest.fixture(params=["save", "to_csv"])
def save(request, solution):
    return getattr(solution, request.param)


@pytest.fixture
def is_saved(save, solution, tmp_path_factory):
    """Whether some bytes are the whole file. Two NetCDF files may differ in the time that HDF5 notes in them."""
    path = tmp_path_factory.mktemp("plain") / "file"

    def is_saved(content):
        if save == solution.to_csv:
            save(path)
            return content == path.read_bytes()
        path.write_bytes(content)
        return has_seal(content) and se.open_solution(path) == solution

    return is_saved


def mode_of(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def test_a_tilde_is_the_home_folder(solution, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("STOCHEPI_CACHE", "~/kernels")
    monkeypatch.chdir(tmp_path)
    solution.save("~/x.nc")
    solution.to_csv(Path("~/tables/x.csv"))
    assert se.open_solution("~/x.nc") == solution and cache.folder() == tmp_path / "home" / "kernels"
    assert os.listdir(tmp_path) == ["home"] and (tmp_path / "home/tables/x.csv").is_file()


@pytest.mark.parametrize("is_dangling", [False, True])
def test_a_chain_of_links_stays_and_its_target_is_written(save, is_saved, tmp_path, is_dangling):
    (tmp_path / "far/down").mkdir(parents=True)
    (tmp_path / "folder").symlink_to("far/down")
    (tmp_path / "far/down/second").symlink_to("../target")
    (tmp_path / "first").symlink_to("folder/second")
    if not is_dangling:
        (tmp_path / "far/target").write_text("old")
    save(tmp_path / "first")
    assert is_saved((tmp_path / "far/target").read_bytes())
    assert (tmp_path / "first").is_symlink() and (tmp_path / "far/down/second").is_symlink()


def test_another_hard_link_keeps_the_old_content(tmp_path):
    (tmp_path / "a").write_text("old")
    os.link(tmp_path / "a", tmp_path / "backup")
    write_file(tmp_path / "a", b"new")
    assert contents(tmp_path) == {"a": b"new", "backup": b"old"}


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o775])
def test_a_file_keeps_its_mode_and_its_draft_is_never_more_readable(tmp_path, mode, monkeypatch):
    def noting(*arguments, opened=os.open):
        seen.append(mode_of(descriptor := opened(*arguments)))
        return descriptor

    path, seen = tmp_path / "a", []
    path.touch()
    path.chmod(mode)
    os.utime(path, (0, 0))
    monkeypatch.setattr(os, "open", noting)
    write_file(path, b"new")
    assert seen == [0o600] and mode_of(path) == mode and path.stat().st_mtime > 0


def test_a_new_file_has_the_mode_that_any_program_would_give_it(save, tmp_path):
    save(tmp_path / "ours")
    (tmp_path / "theirs").touch()
    assert mode_of(tmp_path / "ours") == mode_of(tmp_path / "theirs")


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_a_file_keeps_its_owner(save, tmp_path):
    (path := tmp_path / "a").touch()
    os.chown(path, NOBODY, NOBODY)
    save(path)
    assert (path.stat().st_uid, path.stat().st_gid) == (NOBODY, NOBODY)


def test_a_pipe_is_written_through(save, is_saved, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    check_writable(pipe)  # which must not wait for a reader
    reading, holding = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), os.open(pipe, os.O_WRONLY)
    os.set_blocking(reading, True)
    with open(reading, "rb") as stream, ThreadPoolExecutor(1) as pool:
        received = pool.submit(stream.read)
        try:
            save(pipe)
        finally:
            os.close(holding)
        assert is_saved(received.result()) and pipe.is_fifo()


def test_an_open_file_such_as_standard_output_is_added_to_and_not_replaced(save, is_saved, tmp_path):
    with open(tmp_path / "log", "wb", buffering=0) as log:
        (tmp_path / "stdout").symlink_to(f"/dev/fd/{log.fileno()}")
        log.write(b"before")
        save(tmp_path / "stdout")
        log.write(b"after")
    content = (tmp_path / "log").read_bytes()
    assert content.startswith(b"before") and content.endswith(b"after") and is_saved(content[6:-5])


def test_the_longest_name_can_be_written(save, tmp_path):
    save(tmp_path / ("a." + "b" * 253))
    assert len(contents(tmp_path)) == 1


@pytest.mark.parametrize("write", [check_writable, lambda path: write_file(path, b"new")], ids=["check", "write"])
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("folder", "Give the name of a file"),
        ("new/", "Give the name of a file"),
        ("loop", "symbolic links"),
        ("loop/a", "cannot be written"),
        ("file/a", "a file is in the place of its folder"),
        pytest.param("a" * 256, "shorter name", id="long"),
        pytest.param("a\0b", "zero byte", id="zero"),
        ("read-only", "Permission denied"),
        ("locked/a", "Permission denied"),
    ],
)
def test_a_place_that_cannot_take_a_file_is_refused_and_left_as_it_was(write, name, words):
    with plain_user() as folder:
        (folder / "folder").mkdir()
        (folder / "locked").mkdir(0o500)
        (folder / "loop").symlink_to("loop")
        (folder / "file").touch()
        (folder / "read-only").touch(0o400)
        before = sorted(folder.rglob("*"))
        with pytest.raises(se.DataError, match=words) as refusal:
            write(f"{folder}/{name}")
        assert str(folder) in str(refusal.value)
        assert sorted(folder.rglob("*")) == before and not (folder / "read-only").read_bytes()


@pytest.mark.parametrize("room", [0, 3000])
def test_a_write_that_finds_no_room_leaves_the_old_file(save, tmp_path, room):
    (tmp_path / "a").write_text("old")
    with pytest.raises(se.DataError, match=r"a: cannot be written \(File too large\)"), files_of_at_most(room):
        save(tmp_path / "a")
    assert contents(tmp_path) == {"a": b"old"}


def test_a_disk_that_proves_full_only_when_flushed_leaves_the_old_file(save, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "a").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(se.DataError, match=r"No space left on device\)\. Free some space"):
        save(tmp_path / "a")
    assert contents(tmp_path) == {"a": b"old"}


def test_ctrl_c_while_writing_changes_no_file_and_leaves_no_draft(tmp_path):
    def interrupted(stream):
        stream.write(b"half")
        raise KeyboardInterrupt

    for name in "abc":
        (tmp_path / name).write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_files({f"{tmp_path}/a": b"new", f"{tmp_path}/b": interrupted}, remove=[tmp_path / "c"])
    assert contents(tmp_path) == dict.fromkeys("abc", b"old")


def test_ctrl_c_between_two_renames_leaves_no_old_file_among_the_new(tmp_path, monkeypatch):
    def interrupted(draft, target):
        monkeypatch.undo()
        os.replace(draft, target)
        raise KeyboardInterrupt

    (tmp_path / "b").write_text("old")
    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_files({f"{tmp_path}/{name}": b"new" for name in "ab"})
    assert contents(tmp_path) == dict.fromkeys("ab", b"new")
