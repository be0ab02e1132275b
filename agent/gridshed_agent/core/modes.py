"""The level under a power swing: a least-squares fit of damped modes and of steps.

A signal is taken as  level + Σ e^(−σt) (a cos ωt + b sin ωt) + Σ c [t ≥ t_step].  All signals of a bus
share σ, ω and t_step, which are found greedily and then refined; the rest is linear.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gridshed_agent.core.signals import Floats

_MOST_MODES, _MOST_STEPS = 3, 2
# (σ in 1/s, ω in rad/s): a little wider than 0.2 to 2 Hz. A slower mode could not be told from the level.
_LOWEST, _HIGHEST = (-0.3, math.tau * 0.15), (12.0, math.tau * 2.6)
_GUESSES = np.array([(decay, math.tau * hz) for decay in (0.1, 0.8, 3.0) for hz in np.arange(0.2, 2.5, 0.1)])
# A part stays if the squared residual would be this many times larger without it.
_WORTHWHILE = 1.25
_REFINEMENTS = 8


@dataclass(frozen=True)
class Shape:
    modes: tuple[tuple[float, float], ...] = ()  # σ and ω
    steps_s: tuple[float, ...] = ()

    def columns(self, times_s: Floats) -> Floats:
        """The level, then each step, then the cosine and sine parts of the modes."""
        waves = _waves(np.reshape(self.modes, (-1, 2)), times_s)
        steps = times_s[:, None] >= np.array(self.steps_s)
        return np.column_stack((np.ones_like(times_s), steps, waves.real, waves.imag))


def find_shape(times_s: Floats, values: Floats) -> Shape:
    """`values` has a column for each signal, in units of its noise. Times count from the onset."""
    shape = Shape()
    # Twice as many readings as unknowns, so that the residual still says something about the fit.
    while 2 * (shape.columns(times_s).shape[1] + 2) <= len(times_s):
        larger = [_refine(option, times_s, values) for option in _extensions(shape, times_s, values)]
        best = min(larger, key=lambda option: _misfit(option, times_s, values), default=shape)
        if not _is_better(best, shape, times_s, values):
            break
        shape = best
    return _pruned(shape, times_s, values)


def level_at(shape: Shape, times_s: Floats, values: Floats, at_s: float) -> tuple[float, float]:
    """For one signal: its level at that time, with the steps up to then, and the level's standard error."""
    columns = shape.columns(times_s)
    spare = len(times_s) - columns.shape[1]
    if spare < 2 or np.linalg.matrix_rank(columns) < columns.shape[1]:
        return math.nan, math.inf
    inverse = np.linalg.pinv(columns)
    counted = np.array([True, *(step_s <= at_s for step_s in shape.steps_s)])
    weights = counted @ inverse[: len(counted)]
    residual = values - columns @ (inverse @ values)
    return float(weights @ values), math.sqrt((residual @ residual) / spare * (weights @ weights))


def _waves(modes: Floats, times_s: Floats) -> np.ndarray:
    waves: np.ndarray = np.exp(times_s[:, None] * (1j * modes[:, 1] - modes[:, 0]))
    return waves


def _remainder(columns: Floats, values: Floats) -> Floats:
    remainder: Floats = values - columns @ (np.linalg.pinv(columns) @ values)
    return remainder


def _misfit(shape: Shape, times_s: Floats, values: Floats) -> float:
    return float(np.sum(_remainder(shape.columns(times_s), values) ** 2))


def _is_better(larger: Shape, smaller: Shape, times_s: Floats, values: Floats) -> bool:
    # The floor keeps a noise-free signal from being fitted down to its rounding errors.
    return _misfit(smaller, times_s, values) > _WORTHWHILE * (
        _misfit(larger, times_s, values) + 0.1 * values.size
    )


def _extensions(shape: Shape, times_s: Floats, values: Floats) -> list[Shape]:
    options = []
    if len(shape.modes) < _MOST_MODES:
        columns, waves = shape.columns(times_s), _waves(_GUESSES, times_s)
        left, cosines, sines = (_remainder(columns, part) for part in (values, waves.real, waves.imag))
        cosines = _unit(cosines)
        sines = _unit(sines - cosines * (cosines * sines).sum(axis=0))
        decay, speed = _GUESSES[((cosines.T @ left) ** 2 + (sines.T @ left) ** 2).sum(axis=1).argmax()]
        options.append(replace(shape, modes=(*shape.modes, (decay, speed))))
    if len(shape.steps_s) < _MOST_STEPS:
        options.append(_with_best_step(shape, times_s, values))
    return options


def _with_best_step(shape: Shape, times_s: Floats, values: Floats) -> Shape:
    columns, candidates_s = shape.columns(times_s), times_s[1:]
    steps = _unit(_remainder(columns, (times_s[:, None] >= candidates_s).astype(np.float64)))
    gains = ((steps.T @ _remainder(columns, values)) ** 2).sum(axis=1)
    return replace(shape, steps_s=(*shape.steps_s, float(candidates_s[gains.argmax()])))


def _unit(columns: Floats) -> Floats:
    scaled: Floats = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-6)
    return scaled


def _refine(shape: Shape, times_s: Floats, values: Floats) -> Shape:
    """Gauss-Newton on σ and ω, with the linear part projected out (Kaufman's variable projection)."""
    misfit = _misfit(shape, times_s, values)
    for _ in range(_REFINEMENTS if shape.modes else 0):
        change = _newton_step(shape, times_s, values)
        for length in (1.0, 0.3, 0.1):
            modes = np.clip(shape.modes + length * change, _LOWEST, _HIGHEST)
            trial = replace(shape, modes=tuple(map(tuple, modes.tolist())))
            if (lower := _misfit(trial, times_s, values)) < misfit:
                break
        if lower > 0.99 * misfit:
            break
        shape, misfit = trial, lower
    return shape


def _newton_step(shape: Shape, times_s: Floats, values: Floats) -> Floats:
    columns, count = shape.columns(times_s), len(shape.modes)
    inverse = np.linalg.pinv(columns)
    fitted = inverse @ values
    # A mode is Re(z e^(st)) with s = −σ + iω and z = a − ib, so its derivative by s is t z e^(st).
    amplitudes = fitted[-2 * count : -count] - 1j * fitted[-count:]
    slopes = (times_s[:, None] * _waves(np.array(shape.modes), times_s)).T[:, :, None] * amplitudes[:, None]
    parts = np.stack((-slopes.real, -slopes.imag), axis=1)
    jacobian = (parts - columns @ (inverse @ parts)).reshape(2 * count, -1)
    change = np.linalg.pinv(jacobian @ jacobian.T) @ (jacobian @ values.ravel())
    return np.reshape(change, (count, 2))


def _pruned(shape: Shape, times_s: Floats, values: Floats) -> Shape:
    """An early guess may have stood in for a part that was found later."""
    options = [
        *(replace(shape, modes=shape.modes[:i] + shape.modes[i + 1 :]) for i in range(len(shape.modes))),
        *(
            replace(shape, steps_s=shape.steps_s[:i] + shape.steps_s[i + 1 :])
            for i in range(len(shape.steps_s))
        ),
    ]
    for option in options if len(options) > 1 else ():
        smaller = _refine(option, times_s, values)
        if not _is_better(shape, smaller, times_s, values):
            return _pruned(smaller, times_s, values)
    return shape
