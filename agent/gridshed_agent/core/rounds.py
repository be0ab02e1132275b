"""The settings of the correction, and the record of one of its rounds."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, get_args

from gridshed_agent.core.latch import Setpoint
from gridshed_agent.core.reports import MAX_PRICE

Mode = Literal["off", "own", "peers"]
MODES: tuple[Mode, ...] = get_args(Mode)


@dataclass(frozen=True)
class CorrectionPlan:
    mode: Mode = "own"
    """Who acts on a violated limit."""
    without_event: bool = False
    """Whether to also correct an overload that creeps up with no event."""
    round_s: float = 5.0
    """The time from a violation to the first round, and between rounds."""
    unit_lag_s: float = 5.0
    """The time constant with which units follow a setpoint. 0 turns the extrapolation off."""
    patience_s: float = 12.0
    """The longest wait for a first setpoint that shows no effect yet."""
    target: float = 0.98
    """The loading at which a round aims. A voltage gets half of that margin, in pu."""
    max_price: float = 2000.0
    """The highest price of one limit, in $/MWh."""
    peer_share: float = 0.25
    """The most that one peer's prices may call for, as a share of all that the grid can shed."""

    def __post_init__(self) -> None:
        if self.mode not in MODES:
            raise ValueError(f"mode must be one of {', '.join(MODES)}, not {self.mode!r}")
        ranges = {
            "round_s": (1, 600),
            "unit_lag_s": (0, 600),
            "patience_s": (0, 600),
            "target": (0.5, 0.99),
            "max_price": (1, MAX_PRICE),
            "peer_share": (0, 1),
        }
        for name, (lowest, highest) in ranges.items():
            if not lowest <= (value := getattr(self, name)) <= highest:
                raise ValueError(f"{name} must be from {lowest:g} to {highest:g}, not {value:g}")


class Why(StrEnum):
    """Why a round acted, or did not."""

    VIOLATED = "violated"  # a limit of this bus would stay violated, so its price rose
    PEER = "peer"  # a peer raised a price
    STAGE_UNDONE = "stage_undone"  # a violation followed a stage of restoration
    WAITING = "waiting"  # actions are still on their way
    NO_EVENT = "no_event"  # the violation crept up
    UNSOUND = "unsound"  # the readings are missing, stale or contradict each other
    EXHAUSTED = "exhausted"  # no price within the bounds buys more relief
    NO_EFFECT = "no_effect"  # earlier rounds did not help
    SECURE = "secure"  # the limits of this bus hold again


@dataclass(frozen=True)
class PricedLimit:
    limit: str  # `branch_<row>` or `voltage_<bus>`
    bus: int  # that measured it
    reading: float  # the loading, with 1 at the rating, or the voltage in pu
    excess_mw: float  # the relief that was still needed
    sensitivity: float  # MW of relief for each MW from this bus
    price_before: float  # μ, in $/MWh
    price: float


@dataclass(frozen=True)
class Round:
    at_s: float
    why: Why
    limits: tuple[PricedLimit, ...]
    held: Setpoint  # in force before, with its α
    setpoint: Setpoint  # in force after

    @property
    def acted(self) -> bool:
        return self.setpoint != self.held
