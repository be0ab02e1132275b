"""A YAML file as a tree of uninterpreted text with line numbers, built within fixed limits.

PyYAML's own composer recurses without a bound and keeps duplicate keys, so the tree is put together
here from its parser's events.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import yaml

from gridshed_agent.errors import InputError
from gridshed_agent.files.spelling import quoted
from gridshed_agent.files.text import MIB, read_text

MAX_BYTES = 2 * MIB
MAX_DEPTH = 32
MAX_VALUES = 200_000  # an alias counts as all that it stands for
MAX_SCALAR_LENGTH = 10_000

Keys = tuple[str | int, ...]

_TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH} levels"
_PARSER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TEXT_TAG = "tag:yaml.org,2002:str"
_TAGS = {None} | {f"tag:yaml.org,2002:{tag}" for tag in ("str", "int", "float", "bool", "null", "seq", "map")}


@dataclass(frozen=True, slots=True)
class Scalar:
    line: int
    text: str
    plain: bool  # written without quotes


@dataclass(frozen=True, slots=True)
class Sequence:
    line: int
    items: "list[Node]"


@dataclass(frozen=True, slots=True)
class Mapping:
    line: int
    entries: "dict[str, tuple[Scalar, Node]]"  # by the key's text: the key and its value


Node = Scalar | Sequence | Mapping


def dotted(keys: Keys) -> str:
    return "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys).removeprefix(".")


def read_tree(path: Path) -> Node:
    text = read_text(path, MAX_BYTES)
    events = yaml.parse(text, _PARSER)
    try:
        return _Composer(path, events).document()
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text, path) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, max(text.find(chr(error.character)), 0)) + 1
        raise InputError(f"YAML does not allow the character U+{error.character:04X}", path, line) from None


def _syntax_error(error: yaml.MarkedYAMLError, text: str, path: Path) -> InputError:
    lines = text.rstrip("\n").split("\n")
    index = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    cause = f"not valid YAML: {error.problem}"
    if error.context and error.context_mark and error.context_mark.line != index:
        cause += f" ({error.context} that starts on line {error.context_mark.line + 1})"
    if lines[index].lstrip(" ").startswith("\t"):
        cause += "; indent with spaces, not tabs"
    elif "nesting" in cause:  # the parser looks ahead, and may reach its own limit first
        cause = _TOO_DEEP
    elif any("\N{NO-BREAK SPACE}" in line for line in lines[max(index - 1, 0) : index + 1]):
        cause += "; replace the no-break space here or on the line above by an ordinary one"
    elif "cannot start any token" in cause:
        cause += "; remove it, or quote text that starts with `, @ or %"
    elif "escape" in cause or "hexdecimal" in cause:
        cause += "; put text with backslashes in single quotes"
    elif "mapping values" in cause:
        cause += "; check the indentation and the colons here and on the line above"
    return InputError(cause, path, index + 1)


def _line(event: yaml.Event) -> int:
    return event.start_mark.line + 1 if event.start_mark else 1


class _Composer:
    def __init__(self, path: Path, events: Iterator[yaml.Event]) -> None:
        self._path, self._events = path, events
        self._anchors: dict[str, tuple[Node, int]] = {}  # with the number of values in each
        self._values = 0

    def document(self) -> Node:
        root: Node | None = None
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                node = self._node(next(self._events), ())
                if isinstance(node, Scalar) and not node.text:
                    continue
                if root is not None:
                    raise self._error("a second YAML document starts here; the file may hold one", event)
                root = node
        return root or Mapping(1, {})

    def _node(self, event: yaml.Event, keys: Keys) -> Node:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        assert isinstance(event, yaml.ScalarEvent | yaml.CollectionStartEvent)
        if len(keys) > MAX_DEPTH:
            raise self._error(_TOO_DEEP, event)
        if event.tag not in _TAGS:
            raise self._error("YAML tags are not supported; quote text that starts with '!'", event, keys)
        before = self._values
        self._count(1, event)
        node: Node
        if isinstance(event, yaml.ScalarEvent):
            node = self._scalar(event, keys)
        elif isinstance(event, yaml.SequenceStartEvent):
            items = [self._node(item, (*keys, index)) for index, item in enumerate(self._children())]
            node = Sequence(_line(event), items)
        else:
            node = Mapping(_line(event), self._entries(keys))
        if event.anchor:
            self._anchors[event.anchor] = node, self._values - before
        return node

    def _scalar(self, event: yaml.ScalarEvent, keys: Keys) -> Scalar:
        if len(event.value) > MAX_SCALAR_LENGTH:
            raise self._error(f"longer than the limit of {MAX_SCALAR_LENGTH} characters", event, keys)
        return Scalar(_line(event), event.value, plain=not event.style and event.tag != _TEXT_TAG)

    def _alias(self, event: yaml.AliasEvent) -> Node:
        if event.anchor not in self._anchors:
            raise self._error(
                "this alias has no complete anchor above it; quote text that starts with '*'", event
            )
        node, values = self._anchors[event.anchor]
        self._count(values, event)
        return node

    def _children(self) -> Iterator[yaml.Event]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _entries(self, keys: Keys) -> dict[str, tuple[Scalar, Node]]:
        entries: dict[str, tuple[Scalar, Node]] = {}
        for event in self._children():
            key = self._node(event, (*keys, "key"))
            if not isinstance(key, Scalar):
                raise self._error("a key must be a name or a number, not a list or a mapping", event, keys)
            if key.text in entries:
                cause = f"duplicate key {quoted(key.text)}, first given on line {entries[key.text][0].line}"
                raise self._error(cause, event, keys)
            entries[key.text] = key, self._node(next(self._events), (*keys, key.text))
        if "<<" not in entries:
            return entries
        key, merged = entries.pop("<<")
        # A mapping's own keys win over merged ones, and an earlier merged mapping over a later one.
        for source in merged.items if isinstance(merged, Sequence) else [merged]:
            if not isinstance(source, Mapping):
                raise InputError("'<<' merges only a mapping or a list of mappings", self._path, key.line)
            for name, entry in source.entries.items():
                entries.setdefault(name, entry)
        return entries

    def _count(self, values: int, event: yaml.Event) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            raise self._error(f"more than the limit of {MAX_VALUES} values, with aliases expanded", event)

    def _error(self, cause: str, event: yaml.Event, keys: Keys = ()) -> InputError:
        return InputError(f"{dotted(keys)}: {cause}" if keys else cause, self._path, _line(event))
