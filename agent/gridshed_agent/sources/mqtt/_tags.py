"""Readings from a list of tags in a JSON message, each with an id, a value, and perhaps more."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from gridshed_agent.config.mqtt import JsonPath, TagList, TimeFormat, path_steps
from gridshed_agent.files.spelling import quoted, suggestion
from gridshed_agent.sources.mqtt.payloads import ABSENT, Steps, follow, json_number, json_seconds

_GOOD = frozenset(("true", "good", "192"))  # 192 is OPC DA's code. 0 is bad there, and good in OPC UA.
_MOST_IDS = 200  # remembered for a suggestion


@dataclass(frozen=True)
class TagReading:
    signal: str
    number: float
    ts: float | None
    refusal: str | None  # why its quality makes it missing


class TagReader:
    def __init__(self, layout: TagList, ids: Mapping[str, str], ts_format: TimeFormat) -> None:
        """`ids` are by signal."""
        self._ids, self._ts_format = {signal: _text(name) for signal, name in ids.items()}, ts_format
        self._wanted = frozenset(self._ids.values())
        self._list, self._id = path_steps(layout.path or ()), path_steps(layout.id_path)
        self._value = _places(layout.value_path, "value", "v")
        self._quality = _places(layout.quality_path, "quality", "q")
        self._ts = _places(layout.ts_path)
        self._good = frozenset(_text(each).lower() for each in layout.good) or _GOOD
        self._unseen = dict(self._ids)
        self._others: set[str] = set()

    def read(self, message: Any) -> list[TagReading]:
        """Of several entries for one tag, the newest counts, or else the last. Raises ValueError."""
        tags = follow(message, self._list)
        found: dict[str, tuple[Any, float | None]] = {}
        for tag in tags if isinstance(tags, list) else [tags]:
            if (raw := follow(tag, self._id)) is ABSENT or raw is None:
                continue
            if (name := _text(raw)) in self._wanted:
                ts = (
                    None if (sent := _first(tag, self._ts)) is ABSENT else json_seconds(sent, self._ts_format)
                )
                if name not in found or ts is None or ts >= (found[name][1] or -math.inf):
                    found[name] = tag, ts
            elif self._unseen and len(self._others) < _MOST_IDS:
                self._others.add(name[:_MOST_IDS])
        return [self._reading(signal, *found[name]) for signal, name in self._ids.items() if name in found]

    def unseen(self) -> Iterator[str]:
        """A sentence for each tag that no message has held."""
        others = sorted(self._others.copy())
        for signal, name in self._unseen.copy().items():
            advice = suggestion(name, others) if others else "; check tags.path and tags.id_path"
            yield f"no message had the tag {quoted(name)}, for {signal}{advice}"

    def _reading(self, signal: str, tag: Any, ts: float | None) -> TagReading:
        self._unseen.pop(signal, None)
        name = f"tag {self._ids[signal]}"
        if (quality := _first(tag, self._quality)) is not ABSENT and _text(quality).lower() not in self._good:
            cause = f"{name} has the quality {quoted(_text(quality))}; if that is good, list it in tags.good"
            return TagReading(signal, math.nan, ts, cause)
        if (value := _first(tag, self._value)) is ABSENT:
            raise ValueError(f"{name} has no value; check tags.value_path")
        return TagReading(signal, json_number(name, value), ts, None)


def _places(path: JsonPath | None, *usual: str) -> list[Steps]:
    return [path_steps(path)] if path else [(key,) for key in usual]


def _first(tag: Any, places: list[Steps]) -> Any:
    for steps in places:
        if (value := follow(tag, steps)) is not ABSENT:
            return value
    return ABSENT


def _text(value: Any) -> str:
    """JSON's numbers are read as floats, and the id 7 must match `tag: 7`. A PLC pads its texts."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip(" \0")
