"""The step in each signal that counts as an event."""

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.noise import Instruments
from gridshed_trainer.data.samples import Catalogue

_SIGMAS = 5.0
_CLEARANCE = 1.05
# For a study without noise, as a share of the reference noise: just above the rounding of stored samples.
_FLOOR = 0.02


def calibrate_trigger(
    errors: Instruments,
    typical: Floats,
    reference_sigma: Floats,
    true_step: Floats,
    measured_step: Floats,
    samples: Catalogue,
) -> Floats:
    """Five σ of a quiet period's step, and above every such step in the held-out data."""
    variance = 2 * errors.sigma(typical) ** 2 + errors.drift
    if (quiet := samples.quiet & samples.train).any():
        variance = variance + np.mean(true_step[quiet] ** 2, axis=0)
    held_out = np.abs(measured_step[samples.quiet & samples.validation]).max(axis=0, initial=0)
    candidates = (_SIGMAS * np.sqrt(variance), _CLEARANCE * held_out, _FLOOR * reference_sigma)
    return np.asarray(np.max(candidates, axis=0))
