"""Which Modbus reads to make, and how their registers become values."""

import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from gridshed_agent.config.register import STRUCT_CODES, Layout, Register

# SunSpec allows scale factors from −10 to 10; its "not available" marker, −32768, is far outside.
_MAX_SCALE_FACTOR = 10


@dataclass(frozen=True)
class Read:
    function: int
    span: range
    signals: dict[str, Register]

    def decode(self, words: Sequence[int]) -> dict[str, float]:
        """In the device's own units."""
        return {name: _value(register, words, self.span.start) for name, register in self.signals.items()}


def plan_reads(layout: Layout, registers: Mapping[str, Register]) -> list[Read]:
    """Merges neighbours, within `max_gap` and `max_registers`."""
    reads: list[Read] = []
    alone = (_read_of(layout, name, register) for name, register in registers.items())
    for read in sorted(alone, key=lambda read: (read.function, read.span.start)):
        if reads and (last := reads[-1]).function == read.function:
            span = range(last.span.start, max(last.span.stop, read.span.stop))
            if read.span.start - last.span.stop <= layout.max_gap and len(span) <= layout.max_registers:
                reads[-1] = Read(read.function, span, last.signals | read.signals)
                continue
        reads.append(read)
    return reads


def _read_of(layout: Layout, name: str, register: Register) -> Read:
    register = replace(
        register,
        byte_order=register.byte_order or layout.byte_order,
        word_order=register.word_order or layout.word_order,
    )
    return Read(register.function or layout.function, register.span, {name: register})


def _value(register: Register, words: Sequence[int], first: int) -> float:
    offset = register.address - first
    raw = _unpack(register, STRUCT_CODES[register.format], words[offset : offset + register.size])
    if raw in _markers(register) or not math.isfinite(raw):
        return math.nan
    factor = 0.0
    if register.scale_factor_address is not None:
        factor = _unpack(register, ">h", [words[register.scale_factor_address - first]])
    return raw * math.pow(10, factor) if abs(factor) <= _MAX_SCALE_FACTOR else math.nan


def _unpack(register: Register, code: str, words: Sequence[int]) -> float:
    ordered = reversed(words) if register.word_order == "little" else words
    content = b"".join(word.to_bytes(2, register.byte_order or "big") for word in ordered)
    number: float = struct.unpack(code, content)[0]
    return number


def _markers(register: Register) -> tuple[int, ...]:
    """The raw values that mean "not available". A float says so with NaN."""
    if register.unavailable is not None:
        return register.unavailable
    bits = 16 * register.size
    if register.format.startswith("uint"):
        return ((1 << bits) - 1,)
    lowest = -(1 << (bits - 1))
    return (lowest, lowest + 1) if register.format.startswith("int") else ()
