import errno
import os
import tempfile
from pathlib import Path

import pytest

from jaxfilter.support.files import replacing


def test_a_file_is_replaced_whole_and_keeps_its_mode(tmp_path):
    (path := tmp_path / "a").write_bytes(b"old")
    path.chmod(0o600)
    with replacing(path) as file:
        file.write(b"new")
        assert path.read_bytes() == b"old"
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", 0o600)


def test_a_full_disk_is_named_and_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "a").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk is full"), replacing(path) as file:
        file.write(b"new")
    assert [(other.name, other.read_bytes()) for other in tmp_path.iterdir()] == [("a", b"old")]


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="folder does not exist"), replacing(tmp_path / "no" / "a"):
        pass


@pytest.mark.skipif(not hasattr(os, "seteuid"), reason="it changes the user")
def test_a_write_protected_file_is_kept():
    with tempfile.TemporaryDirectory() as folder:  # Another user can reach it, unlike tmp_path.
        os.chmod(folder, 0o777)
        (path := Path(folder, "a")).write_bytes(b"old")
        path.chmod(0o444)
        os.seteuid((user := os.geteuid()) or 65534)  # Permissions do not bind root.
        try:
            with replacing(Path(folder, "b")) as file:
                file.write(b"new")
            with pytest.raises(PermissionError, match="read-only"), replacing(path) as file:
                file.write(b"new")
        finally:
            os.seteuid(user)
        assert path.read_bytes() == b"old"
