"""The AC optimal power flow as a Program, so that the project's own interior-point method solves it.

A unit's output is its Pmin plus one variable for each stretch of its cost. Each variable takes a row of x
at the unit's bus. The units of a bus have one reactive output, since it costs nothing.
"""

from typing import NamedTuple

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.case import Case, Indices, PiecewiseCost, PolynomialCost
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.state import Dispatch
from gridshed_trainer.ols.program import PRICE_UNIT, QG, RESERVE, SHED, VA, VM, Point, Program


class Stretches(NamedTuple):
    """Over each, a unit's cost in $/h is a·P² + b·P + c, with P in MW."""

    unit: Indices
    row: Indices  # of x
    low_mw: Floats
    high_mw: Floats
    a: Floats
    b: Floats
    c: Floats

    @property
    def rows(self) -> int:
        return int(self.row.max(initial=QG)) + 1


def cost_stretches(case: Case, on: Indices) -> Stretches | None:
    """None if a cost of the units in `on` is concave, or of a degree above 2."""
    units, found = case.generators, []
    assert units.cost is not None
    taken = np.zeros(len(case.buses), np.int64)
    for unit in on.tolist():
        if (pieces := _pieces(units.cost[unit])) is None:
            return None
        for piece in pieces:
            place = taken[units.bus[unit]]
            found.append((unit, RESERVE + place + (place > SHED - RESERVE), *piece))
            taken[units.bus[unit]] += 1
    unit, row, *columns = np.array(found).T
    return Stretches(unit.astype(np.int64), row.astype(np.int64), *columns)


def _pieces(cost: PolynomialCost | PiecewiseCost) -> list[tuple[float, ...]] | None:
    if isinstance(cost, PolynomialCost):
        *higher, a, b, c = 0.0, 0.0, 0.0, *cost.coefficients
        return None if any(higher) or a < 0 else [(-np.inf, np.inf, a, b, c)]
    mw, hourly = np.transpose(cost.points)
    slope, kinks = np.diff(hourly) / np.diff(mw), [-np.inf, *mw[1:-1], np.inf]
    return [(kinks[k], kinks[k + 1], 0.0, b, hourly[k] - b * mw[k]) for k, b in enumerate(slope)]


def dispatch_program(
    network: Network,
    stretches: Stretches,
    offers: Floats,
    line_share: float,
    band_pu: tuple[Floats, Floats],
    references: Indices,
) -> Program:
    """`offers` scale each unit's cost."""
    case, live = network.case, network.energised
    units, buses, base, unit = case.generators, case.buses, case.base_mva, stretches.unit
    curvature, slope, lower, upper = np.zeros((4, stretches.rows, len(buses)))
    places, (low_mw, high_mw) = (stretches.row, units.bus[unit]), _spans(network, stretches)
    upper[places] = (high_mw - low_mw) / base
    curvature[places] = offers[unit] * 2 * stretches.a * base / PRICE_UNIT
    slope[places] = offers[unit] * (2 * stretches.a * low_mw + stretches.b) / PRICE_UNIT
    upper[VA, live] = np.inf
    upper[VA, references] = 0.0
    lower[VA], (lower[VM], upper[VM]) = -upper[VA], band_pu
    for bound, mvar in ((lower, units.qmin_mvar), (upper, units.qmax_mvar)):
        bound[QG] = np.bincount(units.bus, np.where(network.running, mvar, 0.0), len(buses)) / base
    return Program(
        network.admittances,
        live,
        np.asarray((network.pmin_mw - buses.pd_mw - 1j * buses.qd_mvar) / base, np.complex128),
        np.zeros(len(buses)),
        curvature,
        slope,
        lower,
        upper,
        np.tile(line_share * case.branches.rate_mva * network.in_service, 2) / base,
        network.current_at >= 0,
    )


def dispatch_start(network: Network, program: Program) -> Point:
    """The file's voltages, and each output midway between its bounds.

    From flat angles, ACTIVSg10k with its phase shifters does not converge. A start from another
    point's optimum saves no steps, since other offers move other units onto their limits.
    """
    lower, upper = program.lower, program.upper
    x, finite = np.clip(0.0, lower, upper), np.isfinite(lower) & np.isfinite(upper)
    x[finite] = (lower[finite] + upper[finite]) / 2
    va, vm = np.radians(network.case.buses.va_deg), network.case.buses.vm_pu
    for reference in np.flatnonzero(program.live & finite[VA]):
        island = network.island == network.island[reference]
        x[VA, island] = va[island] - va[reference]
    x[VM] = np.clip(vm, lower[VM], upper[VM])
    return Point(x, np.zeros_like(x[:2]), np.zeros_like(x), np.zeros_like(program.rate))


def dispatch_at(network: Network, stretches: Stretches, offers: Floats, point: Point) -> Dispatch:
    case, (unit, row, _, _, a, b, c) = network.case, stretches
    units, (low_mw, high_mw) = case.generators, _spans(network, stretches)
    added_mw = np.clip(point.x[row, units.bus[unit]] * case.base_mva, 0.0, high_mw - low_mw)
    pg_mw = np.minimum(units.pmin_mw + np.bincount(unit, added_mw, len(units)), units.pmax_mw)
    pg_mw = np.where(network.running, pg_mw, 0.0)
    # A convex cost is the highest of its stretches.
    hourly = np.full(len(units), -np.inf)
    np.maximum.at(hourly, unit, (a * pg_mw[unit] + b) * pg_mw[unit] + c)
    cost = float(offers[network.running] @ hourly[network.running])
    vm_pu, va_rad = point.x[VM].copy(), point.x[VA].copy()
    return Dispatch(pg_mw, vm_pu[units.bus], vm_pu, va_rad, cost)


def _spans(network: Network, stretches: Stretches) -> tuple[Floats, Floats]:
    """The part of each stretch that lies within its unit's limits."""
    units, unit = network.case.generators, stretches.unit
    pmin_mw, pmax_mw = (np.where(network.running, mw, 0.0)[unit] for mw in (units.pmin_mw, units.pmax_mw))
    return np.clip(stretches.low_mw, pmin_mw, pmax_mw), np.clip(stretches.high_mw, pmin_mw, pmax_mw)
