"""MATLAB text as tokens, with short cuts through the long tables and name lists of a case."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from gridshed_agent.errors import InputError
from gridshed_agent.files.spelling import quoted

MAX_TOKENS = 500_000  # outside rows of plain numbers
MAX_NAME_LENGTH = 255
_LONGEST_PLAIN_ROW = 100_000  # characters; a longer row goes token by token, under that limit

# A quote straight after a value transposes it; anywhere else it opens a string.
_STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+" """
_TOKEN = re.compile(
    rf"""(?P<space>(?:[^\S\n]++|[%\#].*|\.\.\..*(?:\n[^\S\n]*+%.*)*+\n?)*+)
    (?: (?P<number>(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?)
      | (?P<name>[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+)
      | (?P<string>{_STRING})
      | (?P<symbol>\.[*/^']|[=~<>]=|&&|\|\||.|\n)
      | (?P<eof>\Z))""",
    re.VERBOSE,
)
_BETWEEN_ROWS = re.compile(r"(?:[\s;]++|[%#].*)*+")
_PLAIN_ROW = re.compile(r"(?:[-+0-9.eE,\t ]++|Inf)++(?=[;\n%\]])")
_CELL_PART = re.compile(rf"{_STRING}|[%\#].*|\.\.\..*|[{{}};\n]", re.VERBOSE)
_BLOCK_COMMENT_MARK = re.compile(r"^[^\S\n]*+[%#]([{}])[^\S\n]*+$", re.MULTILINE)


@dataclass(frozen=True, slots=True)
class Token:
    kind: str  # number, name, string, symbol or eof
    text: str
    line: int
    spaced: bool  # white space comes before it
    end: int

    def __str__(self) -> str:
        return {"": "end of the file", "\n": "end of the line"}.get(self.text) or quoted(self.text)


class Scanner:
    def __init__(self, text: str, file: Path) -> None:
        self.file, self.line = file, 1
        self._text = self._without_block_comments(text)
        self._position = self._tokens = 0
        self._next: Token | None = None

    def peek(self) -> Token:
        if self._next is None:
            match = _TOKEN.match(self._text, self._position)
            assert match
            assert match.lastgroup
            kind, space = match.lastgroup, match["space"]
            self._next = Token(kind, match[kind], self.line + space.count("\n"), bool(space), match.end())
        return self._next

    def take(self) -> Token:
        token = self.peek()
        self._tokens += 1
        if self._tokens > MAX_TOKENS:
            self.refuse(f"more than the limit of {MAX_TOKENS} words and symbols outside rows of numbers")
        if token.kind == "name" and len(token.text) > MAX_NAME_LENGTH:
            self.refuse(f"a name is longer than the limit of {MAX_NAME_LENGTH} characters", token.line)
        self._move_to(token.end)
        return token

    def accept(self, text: str) -> bool:
        found = self.peek().text == text
        if found:
            self.take()
        return found

    def expect(self, text: str) -> None:
        if not self.accept(text):
            self.refuse(f"expected {text!r}, found {self.peek()}")

    def space_follows(self) -> bool:
        end = self.peek().end
        return self._text[end : end + 1].isspace() or self._text.startswith("...", end)

    def refuse(self, cause: str, line: int | None = None) -> NoReturn:
        raise InputError(cause, self.file, line or self.line) from None

    def plain_row(self) -> list[float] | None:
        """Move to the next row of a matrix, and take it if it holds nothing but numbers."""
        gap = _BETWEEN_ROWS.match(self._text, self._position)
        assert gap
        self._move_to(gap.end())
        match = _PLAIN_ROW.match(self._text, self._position, self._position + _LONGEST_PLAIN_ROW)
        if not match:
            return None
        row = match[0]
        if "," in row:
            # MATLAB would read `1 0,5` as three numbers, and shift every column after it.
            if re.search(r"[0-9],[0-9]", row) and re.search(r"[0-9]\s+[-0-9]", row):
                self.refuse("this row seems to have commas in its numbers; write them like 1234.5")
            if re.search(r"(?:^|,)\s*,", row):
                return None
        try:
            numbers = list(map(float, row.replace(",", " ").split()))
        except ValueError:
            return None
        self._move_to(match.end())
        return numbers

    def skip_cell_array(self) -> tuple[tuple[str, ...], ...]:
        """Move past the `}` that closes the `{` just taken. Returns the strings on the way, by row."""
        depth, rows, row = 1, [], []
        for part in _CELL_PART.finditer(self._text, self._position):
            text = part[0]
            depth += {"{": 1, "}": -1}.get(text, 0)
            if text[0] in "'\"":
                row.append(text[1:-1].replace(2 * text[0], text[0]).strip())
            elif row and text in (";", "\n", "}"):
                rows.append(tuple(row))
                row = []
            if depth == 0:
                self._move_to(part.end())
                return tuple(rows)
        self.refuse("the '{' here is never closed: the file may be cut off")

    def _move_to(self, position: int) -> None:
        self.line += self._text.count("\n", self._position, position)
        self._position, self._next = position, None

    def _without_block_comments(self, text: str) -> str:
        """Each line of a block comment becomes an empty comment, which keeps the line numbers."""
        if "%{" not in text and "#{" not in text:
            return text
        kept, depth, start = [], 0, 0
        for mark in _BLOCK_COMMENT_MARK.finditer(text):
            if mark[1] == "{":
                if depth == 0:
                    kept.append(text[start : mark.start()])
                    start = mark.start()
                depth += 1
            elif depth:
                depth -= 1
                if depth == 0:
                    kept.append("%\n" * text.count("\n", start, mark.end()) + "%")
                    start = mark.end()
        if depth:
            self.refuse("this block comment is never closed", text.count("\n", 0, start) + 1)
        return "".join([*kept, text[start:]])
