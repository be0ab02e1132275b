"""A primal-dual interior-point method on the same KKT matrix. It needs no guess of the active set.

Each inequality c ≤ 0 becomes c + room − give = 0, with room·z = μ and give·(penalty − z) = μ. So a limit
that cannot be kept gives way at its penalty, and an infeasible sample converges like any other.
"""

from typing import NamedTuple

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.ols.kkt import BOUND_WEIGHT, FLOW_WEIGHT, KktSystem, Terms
from gridshed_trainer.ols.lagrangian import Residuals, residuals
from gridshed_trainer.ols.program import (
    FLOW_PENALTY,
    QG,
    RESERVE_PENALTY,
    VM,
    VOLTAGE_PENALTY,
    Point,
    Program,
)

_STEPS = 200
_COLD_MU, _WARM_MU, _FINAL_MU = 1e-1, 1e-5, 1e-10
_MU_PER_ERROR = 5e-5
_CORRECTORS = 2
_TOLERANCE = 5e-7
_INFEASIBLE_MU = 1e2
_PATIENCE, _SHORT_STEP = 12, 0.1
_TO_BOUNDARY = 0.995
_LARGEST_VM_STEP = 0.1
_NEVER = 1e8  # the penalty of a bound that is not to give way
_BOUND_PENALTIES = np.array([_NEVER, VOLTAGE_PENALTY, RESERVE_PENALTY, _NEVER, _NEVER])


