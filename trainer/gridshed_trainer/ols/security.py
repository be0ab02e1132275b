"""Whether a state keeps the limits."""

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid.state import State
from gridshed_trainer.ols.problem import Limits

# Relative to a rating, and in per unit of voltage: a state solved onto a limit is within it.
_ROUNDING = 1e-6


def flow_mva(state: State) -> Floats:
    """By branch, at the larger end."""
    return np.maximum(np.abs(state.from_mva), np.abs(state.to_mva))


def loading(state: State, limits: Limits) -> Floats:
    """By branch: the larger end over the rating, 0 if unrated."""
    return flow_mva(state) / np.where(limits.rate_mva > 0, limits.rate_mva, np.inf)


def overloaded(state: State, limits: Limits) -> Flags:
    """By branch."""
    return loading(state, limits) > 1 + _ROUNDING


def out_of_band(state: State, limits: Limits) -> Flags:
    """By bus: energised, with its voltage outside the limits."""
    vm = state.vm_pu
    return state.energised & ((vm < limits.vmin_pu - _ROUNDING) | (vm > limits.vmax_pu + _ROUNDING))


def is_secure(state: State, limits: Limits) -> bool:
    return not (overloaded(state, limits).any() or out_of_band(state, limits).any())
