import codecs
import errno
import os
import stat

import pytest

from gridshed_agent.errors import InputError
from gridshed_agent.files.atomic import write_atomically
from gridshed_agent.files.text import read_text

TEXT = "name: Zürich – €\nbus: 5\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"]
)
def test_every_way_of_saving_gives_the_same_text(tmp_path, caplog, encoding, newline):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT
    assert ("Windows-1252" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04\x14\x00\xff", "a:1: not a text file"),
        (b"a: 1\nb: 2\n\0\0\0\0", "a:3: not a text file"),
        (TEXT.encode("utf-16")[:-1], "a:2: the file starts as UTF-16"),
        (codecs.BOM_UTF8 + b"a\n\xfc", "a:2: the file starts as UTF-8"),
        (b"x" * 101, "larger than the limit of 100 bytes"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, content, message):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "a", max_bytes=100)


@pytest.mark.parametrize(
    ("name", "message"),
    [("absent", "no such file"), (".", "is a folder"), ("a\0b", "not a usable file name")],
)
def test_what_is_not_a_file_is_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / name)


def test_a_new_file_has_ordinary_permissions_and_a_replaced_one_keeps_its_own(tmp_path):
    path, ordinary = tmp_path / "a", tmp_path / "b"
    ordinary.write_bytes(b"")
    write_atomically(path, b"one")
    assert path.stat().st_mode == ordinary.stat().st_mode
    path.chmod(0o640)
    write_atomically(path, b"two", durable=False)
    assert (path.read_bytes(), stat.S_IMODE(path.stat().st_mode)) == (b"two", 0o640)
    assert sorted(tmp_path.iterdir()) == [path, ordinary]


def test_the_content_is_synced_before_the_rename_and_the_folder_after(tmp_path, monkeypatch):
    path, synced = tmp_path / "a", []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd), path.exists())))
    write_atomically(path, b"one")
    (file, renamed_first), (folder, renamed_then) = synced
    assert (file.st_size, renamed_first) == (3, False)
    assert (folder.st_ino, renamed_then) == (tmp_path.stat().st_ino, True)


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_write_keeps_the_old_file_and_leaves_nothing_else(tmp_path, monkeypatch, step):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "a"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(OSError, match="No space") as caught:
        write_atomically(path, b"new")
    assert (caught.value.errno, caught.value.filename) == (errno.ENOSPC, str(path))
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"old")
