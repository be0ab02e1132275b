"""Sources of `type: modbus_tcp`, `modbus_rtu_tcp` and `modbus_rtu`."""

import importlib.util
import os
from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

from gridshed_agent.config.network import Port, Seconds, check_host
from gridshed_agent.config.profile import Pause, Period, Profile, ProfileName, load_profile, signals_of
from gridshed_agent.config.register import Count, Function, Gap, Layout, Order, Register
from gridshed_agent.config.source import VT_SIDE_NEEDED, SourceSettings, VtSide
from gridshed_agent.config.units import Quantity, is_power, quantity_of
from gridshed_agent.core.timing import Timing
from gridshed_agent.files.settings import Range, SettingError

_UNSET = -1.0  # no file can give this; it is replaced by the profile's value, or by the default
_POLL_S = 0.033
_POLLS_IN_RENEWAL = 10  # a new value is then seen within a tenth of the meter's period
_TIMEOUT_S = 0.5
_LONGEST_POLL_S = 2.0
# While one device of a line is waited for, no other is read: this leaves them half of the default window.
_SHARED_TIMEOUT_S = 0.25


@dataclass(frozen=True, kw_only=True)
class ModbusSettings(SourceSettings):
    """What does not depend on the transport."""

    signals: dict[str, Register] = field(default_factory=dict)
    """The register of each signal that no profile supplies."""
    profile: ProfileName | Path | None = None
    """The kind of meter, or the path of your own profile."""
    measures: str | tuple[str, ...] = ()
    """With a profile: any of `voltage`, `frequency`, and one of `load`, `generation` and `branch_<row>`."""
    vt_side: VtSide | None = None
    """With a profile: the side of the breaker on which the voltage is taken. A branch or a generator needs
    it."""
    device_id: Annotated[int, Range(min=0, max=255)] = 1
    """The device's Modbus address."""
    poll_s: Period = _UNSET
    """From the start of one round of reads to the next; at most 2. If unset, 0.033, or a tenth of `renewal_s`
    if that is longer."""
    timeout_s: Seconds | None = None
    """The wait for a connection or a whole reply. If unset, 0.5, or 0.25 for RTU or a shared connection."""
    connect_pause_s: Pause = _UNSET
    """A pause after connecting. If unset, the profile's, or none."""
    request_pause_s: Pause = _UNSET
    """A pause after each reply. If unset, the profile's, or none."""
    function: Function | None = None
    """In place of the profile's, or of the default."""
    byte_order: Order | None = None
    """In place of the profile's, or of the default."""
    word_order: Order | None = None
    """In place of the profile's, or of the default."""
    max_gap: Gap | None = None
    """In place of the profile's, or of the default."""
    max_registers: Count | None = None
    """In place of the profile's, or of the default."""

    def __post_init__(self) -> None:
        self._fill_in_pace()
        self._check_roles()
        super().__post_init__()
        if not self.listed:
            raise SettingError("signals", "list at least one signal, or name a profile")
        if self.is_rtu and self.device_id == 0:
            raise SettingError("device_id", "0 is the broadcast address, which no RTU device answers")
        for name, register in self.listed.items():
            if len(register.span) > self.layout.max_registers:
                cause = f"needs {len(register.span)} registers in one read, which is over max_registers"
                raise SettingError(f"signals.{name}", cause)
            if self.freshness(name).allowed_s(self.poll_s) <= self.poll_s:
                raise SettingError("poll_s", f"must be shorter than the max_age_s of {name}")

    def _fill_in_pace(self) -> None:
        defaults = {
            "poll_s": max(_POLL_S, (self.renewal_period_s or 0) / _POLLS_IN_RENEWAL),
            "connect_pause_s": self.meter.connect_pause_s if self.meter else 0.0,
            "request_pause_s": self.meter.request_pause_s if self.meter else 0.0,
        }
        for key, default in defaults.items():
            if getattr(self, key) == _UNSET:
                object.__setattr__(self, key, default)
        if (self.renewal_period_s or 0) > _LONGEST_POLL_S:
            cause = f"the meter renews its values every {self.renewal_period_s:g} s"
            key = "renewal_s" if self._own("renewal_s") else "profile"
            raise SettingError(key, f"{cause}, and a new one is needed at least every {_LONGEST_POLL_S:g} s")

    def _own(self, key: str) -> Any:
        """For keys that each transport declares, so that they come after its released arguments."""
        return getattr(self, key, None)

    @property
    def renewal_period_s(self) -> float | None:
        """As the source or its profile states it."""
        period_s: float | None = self._own("renewal_s") or (self.meter.renewal_s if self.meter else None)
        return period_s

    def _check_roles(self) -> None:
        if not self.meter:
            if self._own("wires"):
                raise SettingError("wires", "applies only with a profile")
            if self.measures or self.vt_side:
                raise SettingError("measures" if self.measures else "vt_side", "applies only with a profile")
            return
        if not self._roles:
            raise SettingError("measures", "missing key; say what the meter measures, as [load, voltage]")
        if twice := self.measured.keys() & self.signals:
            raise SettingError(f"signals.{min(twice)}", "already supplied by the profile")
        circuits = {role for role in self._roles if is_power(signals_of(role)[0])}
        if len(circuits) > 1:
            raise SettingError("measures", f"one meter cannot measure {' and '.join(sorted(circuits))}")
        if circuits - {"load"} and not self.vt_side:
            raise SettingError("vt_side", f"missing key; {VT_SIDE_NEEDED}")
        if self.vt_side == "line" and not all(map(is_power, self.measured)):
            raise SettingError("vt_side", "the bus's voltage and frequency cannot come from the line's side")
        if self.own_voltage and not self.base_kv:
            raise SettingError("base_kv", "missing key; the meter's voltage is checked against it")

    @property
    def _roles(self) -> tuple[str, ...]:
        return (self.measures,) if isinstance(self.measures, str) else self.measures

    @cached_property
    def meter(self) -> Profile | None:
        return load_profile(self.profile) if self.profile else None

    @cached_property
    def measured(self) -> dict[str, Register]:
        """The signals that come from the profile. One without reactive power leaves that to others."""
        names = (name for role in self._roles for name in signals_of(role))
        return {name: self._quantity(quantity_of(name)) for name in names if name not in self.unmeasured}

    @property
    def unmeasured(self) -> list[str]:
        """The reactive powers that `measures` names and the profile does not have."""
        if not self.meter or "reactive_power" in self.meter.quantities:
            return []
        names = (name for role in self._roles for name in signals_of(role))
        return [name for name in names if quantity_of(name) == "reactive_power"]

    @property
    def voltages(self) -> dict[int, Register]:
        """The profile's registers for the voltage, by the number of wires. With two, the source chooses."""
        if not self.meter or not (usual := self.meter.quantities.get("voltage")):
            return {}
        known = {4: usual} | ({3: self.meter.line_voltage} if self.meter.line_voltage else {})
        if (wires := self._own("wires")) == 3 and 3 not in known and usual.unit in ("V_LN", "kV_LN"):
            raise SettingError("wires", "the profile has no line_voltage, which three wires need")
        return {wires: known.get(wires, usual)} if wires else known

    @property
    def own_voltage(self) -> Register | None:
        """The register that shows whether the meter's powers can be believed."""
        if self.vt_side == "line" or not any(map(is_power, self.measured)):
            return None
        return self._quantity("voltage")

    def _quantity(self, quantity: Quantity) -> Register:
        if not self.meter or quantity not in self.meter.quantities:
            raise SettingError("measures", f"the profile has no {quantity}")
        return (
            next(iter(self.voltages.values())) if quantity == "voltage" else self.meter.quantities[quantity]
        )

    @cached_property
    def layout(self) -> Layout:
        keys: dict[str, Any] = {}
        for key in (each.name for each in fields(Layout)):
            own = getattr(self, key)
            keys[key] = getattr(self.meter or Layout(), key) if own is None else own
        return Layout(**keys)

    @property
    def listed(self) -> Mapping[str, Register]:
        return self.measured | self.signals

    @property
    def reply_timeout_s(self) -> float:
        return self.timeout_s or (_TIMEOUT_S if self.line is None else _SHARED_TIMEOUT_S)

    @property
    def shared_timeout_s(self) -> float:
        return self.timeout_s or _SHARED_TIMEOUT_S

    @property
    @abstractmethod
    def is_rtu(self) -> bool: ...

    @property
    @abstractmethod
    def line(self) -> Hashable | None:
        """Equal for sources that take turns on one connection; None for one with its own."""

    def check_fit(self, timing: Timing, earlier: Sequence[SourceSettings]) -> None:
        if self.poll_s > _LONGEST_POLL_S:
            raise SettingError("poll_s", f"must be at most {_LONGEST_POLL_S:g}, or no event can be decided")


