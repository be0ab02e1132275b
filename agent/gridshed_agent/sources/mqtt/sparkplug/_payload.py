"""Sparkplug B payloads. Field numbers and data types are those of Eclipse Tahu's sparkplug_b.proto.

Whatever cannot be read raises ValueError with the cause.
"""

import math
import struct
import zlib
from dataclasses import dataclass
from typing import Any

from gridshed_agent.sources.mqtt.payloads import plain_number
from gridshed_agent.sources.mqtt.sparkplug._wire import BYTES, FIXED_32, FIXED_64, VARINT, field, fields

# A birth lists every metric of its node or device. The broker's link passes this much whole.
MAX_BYTES = 128_000


def _keys(kind: int, *numbers: int) -> list[int]:
    return [8 * number + kind for number in numbers]


# Of a payload:
_TIMESTAMP, _SEQ = _keys(VARINT, 1, 3)
_METRICS, _UUID, _BODY = _keys(BYTES, 2, 4, 5)
# Of a metric:
_ALIAS, _TAKEN, _DATATYPE, _HISTORICAL, _NULL, _INT, _LONG, _BOOLEAN = _keys(
    VARINT, 2, 3, 4, 5, 7, 10, 11, 14
)
_NAME, _PROPERTIES, _STRING, _TEMPLATE = _keys(BYTES, 1, 9, 15, 18)
_FLOAT, _DOUBLE = _keys(FIXED_32, 12) + _keys(FIXED_64, 13)
# Of a set of properties, and of one's value:
_KEYS, _VALUES = _keys(BYTES, 1, 2)
_PROPERTY_INT, _PROPERTY_LONG = _keys(VARINT, 3, 4)

_SIGNED_BITS, _UNSIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}, {5: 8, 6: 16, 7: 32, 8: 64}
_BOOLEAN_TYPE = 11
_FIRST_VALUE = 8 * 10
_GOOD = 192
_ZLIB_OR_GZIP = 32 + zlib.MAX_WBITS


class Metric:
    def __init__(self, content: bytes) -> None:
        own = self._fields = dict(fields(content))
        self.name: str | None = own[_NAME].decode(errors="replace") if own.get(_NAME) else None
        self.alias: int | None = own.get(_ALIAS)
        self.datatype: int | None = own.get(_DATATYPE)
        self.is_historical = bool(own.get(_HISTORICAL))
        self.is_template = _TEMPLATE in own

    def members(self) -> list["Metric"]:
        return [Metric(value) for key, value in fields(self._fields[_TEMPLATE]) if key == _METRICS]

    def bad_quality(self) -> str | None:
        """A metric with no quality is good."""
        if _PROPERTIES not in self._fields:
            return None
        both = fields(self._fields[_PROPERTIES])
        keys, values = ([value for key, value in both if key == wanted] for wanted in (_KEYS, _VALUES))
        for key, value in zip(keys, values, strict=False):
            if key.lower() == b"quality":
                own = dict(fields(value))
                code = own.get(_PROPERTY_INT, own.get(_PROPERTY_LONG, "without a code"))
                return None if code == _GOOD else str(code)
        return None

    def number(self, declared: int | None) -> float | None:
        """`declared` is the birth's data type. NaN for null; None if only properties have changed."""
        own = self._fields
        if own.get(_NULL):
            return math.nan
        if _DOUBLE in own:
            return float(struct.unpack("<d", own[_DOUBLE])[0])
        if _FLOAT in own:
            return float(struct.unpack("<f", own[_FLOAT])[0])
        if (raw := own.get(_INT, own.get(_LONG))) is not None:
            return _integer(raw, self.datatype or declared or 0)
        if _STRING in own:
            return plain_number(own[_STRING])
        if max(own, default=0) >= _FIRST_VALUE:
            raise ValueError("not a number")
        return None if _PROPERTIES in own else math.nan


def _integer(raw: int, datatype: int) -> float:
    """Senders extend the sign to the type's width, to 32 bits or to 64. The low bits are the same in all."""
    if not (bits := _SIGNED_BITS.get(datatype) or _UNSIGNED_BITS.get(datatype)):
        raise ValueError("an integer whose type no birth has given" if not datatype else "not a number")
    raw &= (1 << bits) - 1
    return float(raw - (1 << bits) if datatype in _SIGNED_BITS and raw >> (bits - 1) else raw)


@dataclass(frozen=True)
class Payload:
    ts: float | None
    seq: int | None
    encoded_metrics: list[bytes]  # those of other devices are never decoded

    def metrics(self) -> list[Metric]:
        return [Metric(content) for content in self.encoded_metrics]


def parse_payload(content: bytes) -> Payload:
    parts = fields(content)
    own: dict[int, Any] = dict(parts)
    if own.get(_UUID) == b"SPBV1.0_COMPRESSED":
        parts = fields(_inflated(own.get(_BODY, b"")))
        own |= parts
    ts = own[_TIMESTAMP] / 1000 if _TIMESTAMP in own else None
    return Payload(ts, own.get(_SEQ), [value for key, value in parts if key == _METRICS])


def _inflated(body: bytes) -> bytes:
    inflater = zlib.decompressobj(_ZLIB_OR_GZIP)
    try:
        content = inflater.decompress(body, MAX_BYTES)
    except zlib.error as error:
        raise ValueError(f"compressed, but not by DEFLATE or GZIP ({error})") from None
    if not inflater.eof:
        raise ValueError(f"compressed, and cut short or longer than {MAX_BYTES} bytes")
    return content


def rebirth_request(ts: float) -> bytes:
    ms = round(ts * 1000)
    metric = field(_NAME, b"Node Control/Rebirth") + field(_TAKEN, ms)
    metric += field(_DATATYPE, _BOOLEAN_TYPE) + field(_BOOLEAN, 1)
    return field(_TIMESTAMP, ms) + field(_METRICS, metric)
