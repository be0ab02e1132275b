"""The grid under one contingency: admittances, islands, and the surviving units of each bus as one."""

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid.case import Case, Contingency, Indices
from gridshed_trainer.grid.compiled import kernel
from gridshed_trainer.grid.state import Dispatch, Phasors, State

_INTACT = Contingency()


class Admittances(NamedTuple):
    """By branch end, in per unit: the m from ends, then the m to ends. All 0 for a branch that is out.

    The current leaving an end is own·V[near] + mutual·V[far].
    """

    near: Indices
    far: Indices
    own: Phasors
    mutual: Phasors
    shunt: Phasors  # by bus
    fixed: Phasors = np.zeros(0, np.complex128)  # by bus: a power drawn at any voltage; empty if none is


class Network:
    """Arrays are by bus unless noted. A de-energised bus has island -1 and no units.

    An island that holds one of the buses in `dark` is de-energised, whatever its units.
    """

    def __init__(
        self, case: Case, dispatch: Dispatch, contingency: Contingency = _INTACT, dark: Flags | None = None
    ) -> None:
        self.case, self.dispatch, self.contingency = case, dispatch, contingency
        branches, units = case.branches, case.generators
        closed = _without(branches.in_service, contingency.branches, "branch")
        running = _without(units.in_service, contingency.generators, "generator")

        part = _components(len(case.buses), branches.from_bus, branches.to_bus, closed)
        before = _components(len(case.buses), branches.from_bus, branches.to_bus, branches.in_service)
        self.splits = bool(part.max() > before.max())
        self.upsets_balance = self.splits or bool(contingency.generators)
        viable = _viable(case, part, running)
        if dark is not None:
            viable[part[dark]] = False
        # The cause to give if no island is energised. Units that were left with no load have tripped.
        self.why_dark = "no load is left" if (units.pmax_mw[running] > 0).any() else "no generation is left"
        self.energised: Flags = viable[part] & case.buses.in_service
        self.island: Indices = np.where(self.energised, np.cumsum(viable)[part] - 1, -1)
        self.in_service: Flags = closed & self.energised[branches.from_bus]  # by branch
        self.running: Flags = running & self.energised[units.bus]  # by generator
        self.admittances = admittances(case, self.in_service, self.energised)
        self.fixed_mva: Phasors = self.admittances.fixed * case.base_mva  # as in State, like the next
        self.current_at: Indices = np.zeros(0, np.int64)
        if case.current_rated.any():
            self.current_at = np.where(np.tile(case.current_rated, 2), self.admittances.near, -1)

        fixed = np.full(len(units), np.nan) if dispatch.fixed_mvar is None else dispatch.fixed_mvar
        self.pmin_mw = _by_bus(case, units.pmin_mw, self.running)
        self.pmax_mw = _by_bus(case, units.pmax_mw, self.running)
        self.qmin_mvar = _by_bus(case, np.where(np.isnan(fixed), units.qmin_mvar, fixed), self.running)
        self.qmax_mvar = _by_bus(case, np.where(np.isnan(fixed), units.qmax_mvar, fixed), self.running)
        unlimited = case.buses.q_unlimited & (_by_bus(case, np.ones(len(units)), self.running) > 0)
        self.qmin_mvar[unlimited], self.qmax_mvar[unlimited] = -np.inf, np.inf
        self.schedule_mw = _by_bus(case, dispatch.pg_mw, self.running)
        self.regulated: Flags = self.qmax_mvar > self.qmin_mvar
        self.vset_pu: Floats = np.zeros(len(case.buses))  # 0 at a bus without units
        self.vset_pu[units.bus[self.running]] = dispatch.vset_pu[self.running]
        self.references = self._references(int(viable.sum()))  # by island: the bus whose angle is held

        self._intact_schedule_mw = _by_bus(case, dispatch.pg_mw, units.in_service)
        intact_pmax = _by_bus(case, units.pmax_mw, units.in_service)
        self._surviving_share = self.pmax_mw / np.where(intact_pmax > 0, intact_pmax, np.inf)

    def only(self, islands: Collection[int]) -> "Network":
        """The same outage with every other island de-energised."""
        return Network(self.case, self.dispatch, self.contingency, ~np.isin(self.island, list(islands)))

    def stays_whole(self, branch: int) -> bool:
        """Whether this branch, from 0, is in service, and its island holds together without it."""
        return 0 <= branch < len(self.in_service) and bool(self._meshed[branch])

    @cached_property
    def _meshed(self) -> Flags:
        branches = self.case.branches
        return _in_loops(len(self.island), branches.from_bus, branches.to_bus, self.in_service)

    def surviving_output(self, pre: State) -> Floats:
        """What the surviving units gave before the event: their dispatch and their part of the pickup."""
        pickup = (pre.pg_mw - self._intact_schedule_mw) * self._surviving_share
        return self.within_limits(self.schedule_mw + pickup)

    def starting_output(self, pre: State, post: State) -> Floats:
        """The output from which reserves count. `post` is the state after the event, with no action.

        After a unit trip or a split, the governors have restored the balance before any agent acts.
        """
        return post.pg_mw if self.upsets_balance else self.surviving_output(pre)

    def lost_load_mw(self, pd_mw: Floats) -> float:
        return float(np.maximum(pd_mw[~self.energised & self.case.buses.in_service], 0.0).sum())

    def within_limits(self, pg_mw: Floats) -> Floats:
        """Clip to the P limits, which stretch to a dispatch that lies outside them."""
        lower, upper = np.minimum(self.pmin_mw, self.schedule_mw), np.maximum(self.pmax_mw, self.schedule_mw)
        return np.minimum(np.maximum(pg_mw, lower), upper)

    def _references(self, islands: int) -> Indices:
        rank = np.where(self.case.buses.reference, np.inf, self.pmax_mw)
        best = [np.argmax(np.where(self.island == island, rank, -np.inf)) for island in range(islands)]
        return np.array(best, dtype=np.int64)


