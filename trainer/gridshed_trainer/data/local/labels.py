"""Solves one pack of outages: the state after it, each outage's limits, and the optimal response."""

from dataclasses import dataclass, replace

import numpy as np

from gridshed_agent.core.rule import reserve_bounds, reserve_within, shed_bound
from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.data.events import Event, SampleError
from gridshed_trainer.data.local.packing import Pack
from gridshed_trainer.data.local.screen import FELT_LOADING
from gridshed_trainer.data.point_layout import STRESS_PER_PU
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.grid.powerflow import PowerFlow
from gridshed_trainer.grid.sensitivity import sensitivities
from gridshed_trainer.grid.state import CollapseError, State
from gridshed_trainer.ols.offers import offers
from gridshed_trainer.ols.problem import Limits, Solution
from gridshed_trainer.ols.security import loading
from gridshed_trainer.ols.solver import Solver
from gridshed_trainer.study.study import Study

LIMITS = 4  # that are watched for each outage
_WATCHED_STRESS = 0.9
_VIOLATED = 1 + 1e-6
# A bus is of use to a limit if a MW there brings this many MW of relief, or this share of what the best does.
_USEFUL_MW, _USEFUL_SHARE = 0.02, 0.05
_ATTAINABLE = 0.7  # of the relief that the slopes promise
_NO_CEILING_PU = 2.0  # no shed lowers a voltage, so a high one is left to the agents' alarm
_BEYOND_HELP = "infeasible: the buses that have an effect on a limit cannot relieve it"


@dataclass(frozen=True)
class Labelled:
    """By member of the pack, unless noted. A limit's stress is 1 at the limit."""

    event: Event
    pushed: Floats  # the highest stress that the outage adds to
    stress: Floats  # [member, limit], with no action
    acts: Flags
    failures: dict[int, str]
    prices: Floats  # [4, bus]: α, α_shed, and the reserve and shed that they give
    slopes: Floats  # [2, limit, bus]: per MW of reserve and of shed, for the limits of the bus's owner
    solver: Solver | None = None


def stress_of(state: State, limits: Limits) -> Floats:
    """Of each rating, and then of each lower voltage limit."""
    sag = (1 + (limits.vmin_pu - state.vm_pu) * STRESS_PER_PU) * state.energised
    return np.append(loading(state, limits), sag)


def after_pack(study: Study, pack: Pack, pre: State, drift: Floats) -> tuple[Event, Floats]:
    """The event with no label, and the highest stress that each member adds to. Raises SampleError."""
    try:
        flow, post = study.power_flow(pack.contingency).solve_surviving(
            pre.pd_mw * drift, pre.qd_mvar * drift, start=pre
        )
    except CollapseError as error:
        raise SampleError(f"collapse: {error}") from None
    stress, pushed = stress_of(post, study.limits), np.zeros(len(pack.members))
    felt = (stress - stress_of(pre, study.limits) > FELT_LOADING) | (stress > _VIOLATED)
    np.maximum.at(pushed, _limit_owner(pack)[felt], stress[felt])
    return Event(pre, post, flow=flow), pushed


def label_pack(study: Study, pack: Pack, pre: State, drift: Floats) -> Labelled:
    """Raises SampleError if the pack has no power flow, or a low voltage that cannot be mended."""
    event, pushed = after_pack(study, pack, pre, drift)
    assert event.flow
    everywhere, owner, buses = stress_of(event.post, study.limits), _limit_owner(pack), len(pre.pd_mw)
    stress, slopes = np.zeros((len(pushed), LIMITS)), np.zeros((2, LIMITS, buses))
    # By member: the share of the relief within reach that it needs. By limit: what is then left as a margin.
    strain, spare = np.zeros(len(pushed)), np.zeros(len(everywhere))
    if len(near := np.flatnonzero(pushed > _WATCHED_STRESS)):
        watched = np.argpartition(-everywhere * (owner == near[:, None]), LIMITS)[:, :LIMITS]
        found = _slopes(study, event.flow, event.post, watched.ravel())
        reach = _relief_within_reach(study, event, watched.ravel(), found).reshape(watched.shape)
        mine = owner[watched] == near[:, None]
        stress[near] = everywhere[watched] * mine
        strain[near] = ((stress[near] - 1) / np.maximum(reach, 1e-9)).max(axis=1)
        spare[watched[mine]] = (1 + reach - stress[near])[mine] * (pushed[owner[watched[mine]]] > _VIOLATED)
        theirs = mine[:, :, None] & (pack.bus_owner == near[:, None, None])
        slopes = (found.reshape(2, *theirs.shape) * theirs).sum(axis=1)
    labelled = Labelled(event, pushed, stress, pushed > _VIOLATED, {}, np.zeros((4, buses)), slopes)
    margin = np.clip(spare[:-buses], 0.0, study.settings.limits.margin)
    return _with_optimum(study, pack, labelled, strain, margin)


