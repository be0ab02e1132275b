"""Whether a state keeps the limits."""

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid.state import State
from gridshed_trainer.ols.problem import Limits

# Relative to a rating, and in per unit of voltage: a state solved onto a limit is within it.
_ROUNDING = 1e-6


def flow_mva(state: State) -> Floats:
    """By branch, at the larger end. Where the rating is a current, it is the current as MVA at 1 pu."""
    if not len(at := state.current_at):
        return np.maximum(np.abs(state.from_mva), np.abs(state.to_mva))
    vm_pu = np.where((at >= 0) & (state.vm_pu[at] > 0), state.vm_pu[at], 1.0).reshape(2, -1)
    return np.asarray((np.abs([state.from_mva, state.to_mva]) / vm_pu).max(axis=0))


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