def _without(in_service: Flags, rows: tuple[int, ...], kind: str) -> Flags:
    left = in_service.copy()
    for row in rows:
        if not 1 <= row <= len(left):
            raise ValueError(f"there is no {kind} {row}: the case has {len(left)}")
        left[row - 1] = False
    return left


def _by_bus(case: Case, values: Floats, counted: Flags) -> Floats:
    return np.bincount(case.generators.bus[counted], values[counted], len(case.buses)).astype(np.float64)


@kernel
def _components(buses: int, from_bus: Indices, to_bus: Indices, closed: Flags) -> Indices:
    """Number the connected parts by union-find. A bus's parent never comes after it."""
    parent = np.arange(buses)
    for branch in range(len(closed)):
        a, b = from_bus[branch], to_bus[branch] if closed[branch] else from_bus[branch]
        while parent[a] != a or parent[b] != b:
            parent[a], parent[b] = parent[parent[a]], parent[parent[b]]
            a, b = parent[a], parent[b]
        parent[max(a, b)] = min(a, b)
    part = np.empty(buses, np.int64)
    count = 0
    for bus in range(buses):
        part[bus] = count if parent[bus] == bus else part[parent[bus]]
        count += parent[bus] == bus
    return part


@kernel
def _in_loops(buses: int, from_bus: Indices, to_bus: Indices, closed: Flags) -> Flags:
    """By branch. Grows a spanning forest; each branch outside it closes a loop with its path through it."""
    parent, through, depth = np.full(buses, -1), np.full(buses, -1), np.full(buses, -1)
    first, following = np.full(buses, -1), np.empty(2 * len(closed), np.int64)  # lists of each bus's ends
    for end in range(2 * len(closed)):
        if closed[end // 2]:
            bus = to_bus[end // 2] if end % 2 else from_bus[end // 2]
            following[end], first[bus] = first[bus], end
    looped, queue, head, tail = closed.copy(), np.empty(buses, np.int64), 0, 0
    for root in range(buses):
        if depth[root] < 0:
            depth[root], queue[tail], tail = 0, root, tail + 1
        while head < tail:
            bus, head = queue[head], head + 1
            end = first[bus]
            while end >= 0:
                far = from_bus[end // 2] if end % 2 else to_bus[end // 2]
                if depth[far] < 0:
                    parent[far], through[far], depth[far] = bus, end // 2, depth[bus] + 1
                    looped[end // 2], queue[tail], tail = False, far, tail + 1
                end = following[end]
    for branch in np.flatnonzero(looped):
        a, b = from_bus[branch], to_bus[branch]
        while a != b:
            a, b = (a, b) if depth[a] >= depth[b] else (b, a)
            looped[through[a]], a = True, parent[a]
    return looped


def _viable(case: Case, part: Indices, running: Flags) -> Flags:
    """By part: it has generation, and is not just units with no load that must produce or hold no voltage."""
    capacity = np.bincount(part, _by_bus(case, np.maximum(case.generators.pmax_mw, 0.0), running))
    minimum = np.bincount(part, _by_bus(case, case.generators.pmin_mw, running))
    loads = np.bincount(part, (case.buses.pd_mw > 0) | (case.buses.fixed_mva.real > 0))
    units = case.generators
    holds_voltage = np.bincount(part, _by_bus(case, units.qmax_mvar - units.qmin_mvar, running)) > 0
    return np.asarray((capacity > 0) & ((loads > 0) | ((minimum <= 0) & holds_voltage)))


def admittances(case: Case, closed: Flags, energised: Flags) -> Admittances:
    """The π model behind an ideal transformer of ratio tap·e^(j·shift) at the from end."""
    branches, buses = case.branches, case.buses
    series = closed / np.where(closed, branches.r_pu + 1j * branches.x_pu, 1.0)
    own = series + 0.5j * branches.b_pu * closed
    ratio = branches.tap * np.exp(1j * np.radians(branches.shift_deg))
    return Admittances(
        near=np.concatenate([branches.from_bus, branches.to_bus]),
        far=np.concatenate([branches.to_bus, branches.from_bus]),
        own=np.concatenate([own / branches.tap**2, own]) + case.end_shunts_pu * np.tile(closed, 2),
        mutual=np.concatenate([-series / ratio.conj(), -series / ratio]),
        shunt=(buses.gs_mw + 1j * buses.bs_mvar) * energised / case.base_mva,
        fixed=buses.fixed_mva * energised / case.base_mva if buses.fixed_mva.any() else buses.fixed_mva[:0],
    )
