"""The visible sheets of an XLSX workbook as rows of text."""

import contextlib
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gridshed_agent.errors import InputError
from gridshed_agent.files._grids import MAX_CELLS, MAX_ROWS, Grid, Row
from gridshed_agent.files._numbers import AMBIGUOUS
from gridshed_agent.files.text import MIB

MAX_UNPACKED_BYTES = 256 * MIB
MAX_PACKING_RATIO = 100  # of a workbook that unpacks to more than a few MiB; real ones stay near 10

_SMALL = 4 * MIB
_BATCH = 100  # rows
# A program that writes formulas does not work them out, and openpyxl gives such a cell as empty.
_UNCOMPUTED = re.compile(
    rb'<c r="([A-Z]+[0-9]+)"(?![^<>]*t="str")[^<>]*><f[^<>]*>(?:[^<]*</f>)?(?:<v ?/>|<v></v>)?</c>'
)


def xlsx_grids(content: bytes, path: Path) -> list[Grid]:
    try:
        import openpyxl
    except ImportError:
        raise InputError("XLSX needs openpyxl: install gridshed[xlsx], or save as CSV", path) from None
    with _reading(path):
        _inspect(content, path)
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    return [Grid(_rows(sheet, path), sheet=sheet.title) for sheet in visible]


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            yield
    except InputError:
        raise
    except Exception as error:  # damage surfaces as whatever zlib, the XML parser or openpyxl trips on
        cause = f"damaged, or not an XLSX workbook ({type(error).__name__}); save it as XLSX or CSV"
        raise InputError(cause, path) from None


def _inspect(content: bytes, path: Path) -> None:
    """zipfile never unpacks more than the declared sizes, so they can be trusted as a bound."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > min(MAX_UNPACKED_BYTES, max(MAX_PACKING_RATIO * len(content), _SMALL)):
            limit = f"{MAX_UNPACKED_BYTES // MIB} MiB or {MAX_PACKING_RATIO} times its size"
            raise InputError(f"the workbook unpacks to more than the limit of {limit}; save as CSV", path)
        for member in archive.infolist():
            with archive.open(member) as file:
                part = file.read(member.file_size)
            if b"<!ENTITY" in part.replace(b"\0", b"") and member.filename.endswith((".xml", ".rels")):
                raise InputError("the workbook defines XML entities, which no spreadsheet writes", path)
            if b"<f" in part and (cell := _UNCOMPUTED.search(part)):
                cause = f"cell {cell[1].decode()} has a formula but no value; open and save the workbook"
                raise InputError(cause, path)


def _rows(sheet: Any, path: Path) -> Iterator[Row]:
    sheet.reset_dimensions()  # the declared size is often wrong
    # openpyxl fills a gap between row numbers with empty rows, however wide it is.
    numbered = enumerate(sheet.iter_rows(values_only=True), 1)
    rows, cells = ((number, values) for number, values in numbered if values or number > MAX_ROWS), 0
    while True:
        with _reading(path):
            batch = list(itertools.islice(rows, _BATCH))
        if not batch:
            return
        for number, values in batch:
            cells += len(values)
            if number > MAX_ROWS or cells > MAX_CELLS:
                raise InputError(f"more than the limit of {MAX_ROWS} rows or {MAX_CELLS} cells", path)
            yield number, ["" if value is None else _text(value) for value in values]


def _text(value: object) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text + "0" if AMBIGUOUS.fullmatch(text) else text
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else str(value).strip()
