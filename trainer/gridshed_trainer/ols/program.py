"""One AC-OLS as a nonlinear program, in per unit. Every solver takes this form and returns a Point.

minimise    Σ ½·curvature·x² + slope·x
subject to  P(θ, V) = Re(injection) + r + s                     (price[0])
            Q(θ, V) = Im(injection) + q + mvar_per_mw·s         (price[1])
            (|S|² − rate²) / (2·rate) ≤ 0 at each branch end    (flow_price)
            lower ≤ x ≤ upper                                   (bound_price)

Where a rating is a current, the rate² in the numerator is (rate·V)², with the voltage of that end.
Any rows of x after q are further active outputs of a bus, like r. The dispatch keeps its units there.
"""

from typing import NamedTuple

import numpy as np

from gridshed_agent.core.rule import reserve_bounds, shed_bound
from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid.network import Admittances, Network
from gridshed_trainer.grid.state import Phasors, State
from gridshed_trainer.ols.offers import offers
from gridshed_trainer.ols.problem import Formulation, Limits, Prices

VA, VM, RESERVE, SHED, QG = range(5)  # the rows of x

PRICE_UNIT = 100.0  # $/MWh. It brings the multipliers to the order of 1.

# A limit that would cost more than this to keep, in PRICE_UNIT for each per unit, cannot be kept. Letting
# limits give way at that price makes every program solvable, and its solution names the limit at fault.
FLOW_PENALTY, VOLTAGE_PENALTY, RESERVE_PENALTY = 1e3, 1e5, 1e5


class Program(NamedTuple):
    y: Admittances
    live: Flags  # by bus. The others have no balance, and all their variables are fixed.
    injection: Phasors
    mvar_per_mw: Floats
    curvature: Floats  # [row, bus], like the next three
    slope: Floats
    lower: Floats
    upper: Floats
    rate: Floats  # by branch end; 0 means no limit
    current: Flags = np.zeros(0, np.bool_)  # by branch end: its rate is a current. Empty if none is.


class Point(NamedTuple):
    x: Floats  # [row, bus]
    price: Floats  # [2, bus]
    bound_price: Floats  # [row, bus]; positive at an upper bound, negative at a lower one
    flow_price: Floats  # by branch end

    def copy(self) -> "Point":
        return Point(self.x.copy(), self.price.copy(), self.bound_price.copy(), self.flow_price.copy())


class Formulator:
    """Writes the samples of one contingency as programs. Holding voltages is added by `regulation`."""

    def __init__(
        self,
        network: Network,
        prices: Prices,
        limits: Limits,
        formulation: Formulation,
        margin: float | Floats,
        voltage_margin_pu: float,
    ) -> None:
        self._network, self._paper = network, formulation == "paper"
        self._reserve, self._shed = offers(network, prices)
        base, buses = network.case.base_mva, len(network.island)
        self._rate = np.tile(limits.rate_mva * (1 - margin) * network.in_service, 2) / base
        self._curvature, self._slope = np.zeros((5, buses)), np.zeros((5, buses))
        self._curvature[RESERVE] = 2 * self._reserve.a1 * base / PRICE_UNIT
        self._curvature[SHED] = 2 * self._shed.a2 * base / PRICE_UNIT
        self._slope[SHED] = self._shed.b2 / PRICE_UNIT

        self._lower, self._upper = np.zeros((5, buses)), np.zeros((5, buses))
        self._lower[VA], self._upper[VA] = -np.inf, np.inf
        self._lower[VM], self._upper[VM] = (
            limits.vmin_pu + voltage_margin_pu,
            limits.vmax_pu - voltage_margin_pu,
        )
        self._lower[QG], self._upper[QG] = network.qmin_mvar / base, network.qmax_mvar / base
        if not self._paper:
            # No agent can move a setpoint, so the margin must not exclude one that the limits allow.
            held, vset = network.regulated, np.clip(network.vset_pu, limits.vmin_pu, limits.vmax_pu)
            self._lower[VM, held] = np.minimum(self._lower[VM], vset)[held]
            self._upper[VM, held] = np.maximum(self._upper[VM], vset)[held]

    def program(self, pre: State, post: State, live: Flags) -> Program:
        network, base = self._network, self._network.case.base_mva
        pg_mw = network.starting_output(pre, post)
        lower, upper = self._lower.copy(), self._upper.copy()
        down, up = reserve_bounds(self._reserve, pg_mw)
        lower[RESERVE], upper[RESERVE] = down / base, up / base
        upper[SHED] = shed_bound(self._shed, post.pd_mw) / base
        mvar_per_mw = post.qd_mvar / np.where(post.pd_mw > 0, post.pd_mw, np.inf)
        if self._paper:
            reactive_load = mvar_per_mw * upper[SHED]
            lower[QG] += np.minimum(reactive_load, 0.0)
            upper[QG] += np.maximum(reactive_load, 0.0)
            mvar_per_mw = np.zeros_like(mvar_per_mw)
        lower[VA, network.references] = upper[VA, network.references] = post.va_rad[network.references]
        rate = self._rate
        if not live.all():
            lower[:, ~live] = upper[:, ~live] = self.start(post).x[:, ~live]
            rate = rate * live[network.admittances.near]
        injection = np.asarray((pg_mw - post.pd_mw - 1j * post.qd_mvar) / base, np.complex128)
        return Program(
            network.admittances,
            live,
            injection,
            mvar_per_mw,
            self._curvature,
            self._slope,
            lower,
            upper,
            rate,
            network.current_at >= 0,
        )

    def start(self, post: State) -> Point:
        """The state after the event, with no action and no prices."""
        x = np.zeros_like(self._lower)
        x[VA], x[VM] = post.va_rad, np.where(post.energised, post.vm_pu, 1.0)
        x[QG] = post.qg_mvar / self._network.case.base_mva
        return Point(x, np.zeros_like(x[:2]), np.zeros_like(x), np.zeros_like(self._rate))
