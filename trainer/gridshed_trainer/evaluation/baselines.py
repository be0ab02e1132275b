"""What a utility could do without gridshed: staged relays, or the same share of load off everywhere."""

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.powerflow import PowerFlow, carry_out
from gridshed_trainer.grid.state import CollapseError, State
from gridshed_trainer.ols.problem import Limits
from gridshed_trainer.ols.security import is_secure, loading

_STAGE = 0.05
_UNDER_FREQUENCY = 59.3 / 60
_UNDER_VOLTAGE_PU = 0.92
_BISECTIONS = 7


def relay_shed(flow: PowerFlow, pre: State, post: State, sheddable: Floats) -> Floats:
    """Each bus drops another 5% of its load for as long as its frequency or its voltage stays low."""
    share, state, load = np.zeros(len(sheddable)), post, np.maximum(post.pd_mw, 0.0)
    while True:
        low = (state.freq_hz < _UNDER_FREQUENCY * flow.nominal_hz) | (state.vm_pu < _UNDER_VOLTAGE_PU)
        trips = low & (load > 0) & (share < sheddable - 1e-9)
        if not trips.any():
            return share * load
        share = np.minimum(share + _STAGE * trips, sheddable)
        try:
            state = carry_out(flow, pre, post, np.zeros_like(load), share * load)
        except CollapseError:
            return share * load


def uniform_shed(flow: PowerFlow, pre: State, post: State, sheddable: Floats, limits: Limits) -> Floats:
    """The smallest common share that is secure; if none is, the one that leaves the lowest worst line."""
    load = np.maximum(post.pd_mw, 0.0)

    def shed(share: float) -> Floats:
        return np.minimum(share, sheddable) * load

    def attempt(share: float) -> tuple[bool, float]:
        try:
            state = carry_out(flow, pre, post, np.zeros_like(load), shed(share))
        except CollapseError:
            return False, np.inf
        return is_secure(state, limits), loading(state, limits).max(initial=0)

    # More shed is not always safer, so the first secure stage is sought before the bisection.
    worst: dict[float, float] = {}
    for high in map(float, np.arange(0, sheddable.max() + _STAGE - 1e-9, _STAGE)):
        secure, worst[high] = attempt(high)
        if secure:
            low = max(high - _STAGE, 0.0)
            for _ in range(_BISECTIONS if high else 0):
                middle = (low + high) / 2
                low, high = (low, middle) if attempt(middle)[0] else (middle, high)
            return shed(high)
        if worst[high] == np.inf:
            break  # the units cannot follow the load down, and still less at a later stage
    return shed(min(worst, key=worst.__getitem__))
