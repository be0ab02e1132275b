"""Meter profiles: the registers of one kind of meter, and the signals that they become."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, get_args

from gridshed_agent.config.register import Layout, Register
from gridshed_agent.config.units import UNITS, Quantity
from gridshed_agent.core.signals import FREQ, PD, PG, QD, VM, branch_p, branch_q
from gridshed_agent.files.settings import Range, SettingError, load_settings
from gridshed_agent.files.spelling import quoted, suggestion

PROFILES = Path(__file__).parents[1] / "meters"

ProfileName = Literal[
    "eastron_sdm630",
    "janitza_umg96rm",
    "schneider_iem3000",
    "schneider_pm5100",
    "sunspec_203",
    "sunspec_213",
]

_ROLES = {"load": (PD, QD), "generation": (PG,), "voltage": (VM,), "frequency": (FREQ,)}


@dataclass(frozen=True, kw_only=True)
class Profile(Layout):
    version: Literal[1]
    quantities: dict[Quantity, Register]
    # Addresses then count from the ID register of this model, wherever the device keeps it.
    sunspec_model: Annotated[int, Range(min=1, max=65534)] | None = None

    def __post_init__(self) -> None:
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
