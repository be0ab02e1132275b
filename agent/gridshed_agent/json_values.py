"""JSON from outside: one object, and the numbers in it."""

import json
import math
from typing import Any

MAX_DEPTH = 32
_CONTAINERS = frozenset((dict, list))
_TOO_DEEP = f"nested too deeply, past {MAX_DEPTH} levels"
_DECODER = json.JSONDecoder(parse_int=float)  # `json.loads` would make a new one for each frame


def parse_json(content: bytes) -> Any:
    """Raises ValueError with the cause. Whole numbers become floats, so that none is too large to use."""
    try:
        parsed = _DECODER.decode(content.decode(json.detect_encoding(content), "surrogatepass"))
    except json.JSONDecodeError as error:
        raise ValueError(f"not JSON ({error.msg}, column {error.colno})") from None
    except UnicodeError:
        raise ValueError("not UTF-8 text") from None
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    if content.count(b"{") + content.count(b"[") > MAX_DEPTH and _too_deep(parsed):
        raise ValueError(_TOO_DEEP)
    return parsed


def parse_object(content: bytes) -> dict[str, Any]:
    if not isinstance(parsed := parse_json(content), dict):
        raise ValueError("not a JSON object")
    return parsed


def _too_deep(parsed: Any) -> bool:
    level = [parsed] if isinstance(parsed, dict | list) else []
    for _ in range(MAX_DEPTH):
        inside = (item for each in level for item in (each.values() if isinstance(each, dict) else each))
        level = [item for item in inside if type(item) in _CONTAINERS]
    return bool(level)


def reading(name: str, value: object) -> float:
    """A value from `parse_json` as a number, with NaN for null. Raises ValueError for anything else."""
    if value is None:
        return math.nan
    if not isinstance(value, float):
        kinds = {bool: "true or false", str: "text", list: "a list"}
        raise ValueError(f"{name} must be a number or null, not {kinds.get(type(value), 'an object')}")
    return value
