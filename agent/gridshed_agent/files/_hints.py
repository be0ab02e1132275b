"""What a type hint asks of a value: its alternatives, its bounds and its name in a message."""

import dataclasses
import functools
import types
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from gridshed_agent.files._yaml_tree import Mapping, Node, Scalar, Sequence

_NAMES = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    Path: "a path",
    types.NoneType: "null",
}


@dataclass(frozen=True, kw_only=True)
class Range:
    """Bounds for `Annotated[float, Range(...)]`: `min` and `max` are allowed, `above` and `below` not."""

    min: float | None = None
    max: float | None = None
    above: float | None = None
    below: float | None = None

    def __contains__(self, value: float) -> bool:
        return (
            (self.min is None or value >= self.min)
            and (self.max is None or value <= self.max)
            and (self.above is None or value > self.above)
            and (self.below is None or value < self.below)
        )

    def __str__(self) -> str:
        bounds = {"at least": self.min, "above": self.above, "at most": self.max, "below": self.below}
        return " and ".join(f"{words} {bound}" for words, bound in bounds.items() if bound is not None)


@dataclass(frozen=True)
class Option:
    """One alternative of a hint, with the bounds that hold for every number in it."""

    hint: Any
    ranges: tuple[Range, ...]

    @functools.cached_property
    def kind(self) -> Any:
        return get_origin(self.hint) or self.hint

    @functools.cached_property
    def shape(self) -> type[Node]:
        if self.kind is tuple:
            return Sequence
        if self.kind is dict or dataclasses.is_dataclass(self.kind):
            return Mapping
        if self.kind is Literal or self.kind in _NAMES:
            return Scalar
        raise TypeError(f"a settings file cannot hold {self.hint!r}")

    @property
    def names(self) -> list[str]:
        if self.kind is Literal:
            return [repr(choice) for choice in get_args(self.hint)]
        if self.shape is Scalar:
            return [_NAMES[self.kind]]
        return ["a list like [a, b]" if self.shape is Sequence else "a mapping like {key: value}"]


@dataclass(frozen=True)
class Setting:
    name: str
    hint: Any
    default: Any
    required: bool


def options_of(hint: Any, ranges: tuple[Range, ...] = ()) -> list[Option]:
    if get_origin(hint) is Annotated:
        inner, *notes = get_args(hint)
        return options_of(inner, (*ranges, *(note for note in notes if isinstance(note, Range))))
    if get_origin(hint) in (Union, types.UnionType):
        return [option for member in get_args(hint) for option in options_of(member, ranges)]
    return [Option(hint, ranges)]


def describe(options: list[Option]) -> str:
    *others, last = dict.fromkeys(name for option in options for name in option.names)
    return f"{', '.join(others)} or {last}" if others else last


@functools.cache
def settings_of(cls: type) -> dict[str, Setting]:
    """A dataclass's fields by key. The key of `from_` is `from`."""
    hints = get_type_hints(cls, include_extras=True)
    return {
        field.name.removesuffix("_"): Setting(
            field.name,
            hints[field.name],
            field.default,
            required=field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING,
        )
        for field in dataclasses.fields(cls)
        if field.init
    }


def type_names(option: Option) -> tuple[str, ...]:
    """The values of the `type` key that select this dataclass in a union."""
    setting = None if option.kind is dict else settings_of(option.kind).get("type")
    return get_args(setting.hint) if setting and get_origin(setting.hint) is Literal else ()
