"""JSON from outside: one object, and the numbers in it."""

import json
import math
from typing import Any


def parse_object(content: bytes) -> dict[str, Any]:
    """Raises ValueError with the cause. Whole numbers become floats, so that none is too large to use."""
    try:
        parsed = json.loads(content, parse_int=float)
    except json.JSONDecodeError as error:
        raise ValueError(f"not JSON ({error.msg}, column {error.colno})") from None
    except UnicodeError:
        raise ValueError("not UTF-8 text") from None
    except RecursionError:
        raise ValueError("nested too deeply") from None
    if not isinstance(parsed, dict):
        raise ValueError("not a JSON object")
    return parsed


def reading(name: str, value: object) -> float:
    """A value from `parse_object` as a number, with NaN for null. Raises ValueError for anything else."""
    if value is None:
        return math.nan
    if not isinstance(value, float):
        kinds = {bool: "true or false", str: "text", list: "a list"}
        raise ValueError(f"{name} must be a number or null, not {kinds.get(type(value), 'an object')}")
    return value
