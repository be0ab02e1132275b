"""Where a Modbus device keeps one value, and how it is asked for."""

import struct
from dataclasses import dataclass, replace
from typing import Annotated, Literal

from gridshed_agent.config.source import SignalSettings
from gridshed_agent.files.settings import Range, SettingError

LAST_ADDRESS = 65535

Address = Annotated[int, Range(min=0, max=LAST_ADDRESS)]
Gap = Annotated[int, Range(min=0, max=124)]
Count = Annotated[int, Range(min=1, max=125)]
Function = Literal[3, 4]
Order = Literal["big", "little"]
Format = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float16", "float32", "float64"]

STRUCT_CODES: dict[Format, str] = {
    "int16": ">h",
    "uint16": ">H",
    "int32": ">i",
    "uint32": ">I",
    "int64": ">q",
    "uint64": ">Q",
    "float16": ">e",
    "float32": ">f",
    "float64": ">d",
}


@dataclass(frozen=True, kw_only=True)
class Layout:
    """What holds for all registers of a device."""

    function: Function = 3
    """3 reads holding registers, and 4 reads input registers."""
    byte_order: Order = "big"
    """The order of the bytes in a register."""
    word_order: Order = "big"
    """The order of the registers in a value."""
    max_gap: Gap = 0
    """How many unlisted registers a merged read may cross. Set 0 if the device answers "illegal address"."""
    max_registers: Count = 125
    """The most registers in one read."""


@dataclass(frozen=True, kw_only=True)
class Register(SignalSettings):
    address: Address
    """The address as it is on the wire, counted from 0."""
    format: Format = "float32"
    """How the value is encoded."""
    scale_factor_address: Address | None = None
    """The address of an int16 power of ten, from −10 to 10. It is read in one request with the value."""
    unavailable: tuple[int, ...] | None = None
    """The raw values that mean "missing". If unset, the two lowest of a signed format, or the highest of an
    unsigned one. NaN and infinity always do."""
    function: Function | None = None
    """In place of the source's."""
    byte_order: Order | None = None
    """In place of the source's."""
    word_order: Order | None = None
    """In place of the source's."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.address + self.size - 1 > LAST_ADDRESS:
            raise SettingError("address", f"a {self.format} here would end past register {LAST_ADDRESS}")
        if self.scale_factor_address in range(self.address, self.address + self.size):
            raise SettingError("scale_factor_address", "lies inside the value itself")

    @property
    def size(self) -> int:
        return struct.calcsize(STRUCT_CODES[self.format]) // 2

    @property
    def span(self) -> range:
        """The registers that must come in one reply: a scale factor may change between two."""
        factor = self.address if self.scale_factor_address is None else self.scale_factor_address
        return range(min(self.address, factor), max(self.address + self.size, factor + 1))

    def moved(self, by: int) -> "Register":
        factor = None if self.scale_factor_address is None else self.scale_factor_address + by
        return replace(self, address=self.address + by, scale_factor_address=factor)