def _with_optimum(study: Study, pack: Pack, labelled: Labelled, strain: Floats, margin: Floats) -> Labelled:
    """Where there is none, the member under most strain is given up, and its lines lose their ratings."""
    event, acts = labelled.event, labelled.acts & (strain < 1)
    assert event.flow
    failures = dict.fromkeys(np.flatnonzero(labelled.acts & ~acts).tolist(), _BEYOND_HELP)
    sagging = pack.bus_owner[stress_of(event.post, study.limits)[len(margin) :] > _VIOLATED]
    while acts.any():
        if not acts[sagging].all():  # a voltage limit cannot be lifted bus by bus
            raise SampleError(next(iter(failures.values()), _BEYOND_HELP))
        rate_mva = study.limits.rate_mva * ~np.isin(pack.branch_owner, list(failures))
        limits = replace(study.limits, rate_mva=rate_mva, vmax_pu=_NO_CEILING_PU)
        solver = Solver(event.flow.network, study.prices, limits, study.settings.formulation, margin)
        # Ipopt may take minutes on a large grid, and no sample is worth that.
        solution = solver.solve_fast(event.pre, event.post)
        if solution and solution.status == "optimal":
            event = replace(event, solution=solution)
            prices = _local_prices(study, event, solution) * acts[pack.bus_owner]
            return replace(labelled, event=event, acts=acts, failures=failures, prices=prices, solver=solver)
        worst = int(np.argmax(np.where(acts, strain, -np.inf)))
        acts[worst] = False
        failures[worst] = f"infeasible: {solution.cause if solution else 'the solver did not converge'}"
    return replace(labelled, acts=acts, failures=failures)


def room_mw(study: Study, event: Event) -> Floats:
    """[3, bus]: the bounds of the reserve, and the most that can be shed."""
    assert event.flow
    network = event.flow.network
    reserve, shed = offers(network, study.prices)
    start_mw = network.starting_output(event.pre, event.post)
    return np.array((*reserve_bounds(reserve, start_mw), shed_bound(shed, event.post.pd_mw)))


def _limit_owner(pack: Pack) -> Indices:
    return np.append(pack.branch_owner, pack.bus_owner)


def _slopes(study: Study, flow: PowerFlow, state: State, limits: Indices) -> Floats:
    """[2, limit, bus]"""
    lines, rating = len(study.case.branches), study.limits.rate_mva
    is_line = limits < lines
    try:
        found = sensitivities(flow, state, limits[is_line], limits[~is_line] - lines)
    except CollapseError as error:
        raise SampleError(f"collapse: {error}") from None
    slopes = np.zeros((2, len(limits), len(state.vm_pu)))
    slopes[:, is_line] = found.flow_by_reserve, found.flow_by_shed
    slopes[:, is_line] /= np.where(rating > 0, rating, np.inf)[limits[is_line], None]
    slopes[:, ~is_line] = -STRESS_PER_PU * np.array((found.vm_by_reserve, found.vm_by_shed))
    return slopes


def _relief_within_reach(study: Study, event: Event, limits: Indices, slopes: Floats) -> Floats:
    """For each limit. The AC-OLS may buy more, at a price of hundreds of MW shed for each MW of relief."""
    down, up, sheddable = room_mw(study, event)
    rating = study.limits.rate_mva
    of_line = _USEFUL_MW / np.maximum(rating[np.minimum(limits, len(rating) - 1)], _USEFUL_MW)
    least = np.where(limits < len(rating), of_line, _USEFUL_SHARE * np.abs(slopes).max(axis=(0, 2)))
    by_reserve, by_shed = np.where(np.abs(slopes) >= least[:, None], -slopes, 0.0)
    relief = np.maximum(by_reserve * down, by_reserve * up) + np.maximum(by_shed * sheddable, 0.0)
    return np.asarray(_ATTAINABLE * relief.sum(axis=1))


def _local_prices(study: Study, event: Event, solution: Solution) -> Floats:
    """α without its system-wide part.

    That part moves every unit in proportion to its size, also at buses that see nothing and cannot act. The
    governors do just that without being asked, so a unit that also followed it would do it twice.
    """
    assert event.flow
    network = event.flow.network
    (down, up, _), reserve = room_mw(study, event), offers(network, study.prices)[0]
    free = (solution.reserve_mw > down + 1e-6) & (solution.reserve_mw < up - 1e-6)
    weight, island = free * np.maximum(network.pmax_mw, 0.0), network.island + 1
    common = np.bincount(island, weight * solution.alpha) / np.maximum(np.bincount(island, weight), 1e-9)
    alpha = solution.alpha - common[island]
    return np.array((alpha, solution.alpha_shed, reserve_within(reserve, alpha, down, up), solution.shed_mw))
