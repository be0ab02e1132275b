"""The body of a CFG-2 frame, and the data frames that it describes."""

import cmath
import math
import struct
from dataclasses import dataclass
from enum import IntFlag

_NAME_BYTES = 16
_LOW_24_BITS = 0xFFFFFF
_ABSENT = -0x8000  # an integer that a concentrator puts in place of missing data
_NO_PHASOR = complex(math.nan, math.nan)


class Format(IntFlag):
    POLAR = 1
    FLOAT_PHASORS = 2
    FLOAT_ANALOGS = 4
    FLOAT_FREQUENCY = 8


@dataclass(frozen=True)
class Phasor:
    name: str
    is_current: bool
    step: float  # volts or amperes for one count; floats are not scaled


@dataclass(frozen=True)
class Block:
    """One PMU's part of a data frame, in RMS volts and amperes. NaN is absent data."""

    status: int
    phasors: tuple[complex, ...]
    frequency_hz: float
    analogs: tuple[float, ...]  # as sent: the standard leaves their scale to the user


@dataclass(frozen=True)
class Pmu:
    station: str
    id_code: int
    format: Format
    phasors: tuple[Phasor, ...]
    analogs: tuple[str, ...]
    nominal_hz: float
    offset: int  # of its block in a data frame's body
    layout: struct.Struct

    def decode(self, body: bytes) -> Block:
        status, *numbers = self.layout.unpack_from(body, self.offset)
        end = 2 * len(self.phasors)
        phasors = tuple(map(self._phasor, self.phasors, numbers[0:end:2], numbers[1:end:2]))
        frequency_hz, _rate_of_change, *analogs = numbers[end:]
        # A float is the frequency itself; an integer is its deviation from nominal, in mHz.
        if Format.FLOAT_FREQUENCY not in self.format:
            frequency_hz = self.nominal_hz + _present(frequency_hz) / 1000
        return Block(status, phasors, frequency_hz, tuple(map(_present, analogs)))

    def _phasor(self, channel: Phasor, first: float, second: float) -> complex:
        if not math.isfinite(_present(first) + _present(second)):
            return _NO_PHASOR
        step, radians = (channel.step, 1e-4) if isinstance(first, int) else (1.0, 1.0)
        if Format.POLAR in self.format:
            return cmath.rect(first * step, second * radians)
        return complex(first * step, second * step)


@dataclass(frozen=True)
class Configuration:
    time_base: int
    pmus: tuple[Pmu, ...]
    body_size: int  # of a data frame


def parse_configuration(body: bytes) -> Configuration:
    """Raises ValueError with the cause."""
    fields = _Fields(body)
    time_base, count = fields.take("IH")
    if not time_base & _LOW_24_BITS or not count:
        raise ValueError("its time base or its number of PMUs is 0")
    pmus, offset = [], 0
    for _ in range(count):
        pmus.append(pmu := _parse_pmu(fields, offset))
        offset += pmu.layout.size
    fields.take("h")  # the data rate
    if fields.left:
        raise ValueError(f"it has {fields.left} bytes more than its channels need")
    return Configuration(time_base & _LOW_24_BITS, tuple(pmus), offset)


class _Fields:
    def __init__(self, body: bytes) -> None:
        self._body, self.left = body, len(body)

    def skip(self, size: int) -> bytes:
        if size > self.left:
            raise ValueError("it ends before its channels do")
        start, self.left = len(self._body) - self.left, self.left - size
        return self._body[start : start + size]

    def take(self, codes: str) -> tuple[int, ...]:
        return struct.unpack(f">{codes}", self.skip(struct.calcsize(f">{codes}")))

    def names(self, count: int) -> tuple[str, ...]:
        texts = (self.skip(_NAME_BYTES).partition(b"\0")[0].decode("latin-1") for _ in range(count))
        return tuple(text.strip() for text in texts)


def _parse_pmu(fields: _Fields, offset: int) -> Pmu:
    (station,) = fields.names(1)
    id_code, format_bits, phasor_count, analog_count, digital_count = fields.take("5H")
    phasor_names, analogs = fields.names(phasor_count), fields.names(analog_count)
    fields.skip(16 * _NAME_BYTES * digital_count)
    units = fields.take(f"{phasor_count}I")
    fields.skip(4 * (analog_count + digital_count))
    nominal_code, _change_count = fields.take("2H")
    phasors = tuple(
        Phasor(name, bool(unit >> 24), (unit & _LOW_24_BITS) * 1e-5)
        for name, unit in zip(phasor_names, units, strict=True)
    )
    form = Format(format_bits & 0xF)
    layout = _layout(form, phasor_count, analog_count, digital_count)
    return Pmu(station, id_code, form, phasors, analogs, 50.0 if nominal_code & 1 else 60.0, offset, layout)


def _layout(form: Format, phasors: int, analogs: int, digitals: int) -> struct.Struct:
    phasor = "ff" if Format.FLOAT_PHASORS in form else "Hh" if Format.POLAR in form else "hh"
    frequency = "ff" if Format.FLOAT_FREQUENCY in form else "hh"
    analog = "f" if Format.FLOAT_ANALOGS in form else "h"
    return struct.Struct(f">H{phasor * phasors}{frequency}{analogs}{analog}{2 * digitals}x")


def _present(number: float) -> float:
    return math.nan if isinstance(number, int) and number == _ABSENT else number
