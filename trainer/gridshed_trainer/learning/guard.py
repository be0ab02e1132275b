"""The guard: how far a pair of snapshots lies from the nearest pattern in the training data.

A pattern is a Gaussian with a few factors, so its squared Mahalanobis distance is |z|² − |Uᵀz|² with
z = (x − mean) / spread. Novelty is the root of that distance per feature: about 1 for a familiar sample.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import kmeans2

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.data.samples import Catalogue
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.learning.bus_data import View

FACTORS = 3
_MOST_OUTAGES = 192
_CALM_PATTERNS = 40
_CLUSTER_SAMPLES = 6000
# No pattern is narrower than twice the reference noise, or than this share of its own mean step.
_NOISE_FLOOR = 2.0
_STEP_FLOOR = 0.02
_NO_LIMIT = 1e6


@dataclass(frozen=True)
class Patterns:
    mean: Floats  # [pattern, feature]
    spread: Floats
    factors: Floats  # U, [pattern, feature, FACTORS]


@dataclass(frozen=True)
class Guard:
    """Action needs a match with an outage that called for it. No action needs a match with anything."""

    acting: Patterns
    calm: Patterns


def fit_guard(view: View, samples: Catalogue, rng: np.random.Generator) -> Guard:
    usable = samples.train & view.plausible
    acting = usable & np.isin(samples.scenario, samples.scenario[usable & samples.acts & view.seen])
    calm = usable & view.seen & ~acting
    if not calm.any():
        calm = usable if usable.any() else samples.train
    calm_patterns = _patterns(view, calm, _clusters(view, calm, _CALM_PATTERNS, rng))
    if not acting.any():
        return Guard(calm_patterns, calm_patterns)
    groups = samples.scenario[acting]
    if len(np.unique(groups)) > _MOST_OUTAGES:
        groups = _clusters(view, acting, _MOST_OUTAGES, rng)
    return Guard(_patterns(view, acting, groups), calm_patterns)


def _clusters(view: View, rows: Flags, count: int, rng: np.random.Generator) -> Indices:
    pre, step = np.hsplit(view.features(rows), 2)
    scale = 10 * view.reference_sigma
    points = np.arcsinh(np.hstack(((pre - np.median(pre, axis=0)) / (10 * scale), step / scale)))
    return clustered(points[:, np.append(view.telling, np.ones(len(scale), bool))], count, rng)


def clustered(points: Floats, count: int, rng: np.random.Generator) -> Indices:
    """The cluster of each point, of at most `count`."""
    some = points[rng.permutation(len(points))[:_CLUSTER_SAMPLES]]
    count = max(min(count, len(some) // 20, len(np.unique(some, axis=0))), 1)
    with warnings.catch_warnings(action="ignore"):  # an empty cluster is no fault: it gives no pattern
        centres, _ = kmeans2(some, count, iter=6, minit="++", rng=rng)
    return np.asarray(((centres**2).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1))


def _patterns(view: View, rows: Flags, groups: Indices) -> Patterns:
    features, size = view.features(rows), len(view.trigger)
    # What the intact grid varies by: a small group understates it.
    pre_floor = 0.5 * np.subtract(*np.percentile(features[:, :size], (75, 25), axis=0)) / 1.35
    pre_floor[~view.telling] = _NO_LIMIT
    fitted = []
    for group in np.unique(groups):
        members = features[groups == group]
        floor = np.concatenate((pre_floor, _STEP_FLOOR * np.abs(members[:, size:].mean(axis=0))))
        fitted.append(
            _factor_model(members, np.hypot(floor, _NOISE_FLOOR * np.tile(view.reference_sigma, 2)))
        )
    return Patterns(*map(np.array, zip(*fitted, strict=True)))


def _factor_model(members: Floats, floor: Floats) -> tuple[Floats, Floats, Floats]:
    mean = members.mean(axis=0)
    total = np.hypot(members.std(axis=0), floor)
    standard = (members - mean) / total
    variances, directions = np.linalg.eigh(standard.T @ standard / len(members))
    loadings = total[:, None] * directions[:, -FACTORS:] * np.sqrt(np.abs(variances[-FACTORS:]))
    spread = np.sqrt(np.maximum(total**2 - (loadings**2).sum(axis=1), floor**2))
    # Woodbury: (I + LLᵀ)⁻¹ = I − UUᵀ, with U = left singular vectors of L times s / √(1 + s²).
    left, singular, _ = np.linalg.svd(loadings / spread[:, None], full_matrices=False)
    return mean, spread, left * singular / np.sqrt(1 + singular**2)
