"""The level beneath swings, as a mean whose weights fall off towards both ends."""

import numpy as np

from gridshed_agent.core.signals import Floats


def tapered_mean(values: Floats) -> Floats:
    """Of evenly spaced rows, with Hann's weights. It keeps under 3% of a swing with two cycles or more.

    It is linear, and the same for all signals, so that the bus's powers still add up.
    """
    weights = np.sin(np.pi * (np.arange(len(values)) + 0.5) / len(values)) ** 2
    mean: Floats = weights @ values / weights.sum()
    return mean
