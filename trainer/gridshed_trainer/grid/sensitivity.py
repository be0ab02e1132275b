"""How flows and voltages answer the agents' actions, through the power flow with its shared slack."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.grid.injection import end_gradient, powers
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.powerflow import PowerFlow
from gridshed_trainer.grid.state import State

_AT_LIMIT_MW = 1e-6


@dataclass(frozen=True)
class Sensitivities:
    """Each [listed, bus], per MW."""

    flow_by_reserve: Floats  # MVA at the branch's larger end
    flow_by_shed: Floats
    vm_by_reserve: Floats  # pu
    vm_by_shed: Floats


def sensitivities(
    flow: PowerFlow, state: State, branch_indices: ArrayLike, bus_indices: ArrayLike
) -> Sensitivities:
    """Derivatives at `state`, by one adjoint solve for each listed branch and bus (positions, from 0).

    Units on a Q limit stay there, and units on a P limit take no part in the slack. A MW of reserve counts
    as delivered wherever it is asked for: keeping it within its bounds is left to the caller.
    """
    network = flow.network
    branches, buses = np.asarray(branch_indices, np.int64), np.asarray(bus_indices, np.int64)
    gradients = np.zeros((len(branches) + len(buses) + 1, 2 * len(network.island)))
    _fill_flow_gradients(gradients, network, state, branches)
    gradients[len(branches) + np.arange(len(buses)), 2 * buses + 1] = 1 / network.case.base_mva
    gradients[-1, 2 * network.references] = 1.0
    adjoint = flow.linearised(state).solve(gradients, transposed=True)

    # An injection moves its island's slack by whatever keeps the reference angle where it is.
    adjoint, reference = adjoint[:-1], adjoint[-1]
    for island in range(len(network.references)):
        members = network.island == island
        part = _slack_weights(network, state, members)
        slack = adjoint[:, 0::2] @ part / (reference[0::2] @ part)
        adjoint -= np.outer(slack, reference * np.repeat(members, 2))

    by_reserve = adjoint[:, 0::2] * network.energised
    held = network.regulated & (state.q_limit == 0)
    mvar_per_mw = state.qd_mvar / np.where((state.pd_mw > 0) & ~held, state.pd_mw, np.inf)
    by_shed = by_reserve + adjoint[:, 1::2] * mvar_per_mw
    split = len(branches)
    return Sensitivities(by_reserve[:split], by_shed[:split], by_reserve[split:], by_shed[split:])


def _fill_flow_gradients(gradients: Floats, network: Network, state: State, branches: Indices) -> None:
    """∂|S| = Re(conj(S)·∂S) / |S| at the larger end, or ∂(|S|/V) where the rating is a current."""
    y, vm = network.admittances, np.where(network.energised, state.vm_pu, 1.0)
    _, at_end, cross = powers(y, state.va_rad, vm)
    for row, branch in enumerate(branches):
        other = branch + len(network.in_service)
        current = len(network.current_at) > 0 and network.current_at[branch] >= 0
        first, second = (abs(at_end[k]) / (vm[y.near[k]] if current else 1.0) for k in (branch, other))
        end = branch if first >= second else other
        if at_end[end] != 0:
            near, far = y.near[end], y.far[end]
            gradient = np.array(end_gradient(at_end[end], cross[end], vm[near], vm[far]))
            columns = [2 * near, 2 * near + 1, 2 * far, 2 * far + 1]
            gradients[row, columns] = (at_end[end].conjugate() * gradient).real / abs(at_end[end])
            if current:
                gradients[row, 2 * near + 1] -= abs(at_end[end]) / vm[near]
                gradients[row] /= vm[near]


def _slack_weights(network: Network, state: State, members: Flags) -> Floats:
    weights: Floats = np.maximum(network.pmax_mw, 0.0) * members
    inside = (state.pg_mw > network.pmin_mw + _AT_LIMIT_MW) & (state.pg_mw < network.pmax_mw - _AT_LIMIT_MW)
    return weights * inside if weights[inside].any() else weights
