"""The statements and blocks of PSS/E's contingency (.con) and subsystem (.sub) files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from gridshed_agent.errors import InputError
from gridshed_agent.files.text import MIB, read_text

MAX_BYTES, MAX_LINES, MAX_LINE_LENGTH = 16 * MIB, 500_000, 2_000

_QUOTES = str.maketrans("\u2018\u2019\u201c\u201d", "''\"\"")
# A quote closes only before a gap or a comment, so 'O'HARE' is one word, or at the end of the line.
_WORD = re.compile(r"""(['"])(.*?)(?:\1(?=[\s,/!#]|$)|$)|([/!#]|@!)|([^\s,/!#]+)""")
_COMMENT_CLOSER = re.compile(r"[^/]*\*/\s*")


@dataclass(frozen=True)
class Statement:
    line: int
    words: tuple[str, ...]  # without their quotes
    shape: str  # the words in capitals, with ' for each quoted one
    body: tuple["Statement", ...] = ()  # up to its END, if it opens a block

    @property
    def verb(self) -> str:
        return self.shape.partition(" ")[0]

    def match(self, pattern: str) -> list[str] | None:
        """The word of each group, or "" for one that is absent."""
        if not (found := re.fullmatch(pattern, self.shape)):
            return None
        starts = (found.start(group) for group in range(1, found.re.groups + 1))
        return ["" if start < 0 else self.words[self.shape.count(" ", 0, start)] for start in starts]

    def __str__(self) -> str:
        shown = (f"'{w}'" if s == "'" else w for w, s in zip(self.words, self.shape.split(" "), strict=True))
        text = "".join(c if c.isprintable() else " " for c in " ".join(shown))
        return text if len(text) <= 100 else text[:100] + "..."


def read_blocks(path: Path, opener: str, inner: str) -> list[Statement]:
    """A statement whose shape fits `opener` has a body, in which those that fit `inner` have theirs."""
    statements = _statements(path)

    def block(start: Statement, nested: bool) -> Statement:
        body: list[Statement] = []
        for statement in statements:
            if statement.shape == "END":
                return Statement(start.line, start.words, start.shape, tuple(body))
            if statement.verb in ("CONTINGENCY", "END") or (statement.verb == start.verb and not nested):
                cause = f"expected END for {start} of line {start.line}, found {statement}"
                raise InputError(cause, path, statement.line)
            opens = not nested and re.fullmatch(inner, statement.shape)
            body.append(block(statement, nested=True) if opens else statement)
        raise InputError(f"{start} has no END; is the file cut off?", path, start.line)

    return [block(one, nested=False) if re.fullmatch(opener, one.shape) else one for one in statements]


def _statements(path: Path) -> Iterator[Statement]:
    lines = read_text(path, MAX_BYTES).translate(_QUOTES).removesuffix("\n").split("\n")
    if len(lines) > MAX_LINES:
        raise InputError(f"more than the limit of {MAX_LINES} lines", path)
    commented = _block_comments(lines)
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(
                f"the line is longer than the limit of {MAX_LINE_LENGTH} characters", path, number
            )
        words, shape = [], []
        for found in _WORD.finditer(line.lstrip("\ufeff")) if number not in commented else ():
            if found[3]:
                break
            words.append(found[2].strip() if found[1] else found[4])
            shape.append("'" if found[1] else found[4].upper())
        if words and not re.match(r"COM\b", shape[0]):
            yield Statement(number, tuple(words), " ".join(shape))


def _block_comments(lines: list[str]) -> set[int]:
    """Lines from /* to */. Many files never close /*, and mean it for the rest of its line alone."""
    commented: set[int] = set()
    start = None
    for number, line in enumerate(lines, 1):
        if "/*" in line:
            start = number if line.lstrip().startswith("/*") and "*/" not in line else None
        elif start and _COMMENT_CLOSER.fullmatch(line):
            commented.update(range(start, number + 1))
            start = None
    return commented
