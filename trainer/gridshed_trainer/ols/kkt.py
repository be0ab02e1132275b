"""One Newton step on the KKT conditions, for the active-set and the interior-point method alike.

A method says how each inequality's multiplier follows its constraint: Δz = shift + weight·Δc. With that,
the multipliers and r, s and q are eliminated, which leaves θ, V, α and β at each bus: a symmetric matrix
with the sparsity of the grid, whatever is active. QDLDL factorises it without pivoting.
"""

from typing import NamedTuple

import numpy as np
import qdldl
from scipy.sparse import csc_matrix

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.grid.compiled import kernel
from gridshed_trainer.grid.network import Admittances
from gridshed_trainer.grid.pattern import block_pattern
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
    slots: Indices  # where each entry of a block goes in `values`
    values: Floats  # of the matrix
    rotation: Floats  # [bus, pair, cosine or sine]
    yielding: Floats  # [row, bus]: how far an eliminated variable moves for a unit of price


class KktSystem:
    def __init__(self, y: Admittances) -> None:
        pattern, buses, branches = block_pattern(y, 4, upper=True), len(y.shunt), len(y.near) // 2
        forward, backward = pattern.slots[buses : buses + branches], pattern.slots[buses + branches :]
        identity = np.zeros(len(pattern.indices))
        identity[pattern.indptr[1:] - 1] = 1.0
        self._matrix = csc_matrix((identity, pattern.indices, pattern.indptr))
        self._ldl = qdldl.Solver(self._matrix, upper=True)
        self.work = Work(
            np.zeros((buses + branches, 4, 4)),
            np.concatenate([pattern.slots[:buses], np.maximum(forward, backward.swapaxes(1, 2))]),
            self._matrix.data,
            np.zeros((buses, 2, 2)),
            np.zeros((5, buses)),
        )

    def factor(self, program: Program, point: Point, at: Residuals, weight: Terms, damping: float) -> None:
        """`damping` is added to the curvature of every variable but θ, which follows from the others."""
        assemble(program, point, at, weight, damping, self.work)
        self.factor_assembled()

    def factor_assembled(self) -> None:
        self._ldl.update(self._matrix, upper=True)

    def is_convex(self) -> bool:
        """Whether the last matrix curves upward along the constraints: half of its pivots are positive."""
        pivots = self._ldl.factors()[1]
        return bool(2 * np.count_nonzero(pivots > 0) == len(pivots))

    def solve(self, side: Floats) -> Floats:
        solved: Floats = self._ldl.solve(side)
        return solved

    def step(self, program: Program, at: Residuals, shift: Terms) -> tuple[Floats, Floats, Floats]:
        """Δx, Δprice and Δexcess with the last factors."""
        return expand(program, at, shift, self.work, self.solve(right_side(program, at, shift, self.work)))


@kernel
def assemble(
    program: Program, point: Point, at: Residuals, weight: Terms, damping: float, work: Work
) -> None:
    blocks, slots, values, rotation, yielding = work
    network_blocks(program, point, at, weight.flow, blocks)
    buses = len(program.live)
    for bus in range(buses):
        for row in (RESERVE, SHED, QG):
            curvature = program.curvature[row, bus] + weight.bound[row, bus] + damping
            yielding[row, bus] = program.live[bus] / max(curvature, _LEAST_CURVATURE)
        ratio, shed = program.mvar_per_mw[bus], yielding[SHED, bus]
        blocks[bus, VA, VA] += weight.bound[VA, bus]
        blocks[bus, VM, VM] += weight.bound[VM, bus] + damping
        blocks[bus, ALPHA, ALPHA] = -yielding[RESERVE, bus] - shed if program.live[bus] else -1.0
        blocks[bus, BETA, BETA] = -yielding[QG, bus] - ratio**2 * shed if program.live[bus] else -1.0
        blocks[bus, ALPHA, BETA] = blocks[bus, BETA, ALPHA] = -ratio * shed
        for k in range(2):
            rotation[bus, k, 0], rotation[bus, k, 1] = _jacobi(
                blocks[bus, k, k], blocks[bus, k, k + 2], blocks[bus, k + 2, k + 2]
            )

    values.fill(0.0)
    for block in range(len(blocks)):
        near = block if block < buses else program.y.near[block - buses]
        far = block if block < buses else program.y.far[block - buses]
        for i in range(2):
            cos_i, sin_i = rotation[near, i, 0], rotation[near, i, 1]
            for k in range(2):
                cos_k, sin_k = rotation[far, k, 0], rotation[far, k, 1]
                a, c = _turn(blocks[block, i, k], blocks[block, i + 2, k], cos_i, sin_i)
                b, d = _turn(blocks[block, i, k + 2], blocks[block, i + 2, k + 2], cos_i, sin_i)
                blocks[block, i, k], blocks[block, i, k + 2] = _turn(a, b, cos_k, sin_k)
                blocks[block, i + 2, k], blocks[block, i + 2, k + 2] = _turn(c, d, cos_k, sin_k)
        for i in range(4):
            for k in range(i if block < buses else 0, 4):
                values[slots[block, i, k]] += blocks[block, i, k]


