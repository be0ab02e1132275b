"""A primal-dual interior-point method on the same KKT matrix. It needs no guess of the active set.

Each inequality c ≤ 0 becomes c + room − give = 0, with room·z = μ and give·(penalty − z) = μ. So a limit
that cannot be kept gives way at its penalty, and an infeasible sample converges like any other.
"""

from typing import NamedTuple

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.ols._barrier import (
    drift_towards,
    gather,
    inequalities,
    products,
    recentred,
    scatter,
    slack_step,
)
from gridshed_trainer.ols.kkt import BOUND_WEIGHT, KktSystem, Terms
from gridshed_trainer.ols.lagrangian import Residuals, residuals
from gridshed_trainer.ols.program import VM, Point, Program

_STEPS = 200
_COLD_MU, _WARM_MU, _FINAL_MU = 1e-1, 1e-5, 1e-10
_MU_PER_ERROR = 5e-5
_CORRECTORS = 2
_TOLERANCE = 5e-7
_INFEASIBLE_MU = 1e2
_PATIENCE, _SHORT_STEP = 12, 0.1
_TO_BOUNDARY = 0.995
_LARGEST_VM_STEP = 0.1


class _Step(NamedTuple):
    x: Floats
    price: Floats
    fixed_price: Floats  # valid at the fixed variables
    slack: Floats
    dual: Floats
    falls: Floats  # the steepest of a slack and of a dual, as a share of it

    def lengths(self, share: float = 1.0) -> Floats:
        """The longest primal and dual steps, up to 1, that use no more than that share of any value."""
        return share / np.maximum(self.falls, share)


class _Iteration:
    """`slack` has the rows room and give, and `dual` their partners z and penalty − z."""

    def __init__(self, system: KktSystem, program: Program, start: Point, mu: float) -> None:
        self.system, self._program, self.point = system, program, start.copy()
        self._limits = limits = inequalities(program)
        self._stiff = np.full(start.x.shape, BOUND_WEIGHT)
        self._damping = 0.0

        # The start's slacks and multipliers, moved away from zero until each product is at least μ.
        c = self._constraints(residuals(program, start))
        z = np.clip(gather(limits, start.bound_price, start.flow_price), 0.0, 0.99 * limits.penalty)
        given_way = z > 0.9 * limits.penalty
        room = np.maximum(np.abs(c) * ~given_way, mu / np.maximum(z, np.sqrt(mu)))
        z = np.maximum(z, np.minimum(mu / room, limits.penalty / 2))
        self._dual = np.array([z, limits.penalty - z])
        self._slack = np.array([room, np.maximum(mu / self._dual[1], c * given_way)])

    def linearise(self) -> tuple[float, float]:
        """Returns the worst residual, and μ."""
        point = self.point
        point.bound_price[:], point.flow_price[:] = self._scatter(self._dual[0], point.bound_price)
        self._at = at = residuals(self._program, point)
        self._c = self._constraints(at)
        self._fixed_shift = BOUND_WEIGHT * (point.x - self._program.lower)
        self._mu = _mean_product(self._slack, self._dual)
        stationarity = np.abs(at.stationarity).max() / (100 * max(1.0, np.abs(point.price).max()))
        slackness = np.abs(self._c + self._slack[0] - self._slack[1]).max(initial=0.0)
        self._error = max(stationarity, np.abs(at.balance).max(), slackness)
        return self._error, self._mu

    def factor(self) -> bool:
        """Damp until the step heads for a minimum. The damping is proximal: it does not move the solution."""
        compliance = self._slack / self._dual
        self._stiffness = 1 / (compliance[0] + compliance[1] + self._limits.least_compliance)
        weight = self._scatter(self._stiffness, self._stiff, signed=False)
        self._damping = self._damping / 5 if self._damping > 1e-6 else 0.0
        while self._damping < 1e9:
            self.system.factor(self._program, self.point, self._at, weight, self._damping)
            if self.system.is_convex():
                return True
            self._damping = max(8 * self._damping, 1e-3)
        return False

    def advance(self) -> float:
        """Mehrotra's predictor aims at μ = 0. How far it gets sets the aim of the corrector.

        Returns the share of the full step that was taken.
        """
        step = self._step(np.zeros_like(self._dual))
        lengths = step.lengths()
        progress = self._products(step, lengths).sum() / max(self._dual.size, 1) / self._mu
        # If μ ran ahead of the residuals, the iterate would jam against bounds that it has yet to leave.
        floor = max(min(self._mu, _MU_PER_ERROR * self._error), _FINAL_MU)
        aim = max(self._mu * min(max(progress**2, 1e-2), 0.5), floor)

        step = self._centred_step(aim - lengths.prod() * step.slack * step.dual, aim)
        primal_length, dual_length = step.lengths(_TO_BOUNDARY)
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
        lengths = step.lengths()
        for _ in range(_CORRECTORS):
            if lengths.min() > 0.7:
                break
            target = recentred(target, self._products(step, np.minimum(1.5 * lengths + 0.2, 1.0)), aim)
            trial = self._step(target)
            longer = trial.lengths()
            if longer.sum() < 1.02 * lengths.sum():
                break
            step, lengths = trial, longer
        return step

    def _products(self, step: _Step, lengths: Floats) -> Floats:
        return products(self._slack, self._dual, step.slack, step.dual, lengths)

    def _scatter(self, values: Floats, at_fixed: Floats, *, signed: bool = True) -> Terms:
        return scatter(self._limits, values, at_fixed, len(self._program.rate), signed)

    def _constraints(self, at: Residuals) -> Floats:
        return gather(self._limits, self.point.x, at.excess) + self._limits.offset

    def _step(self, aim: Floats) -> _Step:
        """The Newton step towards slack·dual = aim."""
        drift = drift_towards(aim, self._c, self._stiffness, self._dual)
        shift = self._scatter(drift, self._fixed_shift)
        x, price, excess = self.system.step(self._program, self._at, shift)
        moves = slack_step(
            aim, drift, self._stiffness, gather(self._limits, x, excess), self._slack, self._dual
        )
        return _Step(x, price, shift.bound + BOUND_WEIGHT * x, *moves)


def solve_interior(
    system: KktSystem, program: Program, start: Point, last_factorisation: float = np.inf
) -> Point | None:
    """Warm if the start has prices. None if it has not converged when the system's count reaches the last."""
    with np.errstate(all="ignore"):  # a diverging iteration ends at the test for a finite error
        # Far from feasible, the prices must climb to the penalties, and a small μ jams on the way there.
        for mu, patience in (
            (_WARM_MU if start.price.any() else _COLD_MU, _PATIENCE),
            (_INFEASIBLE_MU, _STEPS),
        ):
            if point := _converge(_Iteration(system, program, start, mu), patience, last_factorisation):
                return point
    return None


def _converge(iteration: _Iteration, patience: int, last_factorisation: float) -> Point | None:
    """Gives up after `patience` short steps in a row."""
    short_steps = 0
    for _ in range(_STEPS):
        error, mu = iteration.linearise()
        if error < _TOLERANCE and mu < 2 * _FINAL_MU:
            return iteration.point
        may_go_on = short_steps < patience and iteration.system.factorisations < last_factorisation
        if not (np.isfinite(error) and mu > 0 and may_go_on and iteration.factor()):
            return None
        short_steps = short_steps + 1 if iteration.advance() < _SHORT_STEP else 0
    return None


def _mean_product(slack: Floats, dual: Floats) -> float:
    return float(np.einsum("ij,ij->", slack, dual)) / max(slack.size, 1)
