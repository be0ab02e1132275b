"""What a network reads: the state before the event, and the step."""

import numpy as np
from numpy.typing import NDArray

from gridshed_agent.core.signals import Floats


def features(pre: Floats, post: Floats) -> NDArray[np.float32]:
    """`[pre, post − pre]` along the last axis.

    The step is taken in double precision: a few mHz on 60 Hz would lose digits in single.
    """
    return np.concatenate((pre, post - pre), axis=-1, dtype=np.float32)
