"""Numbers in a table, with either decimal mark. 1,234 is read only where other cells show what it means."""

import math
import re
from collections.abc import Iterable

from gridshed_agent.files._scalars import read_float
from gridshed_agent.files.spelling import quoted

AMBIGUOUS = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}")

_SPACES = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}'’"
_GROUPED = re.compile(
    rf"[-+]?[1-9][0-9]{{0,2}}([.,{_SPACES}])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:(?!\1)[.,][0-9]*)?"
)
_OTHER = {".": ",", ",": "."}
_DECIMALS = {
    mark: re.compile(
        rf"^(?!{AMBIGUOUS.pattern}$)[-+−]?[0-9{other}{_SPACES}]*[{mark}][0-9]+(?:[eE][-+]?[0-9]+)?\s?%?$",
        re.MULTILINE,
    )
    for mark, other in _OTHER.items()
}


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell uses for decimals beyond doubt."""
    text = "\n".join(cells)
    return {mark for mark, pattern in _DECIMALS.items() if mark in text and pattern.search(text)}


def plain_numbers(cells: Iterable[str], mark: str) -> list[float] | None:
    """The quick way through a column that holds only digits and the file's one decimal mark."""
    text = "\0".join(cells)
    if re.search(rf"[^-+0-9eE\0{mark}]", text):
        return None
    try:
        numbers = list(map(float, text.replace(",", ".").split("\0")))
    except ValueError:
        return None
    return numbers if all(map(math.isfinite, numbers)) else None


def read_number(text: str, in_column: set[str], in_file: set[str]) -> float:
    """`in_column` and `in_file` are the decimal marks in use there."""
    plain = text.replace("\N{MINUS SIGN}", "-")
    if doubtful := AMBIGUOUS.fullmatch(plain):
        mark = doubtful[1]
        if in_column == {_OTHER[mark]}:
            plain = plain.replace(mark, "")
        elif (in_column or in_file) != {mark}:
            raise ValueError(
                f"{quoted(text)} is ambiguous: the {mark!r} may mark thousands or decimals; "
                f"write {text.replace(mark, '')} or {text}0"
            )
    elif grouped := _GROUPED.fullmatch(plain):
        plain = plain.replace(grouped[1], "")
    number = None if "x" in plain.lower() else read_float(plain.replace(",", "."))
    if number is None:
        has_unit = re.fullmatch(r"[$€£]\s*[-+0-9.,]+|[-+0-9.,]+\s*[^\d\s.,]+", plain)
        advice = "; write the number alone, in the column's own unit" if has_unit else ""
        raise ValueError(f"expected a number, found {quoted(text)}{advice}")
    return number
