"""The trainer's folders and JSON files. Each file carries a format version."""

import fcntl
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gridshed_agent.errors import InputError, JobError
from gridshed_agent.files.atomic import write_atomically

FORMAT_VERSION = 1


def write_json(path: Path, content: dict[str, Any], indent: int | None = None) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=indent, allow_nan=False)
    write_atomically(path, text.encode() + b"\n")


def read_json(path: Path, remedy: str, **keys: type) -> dict[str, Any]:
    """`keys` must be there, with their types. `remedy` tells the user how to get a sound file."""
    return read_versions(path, remedy, FORMAT_VERSION, keys)


def read_versions(path: Path, remedy: str, newest: int, keys: Mapping[str, type]) -> dict[str, Any]:
    """For a file that has had several formats."""
    try:
        content: dict[str, Any] = json.loads(path.read_bytes())
        version = content["format_version"]
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); {remedy}", path) from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"is damaged; {remedy}", path) from None
    if version not in range(1, newest + 1):
        known = f"1 to {newest}" if newest > 1 else "1"
        raise InputError(f"has format version {version!r} and this release reads {known}", path)
    if not all(isinstance(content.get(key), kind) for key, kind in keys.items()):
        raise InputError(f"is damaged; {remedy}", path)
    return content


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make this folder: {error.strerror}", path) from None


@contextmanager
def only_run_in(folder: Path) -> Iterator[None]:
    make_folder(folder)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise JobError(f"{folder}: another run is using this folder") from None
        yield
    finally:
        os.close(descriptor)
