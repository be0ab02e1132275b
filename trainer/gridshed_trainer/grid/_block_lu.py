"""LU of a matrix with a 2×2 block for each bus and each branch end, in a form that kernels can call.

A bus's own block is its pivot. In a Jacobian that block holds the sum of the bus's admittances, so no
other pivot need be searched for, and the order is known beforehand.
"""

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid._block_product import product_subtracter
from gridshed_trainer.grid._elimination import Elimination, elimination_of
from gridshed_trainer.grid.compiled import kernel
from gridshed_trainer.grid.network import Admittances

_LEAST_PIVOT = 1e-11  # per unit
_NUDGE = 1e-6

_subtract_product = product_subtracter(2)


class BlockLu:
    """`fill_jacobian` writes the matrix into `values` by `plan.slots`, and the factors replace it there."""

    def __init__(self, y: Admittances) -> None:
        self.plan = plan = elimination_of(y)
        self.values = np.empty(4 * (len(plan.order) + 2 * len(plan.later)))

    def factor(self, values: Floats, *, keep_pivots: bool = False) -> bool:
        self.values = values
        return factor_blocks(self.plan, values)

    def solve(self, rows: Floats, *, transposed: bool = False) -> Floats:
        rows = np.ascontiguousarray(rows, np.float64)
        for row in rows.reshape(-1, 2 * len(self.plan.order)):
            (solve_transposed if transposed else solve_blocks)(self.plan, self.values, row)
        return rows


@kernel
def factor_blocks(plan: Elimination, values: Floats) -> bool:
    """Leaves the inverse of each pivot, L's blocks divided by it, and U's blocks.

    False if a pivot is singular. That pivot is nudged, so the factors still serve for a Newton step.
    """
    order, first, later, targets, _ = plan
    blocks, buses, links = values.reshape(-1, 4), len(order), len(later)
    regular, pair = True, 0
    for place in range(buses):
        bus = order[place]
        a, b, c, d = blocks[bus, 0], blocks[bus, 1], blocks[bus, 2], blocks[bus, 3]
        if not abs(a * d - b * c) > _LEAST_PIVOT * (abs(a) + abs(b) + abs(c) + abs(d)):
            regular, a, d = False, a + _NUDGE, d + _NUDGE
        scale = 1 / (a * d - b * c)
        a, b, c, d = d * scale, -b * scale, -c * scale, a * scale
        blocks[bus, 0], blocks[bus, 1], blocks[bus, 2], blocks[bus, 3] = a, b, c, d
        for link in range(first[place], first[place + 1]):
            lower = np.uint64(buses + link)
            for k in (0, 2):
                left, right = blocks[lower, k], blocks[lower, k + 1]
                blocks[lower, k], blocks[lower, k + 1] = left * a + right * c, left * b + right * d
            _subtract_product(values, later[link], values, lower, values, buses + links + link)
            for other in range(buses + first[place], buses + link):
                target = targets[np.uint64(pair)]
                _subtract_product(values, target, values, lower, values, other + links)
                _subtract_product(values, target + links, values, other, values, buses + links + link)
                pair += 1
    return regular


@kernel
def solve_blocks(plan: Elimination, values: Floats, side: Floats) -> None:
    """In place. `side` has two entries for each bus."""
    order, first, later, _, _ = plan
    blocks, x, buses = values.reshape(-1, 4), side.reshape(-1, 2), len(order)
    lower, upper = blocks[buses:], blocks[buses + len(later) :]
    for place in range(buses):
        p, q = x[order[place], 0], x[order[place], 1]
        for link in range(first[place], first[place + 1]):
            bus = later[link]
            x[bus, 0] -= lower[link, 0] * p + lower[link, 1] * q
            x[bus, 1] -= lower[link, 2] * p + lower[link, 3] * q
    for place in range(buses - 1, -1, -1):
        bus = order[place]
        p, q = x[bus, 0], x[bus, 1]
        for link in range(first[place], first[place + 1]):
            angle, size = x[later[link], 0], x[later[link], 1]
            p -= upper[link, 0] * angle + upper[link, 1] * size
            q -= upper[link, 2] * angle + upper[link, 3] * size
        x[bus, 0], x[bus, 1] = (
            blocks[bus, 0] * p + blocks[bus, 1] * q,
            blocks[bus, 2] * p + blocks[bus, 3] * q,
        )


@kernel
def solve_transposed(plan: Elimination, values: Floats, side: Floats) -> None:
    order, first, later, _, _ = plan
    blocks, x, buses = values.reshape(-1, 4), side.reshape(-1, 2), len(order)
    lower, upper = blocks[buses:], blocks[buses + len(later) :]
    for place in range(buses):
        bus = order[place]
        angle, size = x[bus, 0], x[bus, 1]
        if angle == 0 and size == 0:  # the gradient of a limit is 0 at nearly every bus
            continue
        p, q = blocks[bus, 0] * angle + blocks[bus, 2] * size, blocks[bus, 1] * angle + blocks[bus, 3] * size
        x[bus, 0], x[bus, 1] = p, q
        for link in range(first[place], first[place + 1]):
            x[later[link], 0] -= upper[link, 0] * p + upper[link, 2] * q
            x[later[link], 1] -= upper[link, 1] * p + upper[link, 3] * q
    for place in range(buses - 1, -1, -1):
        bus = order[place]
        p, q = x[bus, 0], x[bus, 1]
        for link in range(first[place], first[place + 1]):
            by_p, by_q = x[later[link], 0], x[later[link], 1]
            p -= lower[link, 0] * by_p + lower[link, 2] * by_q
            q -= lower[link, 1] * by_p + lower[link, 3] * by_q
        x[bus, 0], x[bus, 1] = p, q
