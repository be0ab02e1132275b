"""Which agents have something to look at, judged for all of them at once. Each test errs towards yes."""

import math
from collections.abc import Sequence

import numpy as np

from gridshed_agent.core.ascent import LEAST_MW
from gridshed_agent.core.decision import Decider
from gridshed_agent.core.features import features
from gridshed_agent.core.limits import ALARM_LEVEL
from gridshed_agent.core.movement import triggers_of
from gridshed_agent.core.reporting import ANSWERS_FROM
from gridshed_agent.core.reports import Violation
from gridshed_agent.core.signals import VM, Flags, Floats, branch_p, branch_q
from gridshed_agent.core.trained_range import widened_range
from gridshed_agent.core.violations import Surroundings
from gridshed_trainer.data.meters import Site
from gridshed_trainer.grid.case import Indices

# Of a trigger. An agent's own state before differs from the mean here by noise, and by its age in a ramp.
_STIRRED, _MOVING = 0.75, 0.5
# An agent works out the loading at a line's far end, where another meter with another gain reads it.
_NEAR_LOADING, _NEAR_AT_ONE_END = 0.975, 0.9
_IDLE = 0.75  # of a trigger; an agent takes a line for open under half of it
_WORTH_A_LOOK = 0.9  # of the price at which a bus begins to act
# The two snapshots here and an agent's own are means of nearly the same frames.
_GATE_ODDS, _NOVELTY = 10.0, 0.7  # times lower than the model's threshold, and a share of the other


def may_answer(decider: Decider, pre: Floats, post: Floats) -> bool:
    """Whether an agent that measures about this step may act on it, or raise an alarm."""
    card = decider.card
    if not (card.reserve or card.shed):  # its graph is a constant
        return False
    alpha, alpha_shed, gate, novelty = (x.item() for x in decider.network(features(pre, post)[None]))
    closed = _GATE_ODDS * gate * (1 - card.gate_min) < card.gate_min * (1 - gate)
    return not (closed and novelty <= _NOVELTY * card.novelty_max and math.isfinite(alpha + alpha_shed))


class Attention:
    """Agents are in the order of their bus numbers, and signals in that of `Meters.read`."""

    def __init__(self, agents: Sequence[tuple[Site, Decider]], signals: int) -> None:
        agents = sorted(agents, key=lambda agent: agent[0].number)
        self.buses: Indices = np.array([site.number for site, _ in agents], np.int64)
        self.spans = [site.span for site, _ in agents]
        self._owner = np.zeros(signals, np.int64)
        self._trigger = np.full(signals, np.inf)
        self._range = np.array([[-np.inf], [np.inf]]).repeat(signals, axis=1)
        self._band = self._range.copy()
        self._first_price = np.full((2, len(agents)), np.inf)  # for a reserve, and for a shed
        self._neighbours: dict[int, list[int]] = {}
        lines, switched = [], []
        for place, (site, decider) in enumerate(agents):
            card, at = decider.card, {name: site.span.start + k for k, name in enumerate(decider.names)}
            self._owner[site.span], self._trigger[site.span] = place, triggers_of(decider).own
            self._range[:, site.span] = widened_range(card)
            if card.voltage_band_pu and VM in at:
                self._band[:, at[VM]] = np.add(card.voltage_band_pu, (1 - ALARM_LEVEL, ALARM_LEVEL - 1))
            for line in card.lines:
                places = at[branch_p(line.row)], at[branch_q(line.row)], at[VM] if line.current else -1
                lines.append((*places, line.row, line.rating_mva))
            if card.reserve:
                self._first_price[0, place] = 2 * card.reserve.a1 * LEAST_MW
            if card.shed:
                self._first_price[1, place] = card.shed.b2
            if card.offers:
                grid = Surroundings(decider, card.offers)
                switched += [(at[branch_p(row)], at[branch_q(row)]) for row in grid.switchable]
                for far_bus in grid.far_bus.values():
                    self._neighbours.setdefault(far_bus, []).append(place)
        columns = np.reshape(lines, (-1, 5)).T
        self._p, self._q, self._vm, rows = columns[:4].astype(np.int64)
        both_ends = np.bincount(rows)[rows] > 1
        self._other_end = np.bincount(rows, self._p)[rows].astype(np.int64) - self._p * both_ends
        self._near_mva = columns[4] * np.where(both_ends, _NEAR_LOADING, _NEAR_AT_ONE_END)
        self._has_currents = bool((self._vm >= 0).any())
        self._switched = np.reshape(switched, (-1, 2)).astype(np.int64)
        self._stirring = _STIRRED * self._trigger

    def stirred(self, before: Floats, last: Floats, now: Floats) -> Indices:
        """Those with a signal that has left its state before in two frames running, as a step must."""
        signals = np.flatnonzero(np.abs(now - before) > self._stirring)
        twice = np.abs(last[signals] - before[signals]) > self._stirring[signals]
        return np.asarray(self._owner[signals[twice]])

    def moving(self, early: Floats, late: Floats) -> Indices:
        """From the means at the start and at the end of a window."""
        return self._owner[np.flatnonzero(np.abs(late - early) > _MOVING * self._trigger)]

    def signals_of(self, agents: Flags) -> Flags:
        return np.asarray(agents[self._owner])

    def near_a_limit(self, now: Floats) -> Indices:
        near_mva = self._near_mva * (
            np.where(self._vm < 0, 1.0, now[self._vm]) if self._has_currents else 1.0
        )
        near = now[self._p] ** 2 + now[self._q] ** 2 > near_mva**2
        ends = np.append(self._p[near], self._other_end[near])
        return np.append(self._owner[ends], self._outside(now, self._band))

    def outside_range(self, now: Floats) -> Indices:
        return self._outside(now, self._range)

    def with_open_lines(self, now: Floats) -> Indices:
        idle = (np.abs(now[self._switched]) < _IDLE * self._trigger[self._switched]).all(axis=1)
        return np.asarray(self._owner[self._switched[idle, 0]])

    def answering(self, bus: int, violation: Violation) -> Indices:
        """Those that tell the bus that its report is heard, its neighbours first."""
        sensitive = np.flatnonzero(np.abs(violation.relief.dense(self.buses)) >= ANSWERS_FROM)
        return np.array(list(dict.fromkeys((*self._neighbours.get(bus, ()), *sensitive.tolist()))), np.int64)

    def would_act(self, alpha: Floats) -> Flags:
        """For [reserve or shed, agent] bounds on the size of α, at agents that hold no setpoint."""
        return np.asarray((alpha > _WORTH_A_LOOK * self._first_price).any(axis=0))

    def _outside(self, now: Floats, bounds: Floats) -> Indices:
        return self._owner[np.flatnonzero((now < bounds[0]) | (now > bounds[1]))]