@dataclass(frozen=True, kw_only=True)
class ModbusTcpSettings(ModbusSettings):
    type: Literal["modbus_tcp", "modbus_rtu_tcp"]
    host: str
    """The meter or the gateway."""
    port: Port = 502
    """Its port."""
    share_connection: bool | None = None
    """Whether sources on one host and port use one connection. If unset, they do so once the gateway shows
    that it keeps only one client. RTU framing always shares."""
    wires: Literal[3, 4] | None = None
    """With a profile: how the meter is wired. If unset, its voltages show that."""
    renewal_s: Period | None = None
    """How often the meter renews its values; at most 2. If unset, the profile's, or the agent learns it."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_host(self.host)

    @property
    def is_rtu(self) -> bool:
        return self.type == "modbus_rtu_tcp"

    @property
    def line(self) -> Hashable | None:
        return (self.type, self.host.lower(), self.port) if self.is_rtu or self.share_connection else None


@dataclass(frozen=True, kw_only=True)
class ModbusRtuSettings(ModbusSettings):
    type: Literal["modbus_rtu"]
    serial_port: Path
    """The port is locked, so `check` cannot read it beside a running agent."""
    baud_rate: Annotated[int, Range(min=300, max=4_000_000)] = 19200
    """Bits a second."""
    parity: Literal["none", "even", "odd"] = "even"
    """The line's parity."""
    stop_bits: Literal[1, 2] = 1
    """The line's stop bits."""
    local_echo: bool = False
    """Set it for an adapter that hears its own requests."""
    wires: Literal[3, 4] | None = None
    """As for `modbus_tcp`."""
    renewal_s: Period | None = None
    """As for `modbus_tcp`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not importlib.util.find_spec("serial"):
            raise SettingError("type", "modbus_rtu needs pyserial: install gridshed[serial]")

    @property
    def is_rtu(self) -> bool:
        return True

    @property
    def line(self) -> Hashable:
        return os.path.realpath(self.serial_port)

    def check_fit(self, timing: Timing, earlier: Sequence[SourceSettings]) -> None:
        super().check_fit(timing, earlier)
        for other in earlier:
            if isinstance(other, ModbusRtuSettings) and other.line == self.line:
                for key in ("baud_rate", "parity", "stop_bits", "local_echo"):
                    if getattr(self, key) != getattr(other, key):
                        cause = f"an earlier source on {self.serial_port} has {getattr(other, key)}"
                        raise SettingError(key, cause)
