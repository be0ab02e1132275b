"""The guard over a range of operating points: it judges the step, given the state before.

Steps that look alike form a pattern. Within one, the step is taken as linear in the state before, with
Gaussian residuals. Novelty is the Mahalanobis length of the residual per signal, to the nearest pattern.
"""

from dataclasses import dataclass

import numpy as np

from gridshed_agent.core.signals import PG, Flags, Floats
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.learning.bus_data import View
from gridshed_trainer.learning.guard import clustered

_ACTING_PATTERNS, _CALM_PATTERNS = 32, 16
MOST_NUMBERS = (16_000, 16_000)  # in each set of patterns, which bounds the file of a bus with many lines
_SAMPLES_PER_SIGNAL = 5  # in a pattern, on average
_RIDGE = 5.0  # in samples
# No pattern is narrower than twice the reference noise of a step, or than this share of its own steps.
_NOISE_FLOOR, _STEP_FLOOR = 2 * 2**0.5, 0.05
# The active powers of a bus add up to nothing, so their steps do too, but for this share of their sizes.
_IMBALANCE_SHARE = 0.05
# Unsynchronised meters add up to this many σ of the largest ambient movement, of the powers' Euclidean norm.
_IMBALANCE_SIGMAS = 2.0
# A power is far outside the trained range from this share of that range on, and this many triggers.
_FAR_SHARE, _FAR_TRIGGERS = 0.5, 10.0


@dataclass(frozen=True)
class StepPatterns:
    """(features − centre) @ weights + offset is each pattern's residual, in σ."""

    weights: Floats  # [feature, pattern, signal]
    offset: Floats  # [pattern, signal]


@dataclass(frozen=True)
class RangeGuard:
    """Action needs a match with a step that called for it. No action needs a match with anything.

    Whatever the patterns say, a step must keep the bus's balance, and the state before must not be far out.
    """

    centre: Floats
    acting: StepPatterns
    calm: StepPatterns
    balance: Floats  # by feature: 1 flows in, -1 flows out
    imbalance_mw: float
    imbalance_share: float
    reach: Floats  # by feature: 1 over the distance from `centre` that is far out; 0 for no limit
    flow_share: float = 0.0  # of the active powers after the step, by which it may miss the balance too


def fit_range_guard(
    view: View,
    trained: Flags,
    acts: Flags,
    rng: np.random.Generator,
    ambient: float = 0.0,
    most_numbers: tuple[int, int] = MOST_NUMBERS,
) -> RangeGuard:
    """`acts` are the samples on which this bus's network acts, and should."""
    usable = trained & view.plausible
    usable = usable if usable.any() else trained
    low, high = view.pre[usable].min(axis=0), view.pre[usable].max(axis=0)
    centre, nothing = np.append((low + high) / 2, 0 * low), np.zeros(len(low))

    def patterns(rows: Flags, count: int, numbers: int) -> StepPatterns:
        count = min(count, numbers // (2 * len(low) ** 2) + 1)
        return _patterns(view, rows if rows.any() else usable, centre, high - low, count, rng)

    names = view.site.signals
    is_power = np.array([name.endswith(("_mw", "_mvar")) for name in names])
    signs = np.array([name.endswith("_mw") * (1.0 if name == PG else -1.0) for name in names])
    far = (0.5 + _FAR_SHARE) * (high - low) + _FAR_TRIGGERS * view.trigger
    return RangeGuard(
        centre,
        patterns(usable & view.seen & acts, _ACTING_PATTERNS, most_numbers[0]),
        patterns(usable & view.seen & ~acts, _CALM_PATTERNS, most_numbers[1]),
        np.append(nothing, signs),
        float(np.linalg.norm(signs * view.trigger)),
        _IMBALANCE_SHARE,
        np.append(is_power / far, nothing),
        _IMBALANCE_SIGMAS * ambient,
    )


def _patterns(
    view: View, rows: Flags, centre: Floats, width: Floats, count: int, rng: np.random.Generator
) -> StepPatterns:
    pre, step = np.hsplit(view.features(rows) - centre, 2)
    size = len(width)
    count = min(count, len(step) // (_SAMPLES_PER_SIGNAL * size))
    groups = _alike(step / view.trigger, count, rng)
    unit = view.telling / np.maximum(width / 4, view.trigger)
    fitted = [
        _conditional(pre[groups == group], step[groups == group], unit, _NOISE_FLOOR * view.reference_sigma)
        for group in np.unique(groups)
    ]
    weights, offsets = zip(*fitted, strict=True)
    return StepPatterns(np.stack(weights, axis=1), np.array(offsets))


def _alike(steps: Floats, count: int, rng: np.random.Generator) -> Indices:
    """By direction, and by the order of size."""
    length = np.linalg.norm(steps, axis=1, keepdims=True) + 1
    return clustered(np.hstack((steps / length, 0.3 * np.log(length))), count, rng)


def _conditional(pre: Floats, step: Floats, unit: Floats, noise: Floats) -> tuple[Floats, Floats]:
    mean_pre, mean_step = pre.mean(axis=0), step.mean(axis=0)
    given, moved = (pre - mean_pre) * unit, step - mean_step
    slope = np.linalg.solve(given.T @ given + _RIDGE * np.eye(len(unit)), given.T @ moved)
    residual = moved - given @ slope
    floor = noise**2 + _STEP_FLOOR**2 * np.mean(step**2, axis=0)
    # The regression has used up about one sample for each signal.
    covariance = residual.T @ residual / max(len(step) - len(unit), 1) + np.diag(floor)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T
    weights = np.vstack((-unit[:, None] * slope, np.eye(len(unit)))) @ whitening
    return weights, -np.append(mean_pre, mean_step) @ weights
