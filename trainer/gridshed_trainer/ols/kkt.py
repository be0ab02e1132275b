"""One Newton step on the KKT conditions, for the active-set and the interior-point method alike.

A method says how each inequality's multiplier follows its constraint: Δz = shift + weight·Δc. With that,
the multipliers and r, s and q are eliminated, which leaves θ, V, α and β at each bus: a symmetric matrix
with the sparsity of the grid, whatever is active.
"""

from typing import NamedTuple

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid._elimination import Elimination, Places, elimination_of
from gridshed_trainer.grid.compiled import kernel
from gridshed_trainer.grid.network import Admittances
from gridshed_trainer.ols._block_ldl import factor_symmetric, solve_symmetric
from gridshed_trainer.ols.lagrangian import ALPHA, BETA, Residuals, network_blocks
from gridshed_trainer.ols.program import QG, RESERVE, SHED, VA, VM, Point, Program

# Weights of a constraint that is to hold exactly. A step misses it by Δz / weight, which vanishes as the
# multiplier settles. Being finite, they keep the matrix regular when parallel lines bind together. A flow's
# is lower because it lands off the diagonal, where it costs digits.
BOUND_WEIGHT, FLOW_WEIGHT = 1e11, 1e7
_LEAST_CURVATURE = 1e-9


class Terms(NamedTuple):
    """One number for each inequality."""

    bound: Floats  # [row, bus]; a variable's two bounds together, signed like bound_price
    flow: Floats  # by branch end


class Work(NamedTuple):
    """The arrays of a KktSystem, for kernels that assemble and expand a step themselves."""

    blocks: Floats  # one for each bus, then for each branch
    slots: Places  # by branch end: the place of its (near, far) block in the plan
    values: Floats  # the blocks in the places of the plan, and then the factors
    rotation: Floats  # [bus, 4, 4]: what makes its pivot block diagonal
    yielding: Floats  # [row, bus]: how far an eliminated variable moves for a unit of price
    inverse_pivots: Floats  # [bus, 4]
    plan: Elimination