class _Inequalities:
    """A program's finite bounds and then its flow limits, as one vector c."""

    def __init__(self, program: Program) -> None:
        self._program = program
        lower, upper = program.lower.ravel(), program.upper.ravel()
        free = upper - lower > 1e-9
        below, above = np.flatnonzero(free & np.isfinite(lower)), np.flatnonzero(free & np.isfinite(upper))
        self.fixed = ~free.reshape(program.lower.shape)
        self._variable, self._ends = np.append(below, above), np.flatnonzero(program.rate > 0)
        self._sign = np.repeat([-1.0, 1.0], [len(below), len(above)])
        ends = np.ones(len(self._ends))
        self.offset = np.concatenate([lower[below], -upper[above], 0 * ends])
        rows = np.minimum(self._variable // len(program.live), QG)
        self.penalty = np.append(_BOUND_PENALTIES[rows], FLOW_PENALTY * ends)
        self.least_compliance = np.append(np.abs(self._sign) / BOUND_WEIGHT, ends / FLOW_WEIGHT)

    def gather(self, by_variable: Floats, by_end: Floats) -> Floats:
        return np.concatenate([self._sign * by_variable.ravel()[self._variable], by_end[self._ends]])

    def scatter(self, values: Floats, at_fixed: Floats | float, *, signed: bool = True) -> Terms:
        split, flow = len(self._sign), np.zeros_like(self._program.rate)
        flow[self._ends] = values[split:]
        bound = np.bincount(self._variable, values[:split] * (self._sign if signed else 1), self.fixed.size)
        return Terms(np.where(self.fixed, at_fixed, bound.reshape(self.fixed.shape)), flow)


class _Step(NamedTuple):
    x: Floats
    price: Floats
    fixed_price: Floats  # valid at the fixed variables
    slack: Floats
    dual: Floats


class _Iteration:
    """`slack` has the rows room and give, and `dual` their partners z and penalty − z."""

    def __init__(self, system: KktSystem, program: Program, start: Point, mu: float) -> None:
        self._system, self._program, self.point = system, program, start.copy()
        self._limits = limits = _Inequalities(program)
        self._damping = 0.0

        # The start's slacks and multipliers, moved away from zero until each product is at least μ.
        c = self._constraints(residuals(program, start))
        z = np.clip(limits.gather(start.bound_price, start.flow_price), 0.0, 0.99 * limits.penalty)
        given_way = z > 0.9 * limits.penalty
        room = np.maximum(np.abs(c) * ~given_way, mu / np.maximum(z, np.sqrt(mu)))
        z = np.maximum(z, np.minimum(mu / room, limits.penalty / 2))
        self._dual = np.array([z, limits.penalty - z])
        self._slack = np.array([room, np.maximum(mu / self._dual[1], c * given_way)])

    def linearise(self) -> tuple[float, float]:
        """Returns the worst residual, and μ."""
        point = self.point
        point.bound_price[:], point.flow_price[:] = self._limits.scatter(self._dual[0], point.bound_price)
        self._at = at = residuals(self._program, point)
        self._c = self._constraints(at)
        self._mu = _mean_product(self._slack, self._dual)
        stationarity = np.abs(at.stationarity).max() / (100 * max(1.0, np.abs(point.price).max()))
        slackness = np.abs(self._c + self._slack[0] - self._slack[1]).max(initial=0.0)
        self._error = max(stationarity, np.abs(at.balance).max(), slackness)
        return self._error, self._mu

    def factor(self) -> bool:
        """Damp until the step heads for a minimum. The damping is proximal: it does not move the solution."""
        compliance = self._slack / self._dual
        self._stiffness = 1 / (compliance[0] + compliance[1] + self._limits.least_compliance)
        weight = self._limits.scatter(self._stiffness, BOUND_WEIGHT, signed=False)
        self._damping = self._damping / 5 if self._damping > 1e-6 else 0.0
        while self._damping < 1e9:
            self._system.factor(self._program, self.point, self._at, weight, self._damping)
            if self._system.is_convex():
                return True
            self._damping = max(8 * self._damping, 1e-3)
        return False

    def advance(self) -> float:
        """Mehrotra's predictor aims at μ = 0. How far it gets sets the aim of the corrector.

        Returns the share of the full step that was taken.
        """
        step = self._step(np.zeros_like(self._dual))
        primal_length, dual_length = self._lengths(step)
        slack, dual = primal_length * step.slack, dual_length * step.dual
        progress = _mean_product(self._slack + slack, self._dual + dual) / self._mu
        # If μ ran ahead of the residuals, the iterate would jam against bounds that it has yet to leave.
        floor = max(min(self._mu, _MU_PER_ERROR * self._error), _FINAL_MU)
        aim = max(self._mu * min(max(progress**2, 1e-2), 0.5), floor)

        step = self._centred_step(aim - slack * dual, aim)
        primal_length, dual_length = self._lengths(step, _TO_BOUNDARY)
        primal_length = min(primal_length, _LARGEST_VM_STEP / np.abs(step.x[VM]).max())
        self.point.x[:] += primal_length * step.x
        self._slack += primal_length * step.slack
        self.point.price[:] += dual_length * step.price
        self.point.bound_price[:] += dual_length * step.fixed_price
        self._dual += dual_length * step.dual
        return float(primal_length)

    def _centred_step(self, target: Floats, aim: float) -> _Step:
        """Gondzio's correctors: pull in the products that would stop a longer step, with the same factors."""
        step = self._step(target)
        lengths = self._lengths(step)
        for _ in range(_CORRECTORS):
            if lengths.min() > 0.7:
                break
            primal, dual = np.minimum(1.5 * lengths + 0.2, 1.0)
            products = (self._slack + primal * step.slack) * (self._dual + dual * step.dual)
            target = target + np.maximum(np.clip(products, aim / 10, aim * 10) - products, -10 * aim)
            trial = self._step(target)
            longer = self._lengths(trial)
            if longer.sum() < 1.02 * lengths.sum():
                break
            step, lengths = trial, longer
        return step

    def _lengths(self, step: _Step, share: float = 1.0) -> Floats:
        """The longest primal and dual steps, up to 1, that use no more than that share of any value."""
        falls = [-(step.slack / self._slack).min(initial=0.0), -(step.dual / self._dual).min(initial=0.0)]
        return np.array([share / max(fall, share) for fall in falls])

    def _constraints(self, at: Residuals) -> Floats:
        return self._limits.gather(self.point.x, at.excess) + self._limits.offset

    def _step(self, aim: Floats) -> _Step:
        """The Newton step towards slack·dual = aim."""
        limits, wanted = self._limits, aim / self._dual
        drift = self._stiffness * (self._c + wanted[0] - wanted[1])
        shift = limits.scatter(drift, BOUND_WEIGHT * (self.point.x - self._program.lower))
        x, price, excess = self._system.step(self._program, self._at, shift)
        z = drift + self._stiffness * limits.gather(x, excess)
        dual = np.array([z, -z])
        slack = wanted - self._slack * (1 + dual / self._dual)
        return _Step(x, price, shift.bound + BOUND_WEIGHT * x, slack, dual)


def solve_interior(system: KktSystem, program: Program, start: Point) -> Point | None:
    """Warm if the start has prices. None if it does not converge."""
    with np.errstate(all="ignore"):  # a diverging iteration ends at the test for a finite error
        mu = _WARM_MU if start.price.any() else _COLD_MU
        point = _converge(_Iteration(system, program, start, mu), _PATIENCE)
        # Far from feasible, the prices must climb to the penalties, and a small μ jams on the way there.
        return point or _converge(_Iteration(system, program, start, _INFEASIBLE_MU), _STEPS)


def _converge(iteration: _Iteration, patience: int) -> Point | None:
    """Gives up after `patience` short steps in a row."""
    short_steps = 0
    for _ in range(_STEPS):
        error, mu = iteration.linearise()
        if error < _TOLERANCE and mu < 2 * _FINAL_MU:
            return iteration.point
        if not (np.isfinite(error) and mu > 0 and short_steps < patience and iteration.factor()):
            return None
        short_steps = short_steps + 1 if iteration.advance() < _SHORT_STEP else 0
    return None


def _mean_product(slack: Floats, dual: Floats) -> float:
    return float(np.einsum("ij,ij->", slack, dual)) / max(slack.size, 1)
