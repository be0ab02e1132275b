"""A start for the active-set method: the optimum of the program with its network linearised.

Few limits bind. Given their multipliers μ, the prices are −Σ μ·sensitivity, and the closed-form rule turns
prices into actions. So the search is over μ alone, and a limit joins it only once an action breaks it.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid._block_lu import BlockLu
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.grid.injection import fill_jacobian
from gridshed_trainer.grid.network import Network
from gridshed_trainer.ols.lagrangian import residuals
from gridshed_trainer.ols.program import FLOW_PENALTY, QG, RESERVE, SHED, VA, VM, Point, Program
from gridshed_trainer.ols.regulation import Regulation, on_pieces

_ROUNDS, _NEW_LIMITS = 12, 8  # and how many join in each
_STEPS, _HALVINGS = 40, 30
_TOLERANCE = 1e-5  # per unit
_CLIPPED_SHARE = 1e-6  # of its compliance, that an action on a bound keeps, so that the matrix stays regular
_LARGEST_MULTIPLIER = 10 * FLOW_PENALTY


def linearised_optimum(network: Network, program: Program, units: Regulation, start: Point) -> Point | None:
    """Around `start`, which has no prices. None if the linearised limits cannot be kept."""
    linear = _Linearised(network, on_pieces(program, units), units.holds & (units.piece == 0), start)
    actions = _Actions(linear.program)
    limits, adjoint = np.zeros(0, np.int64), np.zeros((0, 2 * len(program.live)))
    multipliers, idle = np.zeros(0), linear.move(np.zeros_like(start.x))
    excess_idle, x = linear.excess(idle), actions.scattered(actions.at(np.zeros(len(actions.slope))))
    for _ in range(_ROUNDS):
        move = linear.move(x)
        excess = linear.excess(move)
        excess[limits] = 0.0
        broken = np.flatnonzero(excess > _TOLERANCE)
        if not len(limits):
            broken = np.union1d(broken[np.argsort(-excess[broken])[:_NEW_LIMITS]], linear.fixed_angles)
        elif len(broken):
            broken = broken[np.argsort(-excess[broken])[:_NEW_LIMITS]]
        else:
            break
        limits, adjoint = np.append(limits, broken), np.vstack([adjoint, linear.adjoint(broken)])
        slopes, known = actions.slopes(adjoint), np.append(multipliers, np.zeros(len(broken)))
        if (found := _multipliers(actions, slopes, excess_idle[limits], known)) is None:
            return None
        multipliers, x = found, actions.scattered(actions.at(-found @ slopes))
    return linear.point(x, linear.move(x), limits, multipliers, -multipliers @ adjoint)


class _Linearised:
    """Its limits are numbered: each branch end, then the upper bounds of θ and V by bus, then the lower."""

    def __init__(self, network: Network, program: Program, held: Flags, start: Point) -> None:
        self.program, self._start, self._held = program, start, held
        self._at = at = residuals(program, start)
        self._lu = lu = BlockLu(program.y)
        fill_jacobian(
            lu.values, lu.plan.slots, program.y, start.x[VM], at.at_end, at.cross, held,
            network.island, network.references,
        )  # fmt: skip
        lu.factor(lu.values)
        near, far = 2 * program.y.near, 2 * program.y.far
        self._columns = np.array([near, near + 1, far, far + 1]).T
        self._free = np.array([program.live, program.live & ~held]).T.ravel()
        state, lower, upper = (x[: VM + 1].T.ravel() for x in (start.x, program.lower, program.upper))
        self._room = np.where(self._free, [upper - state, state - lower], np.inf)
        angles = len(near) + 2 * network.references[program.live[network.references]]
        self.fixed_angles = np.append(angles, angles + len(state))

    def move(self, x: Floats) -> Floats:
        """Δθ and ΔV by bus, under the actions in `x`."""
        given = np.array([x[RESERVE] + x[SHED], self.program.mvar_per_mw * x[SHED]]) - self._at.balance
        return self._lu.solve(given.T.ravel() * self._free)

    def excess(self, move: Floats) -> Floats:
        flows = self._at.excess + np.einsum("ek,ek->e", self._at.excess_gradient, move[self._columns])
        return np.concatenate([flows, move - self._room[0], -move - self._room[1]])

    def adjoint(self, limits: Indices) -> Floats:
        """[limit, P and Q by bus]: how its excess answers an injection."""
        gradients, ends = np.zeros((len(limits), len(self._free))), len(self._columns)
        for gradient, limit in zip(gradients, limits.tolist(), strict=True):
            if limit < ends:
                gradient[self._columns[limit]] = self._at.excess_gradient[limit]
            else:
                lower, column = divmod(limit - ends, len(gradient))
                gradient[column] = -1.0 if lower else 1.0
        return np.asarray(self._lu.solve(gradients, transposed=True) * self._free)

    def point(self, x: Floats, move: Floats, limits: Indices, multipliers: Floats, price: Floats) -> Point:
        program, ends = self.program, len(self._columns)
        every = np.zeros(ends + 2 * len(move))
        every[limits] = multipliers
        x[: VM + 1], x[QG] = self._start.x[: VM + 1] + move.reshape(-1, 2).T, self._start.x[QG]
        point = Point(x, price.reshape(-1, 2).T.copy(), np.zeros_like(x), every[:ends])
        at = residuals(program, point)
        x[QG] += at.balance[1] * self._held
        # What holds a variable on its bound is all that pulls at it.
        bound = (x <= program.lower) | (x >= program.upper) | (program.lower == program.upper)
        point.bound_price[bound] = -at.stationarity[bound]
        above, below = every[ends:].reshape(2, -1, 2)[:, :, VM]
        point.bound_price[VM] = np.where(self._held, point.bound_price[VM], above - below)
        point.bound_price[VA] *= program.lower[VA] == program.upper[VA]
        return point


class _Actions:
    """The reserves and sheds that have room to move, as one vector."""

    def __init__(self, program: Program) -> None:
        movable = program.lower < program.upper
        movable[[VA, VM, QG]] = False
        self._places, self._lowest = np.nonzero(movable), program.lower
        self.lower, self.upper, self.curvature, self.slope = (
            values[movable] for values in (program.lower, program.upper, program.curvature, program.slope)
        )
        self._mvar_per_mw = program.mvar_per_mw[self._places[1]] * (self._places[0] == SHED)

    def at(self, price: Floats) -> Floats:
        return np.minimum(np.maximum((price - self.slope) / self.curvature, self.lower), self.upper)

    def slopes(self, adjoint: Floats) -> Floats:
        columns = 2 * self._places[1]
        return np.asarray(adjoint[:, columns] + adjoint[:, columns + 1] * self._mvar_per_mw)

    def scattered(self, actions: Floats) -> Floats:
        x = np.zeros_like(self._lowest)
        x[self._places] = actions
        return x


def _multipliers(actions: _Actions, slopes: Floats, idle: Floats, multipliers: Floats) -> Floats | None:
    """Newton's method on the dual, which is concave and piecewise quadratic. Its gradient is the excess."""

    def dual(multipliers: Floats) -> tuple[float, Floats, Floats]:
        taken = actions.at(-multipliers @ slopes)
        excess = idle + slopes @ taken
        cost = (actions.curvature * taken / 2 + actions.slope) @ taken
        return float(cost + multipliers @ excess), taken, excess

    value, taken, excess = dual(multipliers)
    for _ in range(_STEPS):
        if np.abs(np.minimum(multipliers, -excess)).max() < _TOLERANCE:
            break
        inside = (actions.lower < taken) & (taken < actions.upper)
        hessian = slopes * (np.where(inside, 1.0, _CLIPPED_SHARE) / actions.curvature) @ slopes.T
        hessian.flat[:: len(idle) + 1] = hessian.diagonal() * (1 + 1e-9) + 1e-14
        try:
            root = cholesky(hessian, check_finite=False)
            aim = root @ multipliers + solve_triangular(root, excess, trans="T", check_finite=False)
            step = nnls(root, aim)[0] - multipliers
        except (ValueError, RuntimeError, np.linalg.LinAlgError):
            return None
        for _ in range(_HALVINGS):
            trial = dual(multipliers + step)
            if trial[0] >= value + 0.25 * step @ excess:
                break
            step /= 2
        multipliers, (value, taken, excess) = multipliers + step, trial
        if not multipliers.max() < _LARGEST_MULTIPLIER:
            return None
    return multipliers
