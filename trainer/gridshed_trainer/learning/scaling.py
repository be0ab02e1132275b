"""The fixed first layer of a network: u = gain · asinh((x − mean) W + offset).

It has two blocks. The whitened features bring out the small differences between samples that move α. The
steps in units of their noise tell a faint, distant outage from none. asinh keeps both within a few units
while an outage next door moves a flow by thousands of times the noise.
"""

from typing import Any, NamedTuple

import numpy as np

from gridshed_agent.core.signals import Floats

# Directions with less than this share of a feature's variance hold little but rounding error.
_SMALLEST_VARIANCE = 1e-5
_LINEAR_SIGMAS = 3.0
_KNEE_SIGMAS = 4.0


class Scaling(NamedTuple):
    mean: Any
    weights: Any
    offset: Any
    gain: Any


def fit_scaling(features: Floats, sigma: Floats) -> Scaling:
    """`features` are measured training samples; `sigma` is the reference noise of each signal."""
    size = len(sigma)
    mean = features.mean(axis=0).astype(np.float32).astype(np.float64)
    spread = np.maximum(features.std(axis=0), np.tile(sigma, 2) / 50)
    standard = (features - mean) / spread
    variances, directions = np.linalg.eigh(standard.T @ standard / len(standard))
    whitening = (directions / np.sqrt(np.abs(variances) + _SMALLEST_VARIANCE)) @ directions.T
    steps = np.vstack((np.zeros((size, size)), np.diag(1 / (_KNEE_SIGMAS * sigma))))
    return Scaling(
        mean,
        np.hstack((whitening / spread[:, None] / _LINEAR_SIGMAS, steps)),
        np.concatenate((np.zeros(2 * size), mean @ steps)),
        np.concatenate((np.full(2 * size, _LINEAR_SIGMAS), np.full(size, 0.7))),
    )
