"""The trapezoidal rule on T·dz/dt = F(z), by Newton's method with factors that are kept while they serve."""

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.dynamics.equations import Equations
from gridshed_trainer.grid.lu import sparse_lu
from gridshed_trainer.grid.pattern import Pattern

_TOLERANCE = 2e-5  # of the last correction, in per unit and radians
_CONTROL_WEIGHT = 0.02  # of a variable other than a bus voltage or a rotor's, behind gains of up to 400
_ITERATIONS, _ITERATIONS_AT_A_JUMP = 12, 40
_SLOW = 0.3  # a correction that shrinks by less than this calls for new factors
_LARGEST_VM_STEP, _LARGEST_VA_STEP = 0.3, 0.5


class Integrator:
    def __init__(self, equations: Equations) -> None:
        self._equations, size = equations, len(equations.start)
        self.at_s, self.z = 0.0, equations.start.copy()
        self.still: Flags = np.zeros(size, bool)  # of tripped units and dark buses
        self._differential = equations.time_constants != 0
        self._slope = np.zeros(size)  # F at `at_s`, of the differential rows
        self._weights = np.full(size, _CONTROL_WEIGHT)
        self._weights[np.concatenate([equations.va, equations.vm, equations.rotor_angles])] = 1.0
        self._weights[equations.speeds] = 30.0

        diagonal = np.arange(size)
        keys = np.append(equations.jacobian_columns, diagonal) * size
        keys, slots = np.unique(keys + np.append(equations.jacobian_rows, diagonal), return_inverse=True)
        indptr = np.searchsorted(keys, size * np.arange(size + 1))
        self._pattern = Pattern(indptr.astype(np.int32), (keys % size).astype(np.int32), slots)
        self._lu = sparse_lu(self._pattern)
        self._factored_s = np.inf  # the step that the factors are for

    def advance(self, step_s: float, guess: Floats) -> bool:
        """False if it does not converge, and nothing has then changed. A step of 0 follows a switching."""
        equations = self._equations
        z = np.where(self.still | equations.pegged, self.z, guess)  # rounding must not lift one off its limit
        # The residual is T·(z − z₀) − h/2·(F + F₀) in a differential row, and −F in an algebraic one.
        scale = np.where(self._differential, step_s / 2, 1.0)
        known = equations.time_constants * self.z + scale * self._slope
        last = np.inf
        for iteration in range(_ITERATIONS if step_s else _ITERATIONS_AT_A_JUMP):
            sums = equations.evaluate(z, self.at_s + step_s, iteration)
            held = self.still | equations.pegged
            serves = abs(self._factored_s - step_s) < 0.01 * step_s
            if not (serves or self._factor(step_s, scale, held)):
                break
            residual = equations.time_constants * z - scale * sums - known
            residual[held] = 0.0
            correction = self._lu.solve((residual * self._row_scale)[None])[0]
            correction[held] = 0.0
            size = float(np.abs(correction * self._weights).max())
            if not np.isfinite(size):
                break
            z -= correction if size < 0.01 else self._damped(correction, z)
            if size < _TOLERANCE:
                self._accept(z, step_s, sums, known, held)
                return True
            if size > _SLOW * last:
                self._factored_s = np.inf
            last = size
        self._factored_s = np.inf
        return False

    def fitted(self, estimate: Floats) -> Floats:
        """The estimate, with the machines' currents brought into line with its bus voltages."""
        equations, z = self._equations, np.where(self.still, self.z, estimate)
        held = self.still | self._differential
        held[equations.va] = held[equations.vm] = True
        for iteration in range(2):  # the dq voltages and currents are linear, and the powers their products
            sums = equations.evaluate(z, self.at_s, iteration)
            if self._factor(0.0, np.ones(len(z)), held):
                z += self._lu.solve((np.where(held, 0.0, sums) * self._row_scale)[None])[0]
        return z

    def _accept(self, z: Floats, step_s: float, sums: Floats, known: Floats, held: Flags) -> None:
        if step_s:  # F after the last correction, which the rule itself gives without another evaluation
            sums = (self._equations.time_constants * z - known) * (2 / step_s)
        self._slope = np.where(self._differential & ~held, sums, 0.0)
        self.at_s, self.z = self.at_s + step_s, z

    def _factor(self, step_s: float, scale: Floats, held: Flags) -> bool:
        equations, pattern = self._equations, self._pattern
        entries = equations.jacobian() * np.where(held, 0.0, -scale)[equations.jacobian_rows]
        # A held row is that of a plain lag, so the factors still serve once its limit lets go.
        entries = np.append(entries, equations.time_constants + held * scale)
        values = np.bincount(pattern.slots, entries, len(pattern.indices))
        self._row_scale = 1 / np.bincount(pattern.indices, np.abs(values), len(held)).clip(1e-12)
        regular = self._lu.factor(values * self._row_scale[pattern.indices])
        self._factored_s = step_s if regular else np.inf
        return regular

    def _damped(self, correction: Floats, z: Floats) -> Floats:
        """Short enough for the angles not to jump a turn, and for the voltages to stay above 0."""
        vm, va = self._equations.vm, self._equations.va
        overshoot = max(
            np.abs(correction[vm]).max() / _LARGEST_VM_STEP,
            np.abs(correction[va]).max() / _LARGEST_VA_STEP,
            (correction[vm] / z[vm]).max() / 0.8,
        )
        return np.asarray(correction / max(overshoot, 1.0))
