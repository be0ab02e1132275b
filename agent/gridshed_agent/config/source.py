"""The keys that every kind of source has."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

from gridshed_agent.config.network import Seconds
from gridshed_agent.config.units import UNITS, Unit, is_power, quantity_of
from gridshed_agent.core.readings import USUAL_FRESHNESS, Freshness
from gridshed_agent.core.signals import FREQ, PD, PG, QD, VM, is_signal
from gridshed_agent.core.timing import Timing
from gridshed_agent.files.settings import Range, SettingError

Positive = Annotated[float, Range(min=1e-6, max=1e9)]
Ratio = Positive | tuple[Positive, Positive]  # or [primary, secondary]
Sign = Literal[1, -1]
# Where an instrument takes its voltage: on the line's side of the breaker, it is dead after a trip.
VtSide = Literal["bus", "line"]
VT_SIDE_NEEDED = "say where the voltage is taken: bus, or line if it is dead while the breaker is open"


@dataclass(frozen=True, kw_only=True)
class SignalSettings:
    unit: Unit | None = None
    """The unit that the device uses, if it is not the signal's own. `LN` is to neutral, and `LL` between
    lines."""
    scale: float = 1.0
    """A further factor, such as 0.1 for tenths of the unit."""
    sign: Sign | None = None
    """In place of the source's."""
    ct_ratio: Ratio | None = None
    """In place of the source's."""
    pt_ratio: Ratio | None = None
    """In place of the source's."""
    max_age_s: Seconds | None = None
    """In place of the source's."""

    def __post_init__(self) -> None:
        if self.scale == 0:
            raise SettingError("scale", "must not be 0")


@dataclass(frozen=True, kw_only=True)
class SourceSettings(ABC):
    name: str | None = None
    """The source's name in logs and metrics. If unset, its type and place, such as `mqtt_1`."""
    max_age_s: Seconds = USUAL_FRESHNESS.max_age_s
    """An older reading counts as missing. The default grows to 2.5 periods for a signal that comes more
    slowly. Any other value stays as it is."""
    sign: Sign = 1
    """−1 reverses the powers."""
    ct_ratio: Ratio = 1.0
    """It multiplies the powers. Give a number, or primary and secondary, such as `[600, 5]`."""
    pt_ratio: Ratio = 1.0
    """It multiplies the powers and the voltage."""
    base_kv: Positive | None = None
    """The bus's base voltage between lines. It is needed wherever volts are read."""

    def __post_init__(self) -> None:
        for name, signal in self.listed.items():
            if not is_signal(name):
                known = f"{PD}, {QD}, {VM}, {FREQ}, {PG}, branch_<row>_p_mw and branch_<row>_q_mvar"
                raise SettingError(f"signals.{name}", f"not a signal; the signals are {known}")
            self._check_scaling(name, signal)

    def _check_scaling(self, name: str, signal: SignalSettings) -> None:
        units = UNITS[quantity_of(name)]
        if signal.unit and signal.unit not in units:
            raise SettingError(f"signals.{name}.unit", f"{name} can be given in {', '.join(units)}")
        if name == VM and signal.unit and not self.base_kv:
            raise SettingError("base_kv", "missing key; the bus's base voltage turns volts into per unit")
        without_effect = {VM: ("sign", "ct_ratio"), FREQ: ("sign", "ct_ratio", "pt_ratio")}
        for key in without_effect.get(name, ()):
            if getattr(signal, key):
                raise SettingError(f"signals.{name}.{key}", f"does not apply to {name}")

    @property
    @abstractmethod
    def listed(self) -> Mapping[str, SignalSettings]:
        """The signals that the source supplies. If empty: any that no other source lists."""

    def freshness(self, signal: str) -> Freshness:
        max_age_s = self.listed.get(signal, SignalSettings()).max_age_s or self.max_age_s
        return Freshness(max_age_s, follows_pauses=max_age_s == USUAL_FRESHNESS.max_age_s)

    def factor(self, name: str, signal: SignalSettings) -> float:
        """From the device's number to the signal."""
        factor = signal.scale * (UNITS[quantity_of(name)][signal.unit] if signal.unit else 1.0)
        pt_ratio = _quotient(signal.pt_ratio or self.pt_ratio)
        if is_power(name):
            ct_ratio = _quotient(signal.ct_ratio or self.ct_ratio)
            return factor * pt_ratio * ct_ratio * (signal.sign or self.sign)
        if name == VM:
            return factor * pt_ratio / (self.base_kv if signal.unit and self.base_kv else 1.0)
        return factor

    def check_fit(self, timing: Timing, earlier: Sequence["SourceSettings"]) -> None:  # noqa: B027
        """Raises SettingError if the source is known to be too slow, or clashes with an earlier one."""


def _quotient(ratio: Ratio) -> float:
    return ratio[0] / ratio[1] if isinstance(ratio, tuple) else ratio
