"""Where the file that an `init` command writes goes: to a new file, or to standard output."""

import json
import os
from pathlib import Path

from gridshed_agent.errors import InputError


def refuse_existing(out: Path | None) -> None:
    if out and os.path.lexists(out):
        raise InputError("exists already; delete it or give another name", out)


def path_in(out: Path | None, path: Path) -> str:
    """`path` as a YAML value for the file `out`: relative if it is in that file's folder or below.

    Links are kept, since an agent must follow the one to its newest model.
    """
    path = path.absolute()
    if out and path.is_relative_to(folder := out.absolute().parent):
        path = path.relative_to(folder)
    return json.dumps(str(path), ensure_ascii=False)


def deliver(text: str, out: Path | None) -> None:
    if out is None:
        print(text, end="")
        return
    refuse_existing(out)
    try:
        file = out.open("x", encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise InputError(f"cannot be created: {error.strerror}", out) from None
    try:
        with file:
            file.write(text)
    except BaseException:
        out.unlink()
        raise
