"""Sources of `type: c37118_tcp` and `c37118_udp`: a PMU, or a concentrator of several."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Literal

from gridshed_agent.config.network import Port, Seconds, check_host
from gridshed_agent.config.source import VT_SIDE_NEEDED, SignalSettings, SourceSettings, VtSide
from gridshed_agent.config.units import is_power
from gridshed_agent.core.signals import FREQ, PD, QD, VM
from gridshed_agent.core.timing import Timing
from gridshed_agent.files.settings import Range, SettingError

IdCode = Annotated[int, Range(min=0, max=65535)]
PmuName = IdCode | str  # its ID code or its station name
Channel = Annotated[int, Range(min=1)] | str  # its place, from 1, or its name
Phasors = Channel | tuple[Channel, Channel, Channel]  # the positive sequence, or the three phases

# For a power across two PMUs. At 60 Hz, this error turns a phasor by the standard's 1%.
_MAX_TIME_ERROR_S: float | None = 26e-6


@dataclass(frozen=True, kw_only=True)
class PmuSignal(SignalSettings):
    current: Phasors | None = None
    """For a power: one positive-sequence phasor (S = 3·V·conj(I)), or a list of the three phases."""
    analog: Channel | None = None
    """An analog channel to take in place of phasors. Its value is multiplied by `unit` and `scale`."""
    pmu: PmuName | None = None
    """In place of the source's."""
    voltage: Phasors | None = None
    """In place of the source's."""
    voltage_pmu: PmuName | None = None
    """In place of the source's."""
    vt_side: VtSide | None = None
    """In place of the source's."""


@dataclass(frozen=True, kw_only=True)
class PmuSettings(SourceSettings):
    host: str
    """The PMU or the concentrator."""
    port: Port
    """Its port. The first default is for TCP, and the second for UDP."""
    stream_id: IdCode
    """The IDCODE of its frames."""
    signals: dict[str, PmuSignal]
    """The signals to take, by name."""
    pmu: PmuName | None = None
    """The station name or ID code of the PMU to read, if the stream has several."""
    voltage: Phasors | None = None
    """The voltage to neutral, as one positive-sequence phasor or a list of the three phases. `vm_pu` is its
    magnitude, or the mean of the three."""
    voltage_pmu: PmuName | None = None
    """The PMU that has the voltage, if it is another than that of the current. Both must be synchronised."""
    vt_side: VtSide | None = None
    """The side of the breaker on which the voltage is taken. A branch or a generator needs it."""
    timeout_s: Seconds = 1.0
    """After this long without a sound frame, the agent starts again."""
    max_skew_s: Seconds | None = 2.0
    """How far a frame's time may be from this host's clock. `null` allows any."""
    accept_unsynchronised: bool = True
    """Whether to use a PMU that has lost its time. P and Q from one PMU do not depend on its clock."""
    accept_modified: bool = False
    """Whether to use data that a concentrator marks as changed or filled in."""
    # Each transport declares the key itself, so that its earlier arguments keep their places.
    max_time_error_s = _MAX_TIME_ERROR_S
    """The largest time error for a power across two PMUs. `null` allows any."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_host(self.host)
        if not self.signals:
            raise SettingError("signals", "list at least one signal")
        for name, signal in self.signals.items():
            for key in _keys_without_effect(name, signal):
                if getattr(signal, key) is not None:
                    raise SettingError(f"signals.{name}.{key}", "does not apply to this signal")
            if name != FREQ and not signal.analog:
                self._check_phasors(name, self.resolved[name])

    def _check_phasors(self, name: str, signal: PmuSignal) -> None:
        place = f"signals.{name}"
        if not self.base_kv:
            raise SettingError("base_kv", "missing key; voltage phasors are taken against it")
        if not signal.voltage:
            raise SettingError(f"{place}.voltage", "missing key; name the phasors here or for the source")
        if name == VM:
            return
        if not signal.current:
            raise SettingError(f"{place}.current", "missing key; name the phasors, or an analog channel")
        if isinstance(signal.voltage, tuple) != isinstance(signal.current, tuple):
            raise SettingError(f"{place}.current", "give voltage and current alike: one phasor, or three")
        if not signal.vt_side and name not in (PD, QD):
            raise SettingError("vt_side", f"missing key; {VT_SIDE_NEEDED}")

    @property
    def listed(self) -> Mapping[str, PmuSignal]:
        return self.signals

    @cached_property
    def resolved(self) -> dict[str, PmuSignal]:
        """The signals, with the source's keys where they have none of their own."""
        return {name: self._resolve(name, signal) for name, signal in self.signals.items()}

    def _resolve(self, name: str, signal: PmuSignal) -> PmuSignal:
        owners = (signal.voltage_pmu, self.voltage_pmu, signal.pmu, self.pmu)
        if name == VM:
            owners = (signal.voltage_pmu, signal.pmu, self.voltage_pmu, self.pmu)
        return replace(
            signal,
            pmu=self.pmu if signal.pmu is None else signal.pmu,
            voltage=signal.voltage or self.voltage,
            voltage_pmu=next((owner for owner in owners if owner is not None), None),
            vt_side=signal.vt_side or self.vt_side,
        )


@dataclass(frozen=True, kw_only=True)
class PmuTcpSettings(PmuSettings):
    type: Literal["c37118_tcp"]
    port: Port = 4712
    max_time_error_s: Seconds | None = _MAX_TIME_ERROR_S


@dataclass(frozen=True, kw_only=True)
class PmuUdpSettings(PmuSettings):
    type: Literal["c37118_udp"]
    port: Port = 4713
    local_port: Port | None = None
    """The port on which the agent listens, or any free one if unset. It hears only `host`."""
    spontaneous: bool = False
    """Set it if the device sends data and CFG-2 unasked. The agent then sends nothing."""
    max_time_error_s: Seconds | None = _MAX_TIME_ERROR_S

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.spontaneous and not self.local_port:
            raise SettingError("local_port", "missing key; give the port that the PMU sends to")

    def check_fit(self, timing: Timing, earlier: Sequence[SourceSettings]) -> None:
        if self.local_port and any(
            isinstance(other, PmuUdpSettings) and other.local_port == self.local_port for other in earlier
        ):
            raise SettingError("local_port", "an earlier source listens there; give each its own")


def _keys_without_effect(name: str, signal: PmuSignal) -> tuple[str, ...]:
    if signal.analog:
        return ("current", "voltage", "voltage_pmu", "vt_side")
    if name == FREQ:
        return ("unit", "current", "voltage", "voltage_pmu", "vt_side")
    return ("unit",) if is_power(name) else ("unit", "current", "vt_side")
