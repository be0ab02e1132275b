"""Each bus's prices: the study's `costs`, overridden by its tables of costs and reserves."""

from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_agent.files.settings import Range
from gridshed_agent.files.tables import Table, read_table
from gridshed_trainer.grid.case import Case, Indices
from gridshed_trainer.ols.problem import Prices
from gridshed_trainer.study.bus_column import BUS_ALIASES, REMARKS, bus_positions, refuse_duplicates
from gridshed_trainer.study.settings import CostSettings

_COST_COLUMNS = ("shed_price", "shed_price_full", "priority", "critical_share", "shed_share")
_RESERVE_COLUMNS = ("reserve_share", "reserve_mw", "reserve_price")
_PRICE = Range(above=0, max=1_000_000)
_WEIGHT = Range(min=0.001, max=1000)
_PRIORITIES = {"low": 0.5, "normal": 1.0, "medium": 1.0, "high": 2.0, "": 1.0}
# Stands for no reserve: the cost's curvature is the price over the reserve, which cannot be 0.
_LEAST_RESERVE_SHARE = 1e-7


def bus_prices(costs: CostSettings, case: Case) -> tuple[Prices, list[str]]:
    """With what the user should know about how the tables were read."""
    keys = (key.name for key in fields(Prices) if key.compare)
    prices = Prices(*(np.full(len(case.buses), getattr(costs, key)) for key in keys))
    tables, warnings = [], []
    if costs.table:
        table, at = _by_bus(costs.table, _COST_COLUMNS, case)
        prices = _with_costs(prices, table, at, costs)
        tables.append((table, at))
        if set(table.texts("priority")) & {"2", "3"} and "1" in table.texts("priority"):
            warnings.append(
                f"{table.path}: priority is a weight, not a rank: a bus with 2 sheds less than with 1"
            )
    if costs.reserves:
        table, at = _by_bus(costs.reserves, _RESERVE_COLUMNS, case)
        prices = _with_reserves(prices, table, at, costs, case)
        tables.append((table, at))
    both = (case.buses.pd_mw > 0) & (_capacity_mw(case) > 0)
    for table, at in reversed(tables):
        if (row := _first((both & (prices.shed_price < prices.reserve_price))[at])) is not None:
            shed, reserve = prices.shed_price[at[row]], prices.reserve_price[at[row]]
            cause = (
                f"shed_price ({shed:g}) must be at least reserve_price ({reserve:g}), so reserves go first"
            )
            raise table.error(cause, row)
    return prices, warnings


def for_every_point(prices: Prices, equipment: Case) -> Prices:
    """The same prices, with the coefficients of the rule held whatever the load and the commitment."""
    return replace(prices, nominal_mw=equipment.buses.pd_mw, installed_mw=_capacity_mw(equipment))


def _by_bus(path: Path, columns: tuple[str, ...], case: Case) -> tuple[Table, Indices]:
    table = read_table(path, (), ("bus", *columns, *REMARKS), BUS_ALIASES | {"name": "bus_name"})
    if not any(column in table for column in columns):
        raise table.error(f"the table sets nothing; add a column of {', '.join(columns)}")
    at = bus_positions(table, case)
    refuse_duplicates(table, at.tolist(), "bus")
    return table, at


def _with_costs(prices: Prices, table: Table, at: Indices, costs: CostSettings) -> Prices:
    first = np.array(table.numbers("shed_price", costs.shed_price, _PRICE))
    full = np.array(table.numbers("shed_price_full", costs.shed_price_full, _PRICE))
    if (row := _first(full <= first)) is not None:
        raise table.error(f"shed_price_full ({full[row]:g}) must be above shed_price ({first[row]:g})", row)
    critical = np.array(table.shares("critical_share", 0.0))
    share = np.minimum(table.shares("shed_share", costs.shed_share), 1 - critical)
    return replace(
        prices,
        shed_share=_set(prices.shed_share, at, share),
        shed_price=_set(prices.shed_price, at, first),
        shed_price_full=_set(prices.shed_price_full, at, first + (full - first) * _weights(table)),
    )


def _weights(table: Table) -> Sequence[float]:
    words = [text.lower() for text in table.texts("priority")]
    if not any(word[:1].isalpha() for word in words):
        return table.numbers("priority", 1.0, _WEIGHT)
    for row, word in enumerate(words):
        if word not in _PRIORITIES:
            raise table.error(
                "write low, normal or high in every row, or a weight in every row", row, "priority"
            )
    return [_PRIORITIES[word] for word in words]


def _with_reserves(prices: Prices, table: Table, at: Indices, costs: CostSettings, case: Case) -> Prices:
    if (row := _first(~np.isin(at, case.generators.bus))) is not None:
        raise table.error(f"bus {case.buses.number[at[row]]} has no generator", row, "bus")
    share = np.array(table.shares("reserve_share", np.nan))
    reserve_mw = np.array(table.numbers("reserve_mw", np.nan, Range(min=0)))
    if (row := _first(~np.isnan(share) & ~np.isnan(reserve_mw))) is not None:
        raise table.error("give reserve_share or reserve_mw, not both", row)
    capacity_mw = _capacity_mw(case)[at]
    if (row := _first(reserve_mw > capacity_mw)) is not None:
        cause = f"{reserve_mw[row]:g} MW is more than the {capacity_mw[row]:g} MW in service at this bus"
        raise table.error(cause, row, "reserve_mw")
    share = np.where(np.isnan(share), reserve_mw / np.where(capacity_mw > 0, capacity_mw, 1.0), share)
    share = np.where(np.isnan(share), costs.reserve_share, share)
    price = np.array(table.numbers("reserve_price", costs.reserve_price, _PRICE))
    # A unit with no reserve can still turn down, at the cost that the study's own share would give.
    none = share < _LEAST_RESERVE_SHARE
    price[none] *= _LEAST_RESERVE_SHARE / costs.reserve_share
    share[none] = _LEAST_RESERVE_SHARE
    return replace(
        prices,
        reserve_share=_set(prices.reserve_share, at, share),
        reserve_price=_set(prices.reserve_price, at, price),
    )


def _capacity_mw(case: Case) -> Floats:
    units = case.generators
    return np.bincount(units.bus, units.pmax_mw * units.in_service, len(case.buses)).astype(np.float64)


def _first(bad: Flags) -> int | None:
    return int(bad.argmax()) if bad.any() else None


def _set(values: Floats, at: Indices, new: Floats) -> Floats:
    changed = values.copy()
    changed[at] = new
    return changed
