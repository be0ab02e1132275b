"""The one place that reads a user's file and decodes it."""

import codecs
import logging
import re
from pathlib import Path

from gridshed_agent.errors import InputError

MIB = 2**20
_log = logging.getLogger(__name__)

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32-LE"),
    (codecs.BOM_UTF32_BE, "UTF-32-BE"),
    (codecs.BOM_UTF16_LE, "UTF-16-LE"),
    (codecs.BOM_UTF16_BE, "UTF-16-BE"),
    (codecs.BOM_UTF8, "UTF-8"),
)
# Without a mark, the zero bytes of the first two (ASCII) characters give a wide encoding away.
_UNMARKED = (
    (re.compile(rb"(?:[^\0]\0\0\0){2}"), "UTF-32-LE"),
    (re.compile(rb"(?:\0\0\0[^\0]){2}"), "UTF-32-BE"),
    (re.compile(rb"(?:[^\0]\0){2}"), "UTF-16-LE"),
    (re.compile(rb"(?:\0[^\0]){2}"), "UTF-16-BE"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_DOS_END_OF_FILE = "\x1a"


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """The file's content. A file past the limit is refused without being read to its end."""
    try:
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError("no such file", path) from None
    except IsADirectoryError:
        raise InputError("this is a folder, not a file", path) from None
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}", path) from None
    except ValueError as error:
        raise InputError(f"not a usable file name: {error}", repr(str(path))) from None
    if len(content) > max_bytes:
        limit = f"{max_bytes // MIB} MiB" if max_bytes % MIB == 0 else f"{max_bytes} bytes"
        raise InputError(f"the file is larger than the limit of {limit}", path)
    return content


def read_text(path: Path, max_bytes: int = 64 * MIB) -> str:
    """The file's text, without a byte-order mark and with every line ending as a line feed."""
    return decode_text(read_bytes(path, max_bytes), path)


def decode_text(content: bytes, path: Path) -> str:
    """As `read_text`, for content that has been read already."""
    text = _decode(content, path)
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip(_DOS_END_OF_FILE)
    if control := _CONTROL.search(text):
        cause = f"not a text file: it holds the control character {ord(control[0]):#04x}"
        raise InputError(cause, path, text.count("\n", 0, control.start()) + 1)
    return text


def _decode(content: bytes, path: Path) -> str:
    encoding = _evident_encoding(content)
    try:
        return content.decode(encoding or "UTF-8")
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding or "UTF-8", "replace").count("\n") + 1
    if encoding:
        raise InputError(f"the file starts as {encoding} text but is damaged or cut off here", path, line)
    # One damaged byte must not garble every accent of a file that is otherwise UTF-8.
    mixed = not content.decode("UTF-8", "ignore").isascii()
    text = content.decode("UTF-8" if mixed else "cp1252", "replace")
    if not _CONTROL.search(text.rstrip(_DOS_END_OF_FILE)):
        outcome = "some characters are lost" if mixed else "it is read as Windows-1252"
        _log.warning("%s:%d: not valid UTF-8, so %s; save the file as UTF-8", path, line, outcome)
    return text


def _evident_encoding(content: bytes) -> str | None:
    marked = (encoding for mark, encoding in _MARKS if content.startswith(mark))
    unmarked = (encoding for pattern, encoding in _UNMARKED if pattern.match(content))
    return next(marked, None) or next(unmarked, None)
