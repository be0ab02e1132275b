"""The keys that every kind of source has."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

from gridshed_agent.config.network import Seconds
from gridshed_agent.core.readings import Freshness
from gridshed_agent.core.signals import FREQ, PD, PG, QD, VM, is_signal
from gridshed_agent.core.timing import Timing
from gridshed_agent.files.settings import SettingError


@dataclass(frozen=True, kw_only=True)
class SignalSettings:
    scale: float = 1.0  # from the device's unit and sign to the signal's
    max_age_s: Seconds | None = None  # by default, the source's

    def __post_init__(self) -> None:
        if self.scale == 0:
            raise SettingError("scale", "must not be 0")


@dataclass(frozen=True, kw_only=True)
class SourceSettings(ABC):
    name: str | None = None  # in logs and metrics; by default the type and the place in the list
    max_age_s: Seconds = 1.0

    def __post_init__(self) -> None:
        for name in self.listed:
            if not is_signal(name):
                known = f"{PD}, {QD}, {VM}, {FREQ}, {PG}, branch_<row>_p_mw and branch_<row>_q_mvar"
                raise SettingError(f"signals.{name}", f"not a signal; the signals are {known}")

    @property
    @abstractmethod
    def listed(self) -> Mapping[str, SignalSettings]:
        """The signals that the source supplies. If empty: any that no other source lists."""

    def freshness(self, signal: str) -> Freshness:
        return Freshness(self.listed.get(signal, SignalSettings()).max_age_s or self.max_age_s)

    def check_timing(self, timing: Timing) -> None:  # noqa: B027 (most sources set no rate)
        """Raises SettingError if the source is known to be too slow."""
