"""Meter profiles: the registers of one kind of meter, and the signals that they become."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal, get_args

from gridshed_agent.config.register import Layout, Register
from gridshed_agent.config.source import Positive
from gridshed_agent.config.units import UNITS, Quantity
from gridshed_agent.core.signals import FREQ, PD, PG, QD, VM, branch_p, branch_q
from gridshed_agent.files.settings import Range, SettingError, load_settings
from gridshed_agent.files.spelling import quoted, suggestion

PROFILES = Path(__file__).parents[1] / "meters"

ProfileName = Literal[
    "eastron_sdm630",
    "janitza_umg96rm",
    "schneider_iem3000",
    "schneider_iem3x50",
    "schneider_pm5100",
    "sunspec_203",
    "sunspec_204",
    "sunspec_213",
    "sunspec_214",
]
Pause = Annotated[float, Range(min=0, max=60)]
Period = Annotated[float, Range(min=0.005, max=600)]

_ROLES = {"load": (PD, QD), "generation": (PG,), "voltage": (VM,), "frequency": (FREQ,)}


@dataclass(frozen=True, kw_only=True)
class Profile(Layout):
    version: Literal[1]
    """The version of the profile's format."""
    quantities: dict[Quantity, Register]
    """A register with a `unit` for any of `active_power`, `reactive_power`, `voltage` and `frequency`."""
    sunspec_model: Annotated[int, Range(min=1, max=65534)] | None = None
    """Addresses then count from this model's ID register, wherever the device keeps it."""
    line_voltage: Register | None = None
    """The register of the voltage between lines, if `voltage` is that to neutral."""
    renewal_s: Period | None = None
    """The default for the profile's sources."""
    connect_pause_s: Pause = 0.0
    """The default for the profile's sources."""
    request_pause_s: Pause = 0.0
    """The default for the profile's sources."""
    input_range_v: tuple[Positive, Positive] | None = None
    """The lowest and highest voltage between lines at the terminals. `check` warns if `base_kv` and
    `pt_ratio` lead outside it."""
    if_absent: dict[Quantity, str] = field(default_factory=dict)
    """By quantity, the advice that `check` prints if it is always missing or zero."""

    def __post_init__(self) -> None:
        if self.line_voltage and self.line_voltage.unit not in ("V_LL", "kV_LL"):
            raise SettingError("line_voltage.unit", "give V_LL or kV_LL")
        if self.line_voltage and "voltage" not in self.quantities:
            raise SettingError("line_voltage", "give a meter's only voltage as quantities.voltage")
        if self.input_range_v and self.input_range_v[0] >= self.input_range_v[1]:
            raise SettingError("input_range_v", "give the lowest voltage first, then the highest")
        for quantity, register in self.quantities.items():
            if register.unit not in UNITS[quantity]:
                raise SettingError(f"quantities.{quantity}.unit", f"give one of {', '.join(UNITS[quantity])}")


def load_profile(profile: ProfileName | Path) -> Profile:
    if not isinstance(profile, Path):
        return load_settings(PROFILES / f"{profile}.yaml", Profile)
    if not profile.suffix and not profile.exists():
        advice = suggestion(profile.name, get_args(ProfileName))
        raise SettingError("profile", f"no profile or file is called {quoted(profile.name)}{advice}")
    return load_settings(profile, Profile)


def signals_of(role: str) -> tuple[str, ...]:
    """For one entry of `measures`."""
    if branch := re.fullmatch(r"branch_([1-9][0-9]{0,8})", role):
        return branch_p(int(branch[1])), branch_q(int(branch[1]))
    if role not in _ROLES:
        raise SettingError("measures", f"expected {', '.join(_ROLES)} or branch_<row>, found {quoted(role)}")
    return _ROLES[role]