class KktSystem:
    def __init__(self, y: Admittances, rows: int = 5) -> None:
        """`rows` is that of the programs' x."""
        plan, buses = elimination_of(y), len(y.shunt)
        self.factorisations = 0
        self.work = Work(
            np.empty((buses + len(y.near) // 2, 4, 4)),
            plan.slots[buses:, 0, 0] // 4,
            np.empty((buses + len(plan.later), 4, 4)),
            np.empty((buses, 4, 4)),
            np.zeros((rows, buses)),
            np.zeros((buses, 4)),
            plan,
        )

    def factor(self, program: Program, point: Point, at: Residuals, weight: Terms, damping: float) -> None:
        """`damping` is added to the curvature of every variable but θ, which follows from the others."""
        assemble(program, point, at, weight, damping, self.work)
        self.factor_assembled()

    def factor_assembled(self) -> None:
        work = self.work
        self.factorisations += 1
        factor_symmetric(work.plan, work.values, work.rotation, work.inverse_pivots)

    def is_convex(self) -> bool:
        """Whether the last matrix curves upward along the constraints: half of its pivots are positive."""
        inverses = self.work.inverse_pivots
        return bool(2 * np.count_nonzero(inverses > 0) == inverses.size)

    def solve(self, side: Floats) -> Floats:
        work, solved = self.work, side.copy()
        solve_symmetric(work.plan, work.values, work.rotation, work.inverse_pivots, solved)
        return solved

    def step(self, program: Program, at: Residuals, shift: Terms) -> tuple[Floats, Floats, Floats]:
        """Δx, Δprice and Δexcess with the last factors."""
        return expand(program, at, shift, self.work, self.solve(right_side(program, at, shift, self.work)))


@kernel
def assemble(
    program: Program, point: Point, at: Residuals, weight: Terms, damping: float, work: Work
) -> None:
    blocks, slots, values, yielding = work.blocks, work.slots, work.values, work.yielding
    network_blocks(program, point, at, weight.flow, blocks)
    live, curvature, stiffness, ratios = program.live, program.curvature, weight.bound, program.mvar_per_mw
    buses, branches = len(live), len(slots) // 2
    for row in range(RESERVE, len(yielding)):
        for bus in range(buses):
            yielding[row, bus] = live[bus] / max(
                curvature[row, bus] + stiffness[row, bus] + damping, _LEAST_CURVATURE
            )
    for bus in range(buses):
        ratio, shed = ratios[bus], yielding[SHED, bus]
        active = yielding[RESERVE, bus] + shed
        for row in range(QG + 1, len(yielding)):
            active += yielding[row, bus]
        blocks[bus, VA, VA] += stiffness[VA, bus]
        blocks[bus, VM, VM] += stiffness[VM, bus] + damping
        blocks[bus, ALPHA, ALPHA] = -active if live[bus] else -1.0
        blocks[bus, BETA, BETA] = -yielding[QG, bus] - ratio**2 * shed if live[bus] else -1.0
        blocks[bus, ALPHA, BETA] = blocks[bus, BETA, ALPHA] = -ratio * shed

    source, target = blocks.ravel(), values.ravel()
    for k in range(16 * buses):
        target[k] = source[k]
    values[buses:].fill(0.0)
    for branch in range(branches):
        forward, backward, block = slots[branch], slots[branches + branch], np.uint64(buses + branch)
        for i in range(4):
            for k in range(4):
                if forward <= backward:
                    values[forward, i, k] += blocks[block, i, k]
                if backward <= forward:
                    values[backward, k, i] += blocks[block, i, k]


@kernel
def right_side(program: Program, at: Residuals, shift: Terms, work: Work) -> Floats:
    yielding, stationarity, balance, gradient = work.yielding, at.stationarity, at.balance, at.excess_gradient
    near, far, ratios, (bound, flow) = program.y.near, program.y.far, program.mvar_per_mw, shift
    side = np.empty((len(ratios), 4))
    for bus in range(len(ratios)):
        for row in (VA, VM):
            side[bus, row] = -stationarity[row, bus] - bound[row, bus]
        p, q = -balance[0, bus], -balance[1, bus]
        for row in range(RESERVE, len(yielding)):
            move = yielding[row, bus] * (stationarity[row, bus] + bound[row, bus])
            if row == QG:
                q -= move
            else:
                p, q = p - move, q - move * ratios[bus] if row == SHED else q
        side[bus, ALPHA], side[bus, BETA] = p, q
    for end in range(len(flow)):
        if flow[end] != 0:
            for k in range(2):
                side[near[end], k] -= flow[end] * gradient[end, k]
                side[far[end], k] -= flow[end] * gradient[end, 2 + k]
    return side.ravel()


@kernel
def expand(
    program: Program, at: Residuals, shift: Terms, work: Work, solved: Floats
) -> tuple[Floats, Floats, Floats]:
    yielding, stationarity, gradient, bound = work.yielding, at.stationarity, at.excess_gradient, shift.bound
    near_bus, far_bus, ratios, by_bus = (
        program.y.near,
        program.y.far,
        program.mvar_per_mw,
        solved.reshape(-1, 4),
    )
    x, price = np.empty(yielding.shape), np.empty(at.balance.shape)
    for bus in range(len(ratios)):
        x[VA, bus], x[VM, bus] = by_bus[bus, VA], by_bus[bus, VM]
        price[0, bus], price[1, bus] = by_bus[bus, ALPHA], by_bus[bus, BETA]
    for row in range(RESERVE, len(yielding)):
        for bus in range(len(ratios)):
            earned = price[1 if row == QG else 0, bus] + (ratios[bus] * price[1, bus] if row == SHED else 0.0)
            x[row, bus] = yielding[row, bus] * (earned - stationarity[row, bus] - bound[row, bus])
    excess = np.empty(len(near_bus))
    for end in range(len(excess)):
        near, far = np.uint64(near_bus[end]), np.uint64(far_bus[end])
        by_angle = gradient[end, 0] * by_bus[near, VA] + gradient[end, 2] * by_bus[far, VA]
        excess[end] = by_angle + gradient[end, 1] * by_bus[near, VM] + gradient[end, 3] * by_bus[far, VM]
    return x, price, excess
