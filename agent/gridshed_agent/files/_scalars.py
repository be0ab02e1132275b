"""Text to value, by the type that is wanted. Each reader gives None for text of another kind."""

import math
import re
from decimal import Decimal
from pathlib import Path

from gridshed_agent.files.spelling import quoted

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_DECIMAL = re.compile(rf"[-+]?(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+]?[0-9]{{1,4}})?")
_HEXADECIMAL = re.compile(r"[-+]?0[xX][0-9a-fA-F]{1,32}(?:_[0-9a-fA-F]{1,8}){0,8}")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[0-9]{1,3}\.[0-9]{3}")  # 2.000 is two thousand in much of Europe
_LARGEST_INTEGER = 2**128
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def read_bool(text: str) -> bool | None:
    return _BOOLEANS.get(text.strip().lower())


def read_int(text: str) -> int | None:
    """Decimal even with leading zeros, or hexadecimal after 0x."""
    text = _number_text(text)
    if _HEXADECIMAL.fullmatch(text):
        return int(text, 16)
    if not _DECIMAL.fullmatch(text) or _MAYBE_THOUSANDS.fullmatch(text):
        return None
    number = Decimal(text)
    if number.copy_abs() >= _LARGEST_INTEGER:
        raise ValueError(f"{quoted(text)} is too large")
    return int(number) if number == number.to_integral_value() else None


def read_float(text: str) -> float | None:
    text = _number_text(text)
    if _HEXADECIMAL.fullmatch(text):
        return float(int(text, 16))
    if not _DECIMAL.fullmatch(text):
        return None
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{quoted(text)} is too large")
    return number


def _number_text(text: str) -> str:
    return text.strip().replace("\N{MINUS SIGN}", "-")


def read_str(text: str, plain: bool) -> str:
    if "\N{REPLACEMENT CHARACTER}" in text:
        raise ValueError("holds a character that could not be decoded; save the file as UTF-8")
    if plain and text.startswith(tuple("“”‘’„")):
        raise ValueError("starts with a typographic quote; use straight quotes or none")
    return text.strip() if plain else text  # YAML itself leaves a pasted no-break space in place


def read_path(text: str, folder: Path) -> Path:
    if not text:
        raise ValueError("the path is empty")
    if re.search(r"[\x00-\x1f]", text):
        raise ValueError("the path holds a control character; put backslashes in single quotes")
    try:
        return folder / Path(text).expanduser()
    except RuntimeError:
        raise ValueError(f"cannot find the home folder of {quoted(text)}") from None


def number_advice(text: str) -> str:
    """The end of the message for text that was probably meant as a number."""
    if re.fullmatch(r"[-+]?[0-9.]+,[0-9.,]+", text) or _MAYBE_THOUSANDS.fullmatch(text):
        return "; write a point for decimals and no thousands separator"
    if re.fullmatch(r"[-+]?[0-9.]+\s*%", text):
        return "; write the number without a percent sign, in the key's own unit (5% is 0.05 as a share)"
    if re.fullmatch(r"[-+]?[0-9.]+\s*[a-zA-Zµ]+", text):
        return "; write the number alone, in the key's own unit"
    return ""
