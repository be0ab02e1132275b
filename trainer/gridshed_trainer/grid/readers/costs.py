"""Generator costs from their table."""

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_agent.errors import InputError
from gridshed_trainer.grid.case import PiecewiseCost, PolynomialCost
from gridshed_trainer.grid.readers.tables import COLUMNS, Table

_PIECEWISE, _POLYNOMIAL = 1, 2
# Rounded points on a straight stretch may bend it the wrong way, by this share of the steepest slope.
_CONVEXITY_TOLERANCE = 1e-3


def read_costs(table: Table, in_service: Flags) -> tuple[PolynomialCost | PiecewiseCost, ...]:
    units = len(in_service)
    if len(table) not in (units, 2 * units):
        cause = f"the cost table has {len(table)} rows for {units} generators; it needs one for each"
        raise InputError(cause, table.file, table.lines[0] if table.lines else None)
    costs: list[PolynomialCost | PiecewiseCost] = []
    for row in range(units):
        try:
            with np.errstate(over="raise"):
                costs.append(_cost(table.values[row]))
        except (ValueError, FloatingPointError) as error:
            if in_service[row]:
                table.refuse(row, str(error))
            costs.append(PolynomialCost((0.0,)))
    return tuple(costs)


def _cost(row: Floats) -> PolynomialCost | PiecewiseCost:
    (model, _, _, count), numbers = np.split(row, [len(COLUMNS["cost"])])
    if model not in (_PIECEWISE, _POLYNOMIAL):
        raise ValueError(f"model is {model:g}; it must be 1 (piecewise linear) or 2 (polynomial)")
    if count < 0 or not count.is_integer():
        raise ValueError(f"n is {count:g}; it must be a whole number")
    needed = int(count) * (2 if model == _PIECEWISE else 1)
    if needed > len(numbers):
        raise ValueError(
            f"n is {count:g}, which needs {needed} values after it, but there are {len(numbers)}"
        )
    numbers = numbers[:needed]
    if not np.isfinite(numbers).all():
        raise ValueError("holds a value that is not a finite number")
    if model == _POLYNOMIAL:
        return PolynomialCost(tuple(numbers.tolist()) or (0.0,))
    return _piecewise(numbers[0::2], numbers[1::2])


def _piecewise(output_mw: Floats, cost: Floats) -> PiecewiseCost:
    if len(output_mw) < 2 or (np.diff(output_mw) <= 0).any():
        raise ValueError("a piecewise-linear cost needs two or more points that rise in MW")
    slopes = np.diff(cost) / np.diff(output_mw)
    falling = np.diff(slopes) < -_CONVEXITY_TOLERANCE * np.abs(slopes).max()
    if falling.any():
        raise ValueError(f"the cost is not convex: its slope falls at {output_mw[1:-1][falling][0]:g} MW")
    return PiecewiseCost(tuple(zip(output_mw.tolist(), cost.tolist(), strict=True)))
