"""The terms of an AC-OLS problem, and its solution. Arrays are by bus, in the case's order."""

from dataclasses import dataclass, field
from typing import Literal

from gridshed_agent.core.signals import Floats

Formulation = Literal["deployable", "paper"]
Status = Literal["optimal", "secure", "infeasible"]
Method = Literal["none", "newton", "ipopt"]


@dataclass(frozen=True)
class Limits:
    """What must hold after the event."""

    rate_mva: Floats  # by branch, at both ends; 0 means unrated
    vmin_pu: float
    vmax_pu: float


@dataclass(frozen=True)
class Prices:
    """What each bus offers. Marginal costs are in $/MWh."""

    reserve_share: Floats  # of Pmax, upward; above 0
    reserve_price: Floats  # at that share; above 0
    shed_share: Floats  # of the present load; 0 where all of it is critical
    shed_price: Floats  # of the first MW
    shed_price_full: Floats  # at half the nominal load; above shed_price
    # A model's rule has the same coefficients at every operating point, so they come from these two.
    # None stands for the load and the capacity of the network at hand.
    nominal_mw: Floats | None = field(default=None, compare=False)
    installed_mw: Floats | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Solution:
    """`secure` has no action and zero prices. `infeasible` has NaN throughout and a cause."""

    status: Status
    cost_per_hour: float
    reserve_mw: Floats
    shed_mw: Floats
    alpha: Floats  # $/MWh
    alpha_shed: Floats
    vm_pu: Floats  # at the optimum
    flow_mva: Floats  # by branch at the optimum, the larger end
    cause: str = ""  # with no figures, so causes can be counted
    method: Method = "none"  # `newton` is the whole fast path, `none` means that nothing was solved
    rating_price: float = 0.0  # what one more MVA would save on the dearest branch, in $/MWh
