"""From a payload to numbers. Whatever cannot be read raises ValueError with the cause."""

import math
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from gridshed_agent.config.mqtt import TimeFormat
from gridshed_agent.json_values import parse_json, reading

Steps = tuple[str, ...]

_NUMBER = re.compile(rb"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_NO_VALUE = (b"", b"null", b"nan", b"none", b"unavailable", b"unknown")
_ABSENT = object()


def plain_number(payload: bytes) -> float:
    text = payload.strip()
    if text.lower() in _NO_VALUE:
        return math.nan
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"expected one number, found {payload[:40]!r}")
    return float(text)


def json_numbers(
    payload: bytes, paths: Mapping[str, Steps], ts_path: Steps | None, ts_format: TimeFormat
) -> tuple[dict[str, float], float | None]:
    """The signals that the message holds, and its time in Unix seconds if it has one."""
    message = parse_json(payload)
    wanted_list = isinstance(message, list) and any(steps[0].isdecimal() for steps in paths.values())
    if not isinstance(message, dict) and not wanted_list:
        raise ValueError("not a JSON object")
    numbers = {
        name: reading(".".join(steps), value)
        for name, steps in paths.items()
        if (value := _follow(message, steps)) is not _ABSENT
    }
    ts = _follow(message, ts_path) if numbers and ts_path else _ABSENT
    return numbers, None if ts is _ABSENT else _seconds(ts, ts_format)


def _follow(value: Any, steps: Steps) -> Any:
    for step in steps:
        if isinstance(value, dict):
            value = value.get(step, _ABSENT)
        elif isinstance(value, list) and step.isdecimal() and int(step) < len(value):
            value = value[int(step)]
        else:
            # A section that is null has no value for anything in it.
            return None if value is None else _ABSENT
    return value


def _seconds(value: Any, ts_format: TimeFormat) -> float:
    if ts_format != "iso8601":
        if not math.isfinite(ts := reading("ts", value)):
            raise ValueError("ts must be a finite number")
        return ts / 1000 if ts_format == "unix_ms" else ts
    try:
        moment = datetime.fromisoformat(value)
    except (TypeError, ValueError):
        raise ValueError("ts must be a time like 2030-01-31T12:00:00.250Z") from None
    if not moment.tzinfo:
        raise ValueError("ts has no time zone")
    return moment.timestamp()
