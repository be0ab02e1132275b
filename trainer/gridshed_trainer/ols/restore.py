"""An outage island by island, with or without a power flow: who can act in time, and the shed needed."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.powerflow import DROOP, PowerFlow, carry_out
from gridshed_trainer.grid.state import CollapseError, ImbalanceError, State
from gridshed_trainer.ols.offers import offers
from gridshed_trainer.ols.outcome import infeasible
from gridshed_trainer.ols.problem import Limits, Solution
from gridshed_trainer.ols.security import flow_mva, is_secure
from gridshed_trainer.ols.solver import Solver

# Who can act in time. A scheme that waits for a steady state needs one to exist.
Defence = Literal["steady_state", "over_frequency", "under_voltage", "under_frequency"]
_BY_URGENCY: tuple[Defence, ...] = ("steady_state", "over_frequency", "under_voltage", "under_frequency")

# With every unit exactly at Pmax, rounding alone would decide whether a power flow exists.
_HEADROOM_MW = 1e-3
# An optimum can lie on the nose of the PV curve, where no power flow converges. More shed moves it off.
_EXTRA_SHED = (0.0, 0.002, 0.01, 0.03, 0.1, 0.3)
_ANY_VOLTAGE_PU = (0.5, 1.5)

_SURPLUS = "the units cannot back off to the load that is left, and shedding adds to the surplus"
_UNCONFIRMED = "no power flow confirms the shed that the solver found"


@dataclass(frozen=True)
class Island:
    """Its states and its solution are over all buses of the case, with the other islands de-energised."""

    buses: Flags
    defence: Defence
    deficit_mw: float  # what load and losses need beyond ΣPmax; below 0, what they leave of ΣPmin
    unaided: State | None  # with no action; None if there is no such power flow
    solution: Solution
    # Where `unaided` is None: the power flow that confirms the solution. If the solution is infeasible, it is
    # that of the cheapest action which brings back any power flow, outside the limits.
    restored: State | None = None


@dataclass(frozen=True)
class Restoration:
    """`solution` is infeasible if any island's is, but has NaN only in those islands and in its cost."""

    solution: Solution
    defence: Defence | None  # the most urgent of the islands'; None if the whole grid is dark
    islands: tuple[Island, ...]
    lost_buses: Flags  # de-energised by the outage itself
    lost_load_mw: float


def restore(
    flow: PowerFlow, solver: Solver, pre: State, pd_mw: Floats | None = None, qd_mvar: Floats | None = None
) -> Restoration:
    """`solver` is that of the flow's network. The loads after the event are those before it, unless given."""
    network = flow.network
    pd_mw, qd_mvar = pre.pd_mw if pd_mw is None else pd_mw, pre.qd_mvar if qd_mvar is None else qd_mvar
    lost = network.case.buses.in_service & ~network.energised, network.lost_load_mw(pd_mw)
    if not len(network.references):
        return Restoration(infeasible(pre, network.why_dark, "none"), None, (), *lost)
    parts = [flow.only((island,)) for island in range(len(network.references))]
    islands = tuple(_island(part, solver.on(part.network), pre, pd_mw, qd_mvar) for part in parts)
    defence = max((island.defence for island in islands), key=_BY_URGENCY.index)
    return Restoration(_merged(network, islands), defence, islands, *lost)


def _island(flow: PowerFlow, solver: Solver, pre: State, pd_mw: Floats, qd_mvar: Floats) -> Island:
    network, buses = flow.network, flow.network.energised
    lowest, highest = (network.within_limits(np.full(len(buses), end)) for end in (-np.inf, np.inf))
    demand = _demand_mw(network, pre, pd_mw)
    try:
        post = flow.solve(pd_mw, qd_mvar, start=pre)
    except ImbalanceError as error:
        deficit = error.deficit_mw
    except CollapseError:
        deficit = float(demand - np.clip(demand, lowest.sum(), highest.sum()))
    else:
        return Island(buses, "steady_state", 0.0, post, solver.solve(pre, post))
    if deficit < 0:
        return Island(buses, "over_frequency", deficit, None, infeasible(pre, _SURPLUS, "none"))

    ceiling = network.within_limits(highest - _HEADROOM_MW)
    output = ceiling if deficit else np.minimum(_governed(network, demand), ceiling)
    guess = _guess(flow, pre, pd_mw, qd_mvar, output)
    solution, state = _confirmed(flow, solver, pre, guess, ceiling)
    if solution.status == "infeasible":
        unlimited = Limits(np.zeros_like(solver.limits.rate_mva), *_ANY_VOLTAGE_PU)
        _, state = _confirmed(
            flow, Solver(network, solver.prices, unlimited, "deployable"), pre, guess, ceiling
        )
    return Island(buses, "under_frequency" if deficit else "under_voltage", deficit, None, solution, state)


