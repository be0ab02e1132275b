"""Bind a YAML file to frozen dataclasses. The type hint, not YAML's guess, decides what a value means."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from types import NoneType
from typing import Any, Literal, NoReturn, TypeVar, cast, get_args

from gridshed_agent.errors import InputError
from gridshed_agent.files import _scalars
from gridshed_agent.files._hints import Option, Range, describe, options_of, settings_of, type_names
from gridshed_agent.files._yaml_tree import Keys, Mapping, Node, Scalar, Sequence, dotted, read_tree
from gridshed_agent.files.spelling import quoted, suggestion

__all__ = ["Range", "SettingError", "line_of", "load_settings"]

T = TypeVar("T")

_NULLS = ("~", "null", "Null", "NULL")
# In a union the narrowest reading wins, except that quotes ask for text.
_PLAIN_ORDER = (Literal, bool, int, float, str, Path)
_QUOTED_ORDER = (Literal, str, Path, bool, int, float)


class SettingError(ValueError):
    """For `__post_init__`, to blame one key: `port`, or one further down, such as `sources[1].port`."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(key, cause)
        self.key, self.cause = key, cause

    def __str__(self) -> str:
        return f"{self.key}: {self.cause}"


def load_settings(path: Path, cls: type[T]) -> T:
    """Read the file as a `cls`, or raise an InputError with the file, the line and the dotted key."""
    root = read_tree(path)
    return cast(T, _bind(root, options_of(cls), _Place(path, (), root.line)))


def line_of(path: Path, *keys: str | int) -> int | None:
    """The line of a key or list item (from 0), or None if the file does not hold it."""
    try:
        lines = _lines_along(read_tree(path), keys)
    except InputError:
        return None
    return lines[-1] if keys and len(lines) == len(keys) else None


def _lines_along(node: Node, keys: Iterable[str | int]) -> list[int]:
    """The line of each key in turn, as far as the file has them."""
    lines = []
    for key in keys:
        if isinstance(node, Sequence) and str(key).isdecimal() and int(key) < len(node.items):
            node = node.items[int(key)]
            lines.append(node.line)
        elif isinstance(node, Mapping) and (entry := _entry(node, key)):
            lines.append(entry[0].line)
            node = entry[1]
        else:
            break
    return lines


def _entry(node: Mapping, key: str | int) -> tuple[Scalar, Node] | None:
    padded = (entry for text, entry in node.entries.items() if text.lstrip("0") == str(key))
    return node.entries.get(str(key)) or next(padded, None)


@dataclass(frozen=True, slots=True)
class _Place:
    file: Path
    keys: Keys
    line: int

    @property
    def folder(self) -> Path:
        return self.file.absolute().parent

    def at(self, key: str | int, line: int) -> "_Place":
        return _Place(self.file, (*self.keys, key), line)

    def refuse(self, cause: str) -> NoReturn:
        prefix = f"{dotted(self.keys)}: " if self.keys else ""
        raise InputError(prefix + cause, self.file, self.line) from None


def _bind(node: Node, options: list[Option], place: _Place) -> Any:
    if isinstance(node, Scalar):
        return _bind_scalar(node, options, place)
    fitting = [option for option in options if option.shape is type(node)]
    if not fitting:
        found = "a list" if isinstance(node, Sequence) else "a mapping"
        place.refuse(f"expected {describe(options)}, found {found}")
    if isinstance(node, Mapping) and len(fitting) > 1:
        fitting = _likeliest_first(node, fitting, place)
    errors = []
    for option in fitting:
        try:
            if isinstance(node, Sequence):
                return _bind_tuple(node, option, place)
            if option.kind is dict:
                return _bind_dict(node, option, place)
            return _bind_dataclass(node, option.kind, place)
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _likeliest_first(node: Mapping, options: list[Option], place: _Place) -> list[Option]:
    """The dataclass that the `type` key names; without such a key, all by how many keys they know."""
    names = [name for option in options for name in type_names(option)]
    if names and "type" in node.entries:
        key, value = node.entries["type"]
        choices = options_of(cast(Any, Literal)[tuple(names)])
        name = _bind(value, choices, place.at("type", key.line))
        return [option for option in options if name in type_names(option)]
    untagged = [
        option
        for option in options
        if not type_names(option) or not settings_of(option.kind)["type"].required
    ]
    if not untagged or len([option for option in untagged if type_names(option)]) > 1:
        place.refuse(f"missing key 'type'; choose from {', '.join(map(str, names))}")

    def known_keys(option: Option) -> float:
        return 0.5 if option.kind is dict else len(node.entries.keys() & settings_of(option.kind))

    return sorted(untagged, key=known_keys, reverse=True)


