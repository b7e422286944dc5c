import os
import subprocess
import sys

import pytest

import safe_shield as ss
from safe_shield import DataError
from safe_shield.core.files import atomic_write, check_file, read_text


def test_a_failed_write_keeps_the_old_file(tmp_path):
    def write():
        with atomic_write(path) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    path = tmp_path / "kept.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write()
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("kept.txt", "old")]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_text_in_any_unicode_encoding(tmp_path, encoding):
    (tmp_path / "a").write_bytes("température = 1\r\n".encode(encoding))
    assert read_text(tmp_path / "a", 1000) == "température = 1\n"


def test_unusable_files_are_named(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "large").write_bytes(b"x" * 11)
    for name, message in [("absent", "missing"), ("empty", "is empty"), ("large", "past the limit"), (".", "regular")]:
        with pytest.raises(DataError, match=message):
            check_file(tmp_path / name, 10)


def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ss.DataError, match="pipe or a device"):
        ss.Transitions([0], [0], [0]).save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


def test_the_next_save_clears_what_a_killed_one_left_but_not_a_living_ones(tmp_path):
    killed = "import os, sys; from safe_shield.core.files import atomic_write as w\nwith w(sys.argv[1]): os._exit(1)"
    subprocess.run([sys.executable, "-c", killed, path := tmp_path / "a[1].json"], check=False)
    assert len(os.listdir(tmp_path)) == 1
    with atomic_write(path) as first:
        first.write(b"first")
        with atomic_write(path) as second:
            second.write(b"second")
    assert (os.listdir(tmp_path), path.read_text()) == ([path.name], "first")