def _demand_mw(network: Network, pre: State, pd_mw: Floats) -> float:
    """The island's load, and what its branches and shunts drew before the event."""
    drawn = pd_mw + network.case.buses.fixed_mva.real + network.case.buses.gs_mw * pre.vm_pu**2
    return float(drawn[network.energised].sum() + (pre.from_mva + pre.to_mva).real[network.in_service].sum())


def _governed(network: Network, demand_mw: float) -> Floats:
    """The outputs that meet a demand, shared as in the power flow. Their sum is linear between P limits."""
    weight, schedule = np.maximum(network.pmax_mw, 0.0), network.schedule_mw
    moves = weight > 0
    limits = np.array([network.pmin_mw, network.pmax_mw])
    levels = np.unique(np.append((limits - schedule)[:, moves] / weight[moves], 0.0))
    totals = [network.within_limits(schedule + level * weight).sum() for level in levels]
    return network.within_limits(schedule + np.interp(demand_mw, totals, levels) * weight)


def _guess(flow: PowerFlow, pre: State, pd_mw: Floats, qd_mvar: Floats, pg_mw: Floats) -> State:
    """Stands in for the state with no action: its loads and outputs, and the voltages from before."""
    network, live = flow.network, flow.network.energised
    pickup = (pg_mw - network.schedule_mw).sum() / np.maximum(network.pmax_mw, 0.0).sum()
    return replace(
        pre,
        freq_hz=flow.nominal_hz * (1 - DROOP * pickup) * live,
        pd_mw=pd_mw * live,
        qd_mvar=qd_mvar * live,
        pg_mw=pg_mw,
        qg_mvar=np.clip(pre.qg_mvar, network.qmin_mvar, network.qmax_mvar),
        energised=live,
        q_limit=pre.q_limit * network.regulated,
        lost_load_mw=network.lost_load_mw(pd_mw),
    )


def _confirmed(
    flow: PowerFlow, solver: Solver, pre: State, guess: State, ceiling_mw: Floats
) -> tuple[Solution, State | None]:
    """The optimum and the power flow that it brings about, solved from the voltages before the event."""
    found = solver.solve_unsettled(pre, guess, ceiling_mw)
    if found.status == "infeasible":
        return found, None
    _, offer = offers(flow.network, solver.prices)
    deployable = solver.formulation == "deployable"
    for extra in _EXTRA_SHED if deployable else (0.0,):
        shed = np.minimum(found.shed_mw * (1 + extra), np.maximum(offer.share * guess.pd_mw, 0.0))
        try:
            state = carry_out(flow, pre, guess, found.reserve_mw, shed)
        except CollapseError:
            continue
        if is_secure(state, solver.limits):
            dearer = float((offer.a2 * (shed + found.shed_mw) + offer.b2) @ (shed - found.shed_mw))
            confirmed = replace(found, shed_mw=shed, vm_pu=state.vm_pu, flow_mva=flow_mva(state))
            return replace(confirmed, cost_per_hour=found.cost_per_hour + dearer), state
    if not deployable:  # that optimum also sets voltages, which the power flow does not
        return found, None
    return infeasible(guess, _UNCONFIRMED, found.method), None


def _merged(network: Network, islands: tuple[Island, ...]) -> Solution:
    solutions = [island.solution for island in islands]
    worst = max(solutions, key=lambda solution: ("secure", "optimal", "infeasible").index(solution.status))

    def joined(name: str, island_of: Indices) -> Floats:
        members = [island_of == k for k in range(len(islands))]
        return np.asarray(np.select(members, [getattr(solution, name) for solution in solutions]), np.float64)

    return replace(
        worst,
        cost_per_hour=sum(solution.cost_per_hour for solution in solutions),
        reserve_mw=joined("reserve_mw", network.island),
        shed_mw=joined("shed_mw", network.island),
        alpha=joined("alpha", network.island),
        alpha_shed=joined("alpha_shed", network.island),
        vm_pu=joined("vm_pu", network.island),
        flow_mva=joined(
            "flow_mva", np.where(network.in_service, network.island[network.case.branches.from_bus], -1)
        ),
    )
