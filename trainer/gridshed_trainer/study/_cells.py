"""Cells that hold a number or a name, read from a table and written for a spreadsheet."""

import re
from contextlib import suppress

from gridshed_agent.errors import InputError
from gridshed_agent.files.tables import Table
from gridshed_trainer.study.lookup import AS_NAME, Find, Found

_FORMULA = ("=", "+", "-", "@")
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_MONTH += "(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
# What a spreadsheet takes for a number, a date, a time, a switch or an error.
_CONVERTED = re.compile(
    rf"(?=.*\d)(?:[-+\d\s.,:/%$()]|(?<=[\d.])e(?=[-+\d])|{_MONTH}|[ap]m$)+|true|false|#.*|'.*", re.IGNORECASE
)


def found_in(table: Table, column: str, find: Find) -> list[Found]:
    """For each row; nothing for an empty cell."""
    texts, numbers = table.texts(column), None
    with suppress(InputError):
        numbers = table.whole_numbers(column, 0)
    found: dict[str, Found] = {"": ()}
    for row, text in enumerate(texts):
        if text in found:
            continue
        number, fault = None, None
        try:
            number = numbers[row] if numbers else table.only([row]).whole_numbers(column)[0]
        except InputError as error:
            fault = error
        try:
            found[text] = find(AS_NAME + text[1:] if text.startswith("'") else text, number)
        except ValueError as error:
            is_number = fault and re.fullmatch(r"[\d\s.,]+", text)
            raise fault if fault and is_number else table.error(str(error), row, column) from None
    return [found[text] for text in texts]


def name_cell(name: str) -> str:
    """The apostrophe keeps it text in a spreadsheet, and `found_in` takes it off again."""
    return f"'{name}" if _CONVERTED.fullmatch(name) else id_cell(name)


def id_cell(text: str) -> str:
    return f"'{text}" if text.startswith(_FORMULA) else text
