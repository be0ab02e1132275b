"""From a payload to numbers. Whatever cannot be read raises ValueError with the cause."""

import math
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from gridshed_agent.config.mqtt import TimeFormat
from gridshed_agent.files.spelling import quoted
from gridshed_agent.json_values import parse_json, reading

Steps = tuple[str, ...]

ABSENT = object()

_NUMBER = re.compile(rb"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
# Unix time has no 61st second, and repeats the one before.
_LEAP_SECOND = re.compile(r"([T ][0-9]{2}:[0-9]{2}):60")
_NO_VALUE = (b"", b"null", b"nan", b"none", b"unavailable", b"unknown")


def plain_number(payload: bytes) -> float:
    text = payload.strip()
    if text.lower() in _NO_VALUE:
        return math.nan
    if _NUMBER.fullmatch(text):
        return float(text)
    if text.count(b'"') == 2 and text[:1] == text[-1:] == b'"':
        return plain_number(text[1:-1])
    raise ValueError(f"expected one number, found {payload[:40]!r}")


def json_number(name: str, value: object) -> float:
    """A number, null, or either as text. "1,234" is refused, because it has two readings."""
    if not isinstance(value, str):
        return reading(name, value)
    try:
        return plain_number(value.encode(errors="replace"))
    except ValueError:
        raise ValueError(f"{name} must be a number such as -1234.5, not {quoted(value)}") from None


def json_numbers(
    payload: bytes, paths: Mapping[str, Steps], ts_path: Steps | None, ts_format: TimeFormat
) -> tuple[dict[str, float], float | None]:
    """The signals that the message holds, and its time in Unix seconds if it has one."""
    message = parse_json(payload)
    wanted_list = isinstance(message, list) and any(steps[0].isdecimal() for steps in paths.values())
    if not isinstance(message, dict) and not wanted_list:
        raise ValueError("not a JSON object" + "; for a list of tags, set `tags`" * isinstance(message, list))
    numbers = numbers_at(message, paths)
    ts = follow(message, ts_path) if numbers and ts_path else ABSENT
    return numbers, None if ts is ABSENT else json_seconds(ts, ts_format)


def numbers_at(message: Any, paths: Mapping[str, Steps]) -> dict[str, float]:
    return {
        name: value if type(value) is float else json_number(".".join(steps), value)
        for name, steps in paths.items()
        if (value := follow(message, steps)) is not ABSENT
    }


def follow(value: Any, steps: Steps) -> Any:
    for step in steps:
        if isinstance(value, dict):
            value = value.get(step, ABSENT)
        elif isinstance(value, list) and step.isdecimal() and int(step) < len(value):
            value = value[int(step)]
        else:
            # A section that is null has no value for anything in it.
            return None if value is None else ABSENT
    return value


def json_seconds(value: Any, ts_format: TimeFormat) -> float:
    if ts_format != "iso8601":
        try:
            ts = value if type(value) is float else json_number("ts", value)
        except ValueError as error:
            raise ValueError(f"{error}; see ts_format") from None
        if not math.isfinite(ts):
            raise ValueError("ts must be a finite number")
        return ts / 1000 if ts_format == "unix_ms" else ts
    try:
        moment = datetime.fromisoformat(_LEAP_SECOND.sub(r"\1:59", value))
    except (TypeError, ValueError):
        raise ValueError("ts must be a time like 2030-01-31T12:00:00.250Z") from None
    if not moment.tzinfo:
        raise ValueError("ts has no time zone")
    return moment.timestamp()
