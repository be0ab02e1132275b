"""Replace a file so that a reader, or the next boot, finds either the old content or the new."""

import contextlib
import os
import secrets
import stat
from pathlib import Path


def write_atomically(path: Path, content: bytes, durable: bool = True) -> None:
    """Write through a temporary file beside `path`, whose folder must exist.

    A replaced file keeps its permissions and a new one follows the umask. With `durable` the content
    is on the disk on return. An OSError names `path` and leaves no temporary file behind.
    """
    temporary = path.with_name(f".{path.name[:40]}.{secrets.token_hex(6)}.tmp")
    try:
        _write_new(temporary, content, durable, like=path)
        os.replace(temporary, path)
        if durable:
            sync_folder(path.parent)
    except BaseException as error:
        with contextlib.suppress(OSError):
            temporary.unlink()
        if isinstance(error, OSError):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise


def _write_new(path: Path, content: bytes, durable: bool, like: Path) -> None:
    with path.open("xb") as file:
        # There may be no old file, and some file systems have no permissions to set.
        with contextlib.suppress(FileNotFoundError, PermissionError):
            path.chmod(stat.S_IMODE(like.stat().st_mode))
        file.write(content)
        if durable:
            file.flush()
            os.fsync(file.fileno())


def sync_folder(folder: Path) -> None:
    if os.name != "posix":  # Windows cannot open a folder
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
