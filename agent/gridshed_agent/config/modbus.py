"""A source of `type: modbus_tcp`."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Literal

from gridshed_agent.config.network import Port, Seconds, check_host
from gridshed_agent.config.source import SignalSettings, SourceSettings
from gridshed_agent.core.timing import Timing
from gridshed_agent.files.settings import Range, SettingError

_LAST_ADDRESS = 65535

Address = Annotated[int, Range(min=0, max=_LAST_ADDRESS)]
Pause = Annotated[float, Range(min=0, max=60)]
Function = Literal[3, 4]
Order = Literal["big", "little"]
Format = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]

STRUCT_CODES: dict[Format, str] = {
    "int16": ">h",
    "uint16": ">H",
    "int32": ">i",
    "uint32": ">I",
    "int64": ">q",
    "uint64": ">Q",
    "float32": ">f",
    "float64": ">d",
}


@dataclass(frozen=True, kw_only=True)
class Register(SignalSettings):
    address: Address  # as on the wire, from 0
    format: Format = "float32"
    scale_factor_address: Address | None = None  # of an int16 power of ten
    unavailable: tuple[int, ...] | None = None  # raw values that mean "no value"
    # By default, the source's:
    function: Function | None = None
    byte_order: Order | None = None
    word_order: Order | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.address + self.size - 1 > _LAST_ADDRESS:
            raise SettingError("address", f"a {self.format} here would end past register {_LAST_ADDRESS}")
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


@dataclass(frozen=True, kw_only=True)
class ModbusSettings(SourceSettings):
    """What does not depend on the transport."""

    signals: dict[str, Register]
    device_id: Annotated[int, Range(min=0, max=255)] = 1
    function: Function = 3
    byte_order: Order = "big"
    word_order: Order = "big"
    poll_s: Annotated[float, Range(min=0.005, max=600)] = 0.033
    timeout_s: Seconds = 0.5
    max_gap: Annotated[int, Range(min=0, max=124)] = 0  # unlisted registers that a merged read may cross
    max_registers: Annotated[int, Range(min=1, max=125)] = 125
    connect_pause_s: Pause = 0.0
    request_pause_s: Pause = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.signals:
            raise SettingError("signals", "list at least one signal")
        for name, register in self.signals.items():
            if len(register.span) > self.max_registers:
                cause = f"needs {len(register.span)} registers in one read, which is over max_registers"
                raise SettingError(f"signals.{name}", cause)
            if self.freshness(name).max_age_s <= self.poll_s:
                raise SettingError("poll_s", f"must be shorter than the max_age_s of {name}")

    @property
    def listed(self) -> Mapping[str, Register]:
        return self.signals

    def check_timing(self, timing: Timing) -> None:
        if self.poll_s > (longest := min(timing.window_s, timing.pre_gap_s)):
            cause = f"must be at most {longest:g}, the shorter of timing.window_s and timing.pre_gap_s"
            raise SettingError("poll_s", cause)


@dataclass(frozen=True, kw_only=True)
class ModbusTcpSettings(ModbusSettings):
    type: Literal["modbus_tcp"]
    host: str
    port: Port = 502

    def __post_init__(self) -> None:
        super().__post_init__()
        check_host(self.host)
