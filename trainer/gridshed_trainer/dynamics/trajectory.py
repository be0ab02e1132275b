"""The solution through time: the choice of steps, and the values between them."""

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.dynamics.equations import Equations
from gridshed_trainer.dynamics.integrator import Integrator
from gridshed_trainer.dynamics.script import LostSynchronism

# Few lengths, because each change needs new factors. The longest is shorter than a shed's delay, so the
# solution is never ahead of an order.
_STEPS_S = (1 / 120, 1 / 60, 1 / 30, 1 / 15, 1 / 5)
_SWING = 2  # the step that follows any swing, and is not shortened for accuracy
_SHORTEST_S = 1e-3
_ERROR = 3e-4  # per unit and radians: how far a longer step may end from its extrapolation
_CALM_STEPS = 8
_NO_SOLUTION = "the time-domain equations have no solution, as in a voltage collapse"


class Trajectory:
    def __init__(self, equations: Equations) -> None:
        self._equations, self.integrator = equations, Integrator(equations)
        self._points = [(0.0, self.integrator.z)]  # the last three since a jump
        self._level, self._calm = len(_STEPS_S) - 1, 0

    @property
    def end_s(self) -> float:
        return self.integrator.at_s

    @property
    def next_step_s(self) -> float:
        return _STEPS_S[self._level]

    def at(self, time_s: float) -> Floats:
        """Lagrange's polynomial through the last points."""
        z = np.zeros(len(self.integrator.z))
        for own_s, point in self._points:
            weight = 1.0
            for other_s, _ in self._points:
                weight *= 1.0 if other_s == own_s else (time_s - other_s) / (own_s - other_s)
            z += weight * point
        return z

    def jump(self, estimate: Floats | None) -> None:
        """Solve the algebraic variables anew, after a shed, or after a switching with this estimate."""
        integrator = self.integrator
        found = estimate is not None and integrator.advance(0.0, integrator.fitted(estimate))
        if not (found or integrator.advance(0.0, integrator.z)):
            raise LostSynchronism(_NO_SOLUTION)
        self._points = [(self.end_s, integrator.z)]
        self._level, self._calm = min(self._level, _SWING) if estimate is None else 1, 0

    def extend(self, limit_s: float) -> None:
        """By one step, which ends at `limit_s` at the latest."""
        left_s = limit_s - self.end_s
        step_s = left_s if left_s < 1.05 * self.next_step_s else self.next_step_s
        guess = self.at(self.end_s + step_s)
        while not self.integrator.advance(step_s, guess):
            step_s, guess, self._level = step_s / 2, self.integrator.z, max(self._level - 1, 0)
            if step_s < _SHORTEST_S:
                raise LostSynchronism(_NO_SOLUTION)
        self._points = [*self._points[-2:], (self.end_s, self.integrator.z)]
        self._choose_step(self.integrator.z - guess)

    def _choose_step(self, missed: Floats) -> None:
        """The extrapolation's error grows with the cube of the step."""
        error = max(np.ptp(missed[self._equations.va]), np.abs(missed[self._equations.vm]).max())
        longer = min(self._level + 1, len(_STEPS_S) - 1)
        calm = error * (_STEPS_S[longer] / self.next_step_s) ** 3 < _ERROR
        self._calm = self._calm + 1 if calm else 0
        if self._level < _SWING:
            self._level += len(self._points) == 3
        elif error > 2 * _ERROR:
            self._level = max(self._level - 1, _SWING)
        elif self._calm >= _CALM_STEPS:
            self._level, self._calm = longer, 0
