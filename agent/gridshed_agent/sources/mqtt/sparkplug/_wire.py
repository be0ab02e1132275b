"""The wire format of protocol buffers: as much as Sparkplug needs, so that the agent needs no library."""

from typing import Any

# A field's key is its number times 8, plus one of these. A field of an unexpected type is thus not found.
VARINT, FIXED_64, BYTES, FIXED_32 = 0, 1, 2, 5

_FIXED_SIZES = {FIXED_64: 8, FIXED_32: 4}


def fields(content: bytes) -> list[tuple[int, Any]]:
    """Each key with its value: an int for VARINT, otherwise bytes. Raises ValueError."""
    found: list[tuple[int, Any]] = []
    place, end = 0, len(content)
    try:
        while place < end:
            key, place = (content[place], place + 1) if content[place] < 0x80 else _varint(content, place)
            if key < 8 or (kind := key & 7) not in (VARINT, BYTES, FIXED_32, FIXED_64):
                raise ValueError("not protocol buffers")
            if not (number := _FIXED_SIZES.get(kind, 0)):
                number, place = (
                    (content[place], place + 1) if content[place] < 0x80 else _varint(content, place)
                )
            if kind == VARINT:
                found.append((key, number))
            else:
                found.append((key, content[place : (place := place + number)]))
    except IndexError:
        place = end + 1
    if place > end:
        raise ValueError("cut short, or not protocol buffers")
    return found


def _varint(content: bytes, place: int) -> tuple[int, int]:
    number = 0
    for shift in range(0, 70, 7):
        byte, place = content[place], place + 1
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            return number, place
    raise ValueError("not protocol buffers")


def field(key: int, value: int | bytes) -> bytes:
    if isinstance(value, int):
        return _encoded(key) + _encoded(value)
    return _encoded(key) + _encoded(len(value)) + value


def _encoded(number: int) -> bytes:
    return bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + _encoded(number >> 7)
