"""What goes into a power flow and what comes out. Arrays are by bus or by branch, in the case's order."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gridshed_agent.core.signals import Flags, Floats

Phasors = NDArray[np.complex128]


@dataclass(frozen=True)
class Dispatch:
    """The operating point at nominal load."""

    pg_mw: Floats  # by generator; 0 for one out of service
    vset_pu: Floats  # by generator
    vm_pu: Floats  # by bus, a start for the power flow
    va_rad: Floats
    cost_per_hour: float | None  # None for the file's own dispatch
    fixed_mvar: Floats | None = None  # by generator; NaN, or None for all, where a unit holds its voltage


@dataclass(frozen=True)
class State:
    """A solved power flow. A bus in an island without generation reads 0 throughout."""

    vm_pu: Floats
    va_rad: Floats
    freq_hz: Floats  # by bus, because each island has its own
    pd_mw: Floats  # the load served
    qd_mvar: Floats
    pg_mw: Floats  # the units of a bus together
    qg_mvar: Floats
    from_mva: Phasors  # by branch: P + jQ leaving the from bus; 0 out of service
    to_mva: Phasors  # leaving the to bus
    energised: Flags
    q_limit: NDArray[np.int8]  # by bus: +1 held at Qmax, -1 at Qmin, 0 otherwise
    lost_load_mw: float  # in de-energised islands
    # By bus, what the case's fixed injections draw where they are energised. Empty if it has none.
    fixed_mva: Phasors = field(default_factory=lambda: np.zeros(0, np.complex128))
    # By branch end: its bus if its rating is a current, or else -1. Empty if no rating is.
    current_at: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))


class CollapseError(Exception):
    """A power flow has no solution. The message is the cause, with no figures, so causes can be counted."""


class ImbalanceError(CollapseError):
    """The power flow converges, but only with the units of an island beyond their P limits."""

    def __init__(self, message: str, deficit_mw: float = 0.0) -> None:
        super().__init__(message)
        self.deficit_mw = deficit_mw  # losses included, and below 0 for a surplus; over all islands together