@kernel
def _jacobi(a: float, b: float, d: float) -> tuple[float, float]:
    """Cosine and sine of the least rotation that makes [[a, b], [b, d]] diagonal.

    The diagonal of a KKT matrix is often 0, while ∂P/∂θ and ∂Q/∂V beside it are large. Rotating (θ, α) and
    (V, β) at each bus moves them onto the diagonal, so any order of pivots is sound, and keeps the inertia.
    """
    if b == 0:
        return 1.0, 0.0
    ratio = (a - d) / (2 * b)
    tangent = np.copysign(1.0, ratio) / (abs(ratio) + np.sqrt(1 + ratio**2))
    cosine = 1 / np.sqrt(1 + tangent**2)
    return cosine, tangent * cosine


@kernel
def _turn(first: float, second: float, cosine: float, sine: float) -> tuple[float, float]:
    return cosine * first + sine * second, cosine * second - sine * first


@kernel
def right_side(program: Program, at: Residuals, shift: Terms, work: Work) -> Floats:
    rotation, yielding = work.rotation, work.yielding
    y, pull = program.y, np.empty(yielding.shape)
    for row in range(5):
        for bus in range(len(program.live)):
            pull[row, bus] = -at.stationarity[row, bus] - shift.bound[row, bus]
    for end in range(len(shift.flow)):
        if shift.flow[end] != 0:
            for k in range(4):
                pull[k % 2, y.near[end] if k < 2 else y.far[end]] -= (
                    shift.flow[end] * at.excess_gradient[end, k]
                )
    side = np.empty(4 * len(program.live))
    for bus in range(len(program.live)):
        shed = yielding[SHED, bus] * pull[SHED, bus]
        p = yielding[RESERVE, bus] * pull[RESERVE, bus] + shed - at.balance[0, bus]
        q = yielding[QG, bus] * pull[QG, bus] + program.mvar_per_mw[bus] * shed - at.balance[1, bus]
        side[4 * bus], side[4 * bus + ALPHA] = _turn(
            pull[VA, bus], p, rotation[bus, 0, 0], rotation[bus, 0, 1]
        )
        side[4 * bus + VM], side[4 * bus + BETA] = _turn(
            pull[VM, bus], q, rotation[bus, 1, 0], rotation[bus, 1, 1]
        )
    return side


@kernel
def expand(
    program: Program, at: Residuals, shift: Terms, work: Work, solved: Floats
) -> tuple[Floats, Floats, Floats]:
    rotation, yielding = work.rotation, work.yielding
    y, x, price = program.y, np.empty(yielding.shape), np.empty(at.balance.shape)
    for bus in range(len(program.live)):
        for k in range(2):
            x[k, bus], price[k, bus] = _turn(
                solved[4 * bus + k], solved[4 * bus + k + 2], rotation[bus, k, 0], -rotation[bus, k, 1]
            )
        x[RESERVE, bus], x[QG, bus] = price[0, bus], price[1, bus]
        x[SHED, bus] = price[0, bus] + program.mvar_per_mw[bus] * price[1, bus]
        for row in (RESERVE, SHED, QG):
            x[row, bus] = yielding[row, bus] * (
                x[row, bus] - at.stationarity[row, bus] - shift.bound[row, bus]
            )
    excess = np.zeros(len(at.excess))
    for end in range(len(excess)):
        for k in range(4):
            excess[end] += at.excess_gradient[end, k] * x[k % 2, y.near[end] if k < 2 else y.far[end]]
    return x, price, excess
