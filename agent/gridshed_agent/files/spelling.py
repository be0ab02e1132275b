"""How a message quotes what the user typed, and what it suggests instead."""

import difflib
from collections.abc import Iterable

_LONGEST_QUOTE = 60
_MOST_LISTED = 20


def quoted(text: str) -> str:
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def suggestion(typed: str, known: Iterable[str]) -> str:
    """The end of a message: the nearest known name, else all of them if they are few, else nothing."""
    names = {name.lower(): name for name in known}
    typed = typed[:_LONGEST_QUOTE].lower()
    # A name without its unit or suffix (`settle` for `settle_s`) is nearer than any misspelling.
    extended = [name for name in names if name.startswith(typed + "_")]
    if nearest := extended or difflib.get_close_matches(typed, names, n=1):
        return f"; did you mean {names[nearest[0]]!r}?"
    return f"; choose from {', '.join(names.values())}" if 0 < len(names) <= _MOST_LISTED else ""
