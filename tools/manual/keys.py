"""The tables of keys, from the dataclasses that YAML files are bound to."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from pathlib import Path
from types import NoneType
from typing import Any, Literal, get_args

from gridshed_agent.config.agent import AgentConfig
from gridshed_agent.config.credentials import Credential
from gridshed_agent.config.profile import Profile
from gridshed_agent.files._hints import Option, Range, Setting, options_of, settings_of
from gridshed_trainer.study.settings import StudySettings
from tools.manual.source import field_texts

_FILES = (StudySettings, AgentConfig, Profile)
_WORDS = {bool: "switch", int: "integer", float: "number", str: "text", Path: "path", dict: "mapping"}


def _classes_in(hint: Any) -> Iterator[type]:
    if isinstance(hint, type) and is_dataclass(hint):
        yield from filter(is_dataclass, hint.__mro__)
        parts = [setting.hint for setting in settings_of(hint).values()]
    else:
        parts = list(get_args(hint))
    for part in parts:
        yield from _classes_in(part)


@cache
def settings_classes() -> dict[str, type]:
    """By name, every class that gives keys to a study, an agent's config or a meter profile."""
    return {cls.__name__: cls for root in _FILES for cls in _classes_in(root)}


def own_keys(cls: type) -> dict[str, Setting]:
    """Those that the class itself declares. `type` only selects the class, and the page says how."""
    declared = vars(cls).get("__annotations__", {})
    return {key: one for key, one in settings_of(cls).items() if one.name in declared and key != "type"}


def key_table(names: Sequence[str]) -> str:
    """One table for these classes. `limits.LimitSettings` puts `limits.` before that class's keys.

    A key that several of them declare has one row, with each of its defaults. Keys with the same meaning
    and default share a row.
    """
    declared: dict[str, list[tuple[type, Setting]]] = {}
    for name in names:
        prefix, dot, class_name = name.rpartition(".")
        cls = settings_classes()[class_name]
        for key, setting in own_keys(cls).items():
            declared.setdefault(prefix + dot + key, []).append((cls, setting))
    rows: dict[tuple[str, str], dict[str, str]] = {}  # by default and meaning: what each key takes
    for key, found in declared.items():
        cls, setting = found[0]
        defaults = dict.fromkeys(_default(each) for _, each in found if not each.required)
        default = " or ".join(defaults or ["required"])
        rows.setdefault((default, _text(cls, setting)), {})[f"`{key}`"] = _takes(setting.hint)
    lines = ["| key | takes | default | meaning |", "|---|---|---|---|"]
    for (default, text), takes in rows.items():
        kinds = set(takes.values())
        lines.append(
            f"| {', '.join(takes)} | {kinds.pop() if len(kinds) == 1 else ''} | {default} | {text} |"
        )
    return "\n".join(lines)


def _text(cls: type, setting: Setting) -> str:
    for owner in filter(is_dataclass, cls.__mro__):
        if text := field_texts(owner).get(setting.name):
            return text.replace("|", r"\|")
    place = f"{cls.__module__}.{cls.__name__}.{setting.name}"
    raise ValueError(f"{place} has no description: put a docstring on the line after the field")


def _takes(hint: Any) -> str:
    options = (option for option in options_of(hint) if option.kind is not NoneType)
    *others, last = dict.fromkeys(word for option in options for word in _words(option))
    return f"{', '.join(others)} or {last}" if others else last


def _words(option: Option) -> list[str]:
    arguments = get_args(option.hint)
    if option.kind is Literal:
        return [f"`{choice}`" for choice in arguments]
    if option.kind is tuple:
        return [f"list of {_items(arguments[0]) if arguments[-1] is ... else len(arguments)}"]
    if is_dataclass(option.kind):
        return ["credential" if option.kind is Credential else "section"]
    return [" ".join([_WORDS[option.kind], *map(_bounds, option.ranges)])]


def _items(hint: Any) -> str:
    return re.sub(r"\b(integer|number|section)\b", r"\1s", _takes(hint)).replace("switch", "switches")


def _bounds(bounds: Range) -> str:
    if bounds.min is not None and bounds.max is not None:
        return f"{_number(bounds.min, ',')} to {_number(bounds.max, ',')}"
    sides = {"≥": bounds.min, ">": bounds.above, "≤": bounds.max, "<": bounds.below}
    return ", ".join(f"{sign} {_number(bound, ',')}" for sign, bound in sides.items() if bound is not None)


def _default(setting: Setting) -> str:
    """Empty for a key that is unset unless given, and for a section, whose keys have their own."""
    value = setting.default
    if value is MISSING or value in (None, "", ()):
        return ""
    # A default that no file can give only marks the key as unset.
    ranges = [bounds for option in options_of(setting.hint) for bounds in option.ranges]
    if isinstance(value, int | float) and not all(value in bounds for bounds in ranges):
        return ""
    return f"`{_yaml(value)}`"


def _yaml(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_yaml, value))}]"
    if is_dataclass(value):
        given = (f for f in fields(value) if getattr(value, f.name) != f.default)
        return "{" + ", ".join(f"{f.name}: {_yaml(getattr(value, f.name))}" for f in given) + "}"
    if isinstance(value, bool):
        return str(value).lower()
    return _number(value) if isinstance(value, float) else str(value)


def _number(value: float, thousands: str = "") -> str:
    return f"{value:{thousands}.12f}".rstrip("0").rstrip(".")
