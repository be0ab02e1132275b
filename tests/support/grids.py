"""Dispatched grids with the reference prices and limits, for tests of the power flow and the solver."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from gridshed_trainer.grid.case import Case, Contingency
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.powerflow import PowerFlow
from gridshed_trainer.grid.readers import load_case
from gridshed_trainer.grid.state import Dispatch, State
from gridshed_trainer.ols.dispatch import optimal_dispatch
from gridshed_trainer.ols.problem import Limits, Prices
from gridshed_trainer.ols.solver import Solver
from tests.support.oddities import ODDITIES

# These have no dispatch within the default voltage margin.
_TIGHT = {"case57_ieee", "case300_ieee"}


@dataclass(frozen=True)
class Event:
    flow: PowerFlow
    pre: State
    post: State

    @property
    def network(self):
        return self.flow.network

    @property
    def limits(self):
        return Limits(self.network.case.branches.rate_mva, 0.9, 1.1)

    @property
    def prices(self):
        return Prices(*(np.full(len(self.pre.vm_pu), value) for value in (0.05, 30.0, 0.5, 35.0, 100.0)))

    def solver(self, formulation="deployable", limits=None, **margins):
        return Solver(self.network, self.prices, limits or self.limits, formulation, **margins)


@dataclass(frozen=True)
class Grid:
    case: Case
    dispatch: Dispatch

    def event(self, *branches, generators=(), seed=None):
        """At nominal load, or with a seed at loads ±5%."""
        buses = self.case.buses
        scale = 1.0 if seed is None else np.random.default_rng(seed).uniform(0.95, 1.05, len(buses))
        loads = buses.pd_mw * scale, buses.qd_mvar * scale
        pre = PowerFlow(Network(self.case, self.dispatch)).solve(*loads)
        flow = PowerFlow(Network(self.case, self.dispatch, Contingency(branches, generators)))
        return Event(flow, pre, flow.solve(*loads, start=pre))


def case_named(name):
    return load_case(str(ODDITIES) if name == "oddities" else f"pglib:{name}")


@cache
def grid(name):
    case = case_named(name)
    return Grid(case, optimal_dispatch(case, voltage_margin_pu=0.0 if name in _TIGHT else 0.01))


def edited(case, table, **cells):
    """A copy with some cells changed: `edited(case, "generators", pmin_mw={0: 5.0})`."""
    columns = {name: getattr(getattr(case, table), name).copy() for name in cells}
    for name, values in cells.items():
        columns[name][list(values)] = list(values.values())
    return replace(case, **{table: replace(getattr(case, table), **columns)})