def _bind_scalar(node: Scalar, options: list[Option], place: _Place) -> Any:
    if node.plain and not node.text:
        # A section whose keys are all commented out has its defaults. Any other blank may be a
        # forgotten limit or password, so it never stands for null.
        if len(options) == 1 and options[0].shape is Mapping:
            return _bind(Mapping(node.line, {}), options, place)
        place.refuse(f"has no value; expected {describe(options)}")
    if node.plain and node.text in _NULLS:
        if any(option.kind is NoneType for option in options):
            return None
        place.refuse(f"expected {describe(options)}, found null")
    for kind in _PLAIN_ORDER if node.plain else _QUOTED_ORDER:
        for option in options:
            if option.kind is kind and (value := _read_scalar(node, option, place)) is not None:
                return value
    place.refuse(f"expected {describe(options)}, found {quoted(node.text)}{_advice(node.text, options)}")


def _read_scalar(node: Scalar, option: Option, place: _Place) -> Any:
    try:
        if option.kind is Literal:
            return next((c for c in get_args(option.hint) if _read_as(type(c), node, place) == c), None)
        value = _read_as(option.kind, node, place)
    except ValueError as error:
        place.refuse(str(error))
    if value is not None and option.kind in (int, float):
        for bounds in option.ranges:
            if value not in bounds:
                place.refuse(f"must be {bounds}, found {node.text}")
    return value


def _read_as(kind: type, node: Scalar, place: _Place) -> Any:
    if kind is bool:
        return _scalars.read_bool(node.text)
    if kind is int:
        return _scalars.read_int(node.text)
    if kind is float:
        return _scalars.read_float(node.text)
    text = _scalars.read_str(node.text, node.plain)
    return _scalars.read_path(text, place.folder) if kind is Path else text


def _advice(text: str, options: list[Option]) -> str:
    if any(option.kind in (int, float) for option in options) and (advice := _scalars.number_advice(text)):
        return advice
    choices = [str(c) for option in options if option.kind is Literal for c in get_args(option.hint)]
    if (advice := suggestion(text, choices)).endswith("?"):
        return advice
    if any(option.shape is Mapping for option in options) and re.match(r"\w+\s*[:=]", text):
        return "; write a colon and a space after each key"
    return ""


def _bind_tuple(node: Sequence, option: Option, place: _Place) -> tuple[Any, ...]:
    hints = get_args(option.hint)
    if hints[-1] is Ellipsis:
        wanted = [options_of(hints[0], option.ranges)] * len(node.items)
    else:
        wanted = [options_of(hint, option.ranges) for hint in hints]
    if len(wanted) != len(node.items):
        place.refuse(f"expected a list of {len(wanted)} values, found {len(node.items)}")
    return tuple(
        _bind(item, wanted[index], place.at(index, item.line)) for index, item in enumerate(node.items)
    )


def _bind_dict(node: Mapping, option: Option, place: _Place) -> dict[Any, Any]:
    key_hint, value_hint = get_args(option.hint)
    key_options, value_options = options_of(key_hint), options_of(value_hint, option.ranges)
    values: dict[Any, Any] = {}
    lines: dict[Any, int] = {}
    for key_node, value in node.entries.values():
        here = place.at(key_node.text, key_node.line)
        key = _bind(key_node, key_options, here)
        if key in values:
            here.refuse(f"duplicate key {key!r}, first given on line {lines[key]}")
        values[key], lines[key] = _bind(value, value_options, here), key_node.line
    return values


def _bind_dataclass(node: Mapping, cls: type, place: _Place) -> Any:
    settings = settings_of(cls)
    for key, (key_node, _) in node.entries.items():
        if key not in settings:
            advice = "; write a space after the colon" if ":" in key else suggestion(key, settings)
            shown = key if re.fullmatch(r"[\w-]{1,60}", key) else quoted(key)
            place.at(shown, key_node.line).refuse(f"unknown key{advice}")
    values = {}
    for key, setting in settings.items():
        if key in node.entries:
            key_node, value = node.entries[key]
            values[setting.name] = _bind(value, options_of(setting.hint), place.at(key, key_node.line))
        elif setting.required:
            place.at(key, place.line).refuse(f"missing key; expected {describe(options_of(setting.hint))}")
        elif isinstance(setting.default, Path):
            values[setting.name] = place.folder / setting.default
    try:
        return cls(**values)
    except SettingError as error:
        lines = _lines_along(node, re.findall(r"[^.\[\]]+", str(error.key)))
        place.at(error.key, lines[-1] if lines else place.line).refuse(error.cause)
    except ValueError as error:
        place.refuse(str(error))
