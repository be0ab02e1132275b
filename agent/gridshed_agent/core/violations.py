"""From a watched limit to a violation that can be priced: how much relief it needs, and from whom."""

import math
from collections.abc import Mapping

from gridshed_agent.core.decision import Decider
from gridshed_agent.core.factors import Factors, OfferTable
from gridshed_agent.core.limits import Limit
from gridshed_agent.core.pricing import BRIDGE, with_lines_open
from gridshed_agent.core.reports import OpenLine, Violation
from gridshed_agent.core.signals import Floats, branch_p, branch_q

# A line that carries mostly Mvar is taken to need no more than this many MW for each MVA.
_MOST_MW_PER_MVA = 2.0
# A shed sets Mvar free. Where those already run against the MW, it adds to them, and beyond this many for
# each MW it loads the line more than it relieves it.
_MOST_MVAR_AGAINST = 1.5
_MOST_MW = 1e5
# A low voltage answers a shed this much more than the intact grid's does, and again so with a line open here.
_WEAKENED = 2.0


class Surroundings:
    """The sensitivities on a bus's card."""

    def __init__(self, decider: Decider, table: OfferTable) -> None:
        self._decider, self._table, card = decider, table, decider.card
        self._rows = {row.branch: row for row in card.sensitivities}
        far = {signal.name: signal.far_bus for signal in card.signals}
        self.far_bus = {row: bus for row in self._rows if row and (bus := far[branch_p(row)]) is not None}
        idle = {signal.name: abs(signal.typical) < signal.trigger / 2 for signal in card.signals}
        # The transformer of a unit that is off carries nothing, and a large grid has hundreds of them.
        self.switchable = {
            row: bus
            for row, bus in self.far_bus.items()
            if not (idle[branch_p(row)] and idle[branch_q(row)] and self._is_bridge(row, card.bus, bus))
        }

    def _is_bridge(self, branch: int, bus: int, far_bus: int) -> bool:
        factors = self._rows[branch].factors
        return factors.at(bus) - factors.at(far_bus) >= BRIDGE

    def can_price(self, limit: Limit) -> bool:
        """No shed lowers a voltage that is too high."""
        return limit.branch in self._rows and limit.bound > 0

    def open_lines(self, snapshot: Floats) -> dict[int, tuple[int, OpenLine]]:
        """By branch, each with this bus."""
        decider = self._decider
        idle = dict(zip(decider.names, abs(snapshot) < decider.trigger / 2, strict=True))
        return {
            row: (decider.card.bus, OpenLine(row, far_bus, self._rows[row].factors))
            for row, far_bus in self.switchable.items()
            if idle[branch_p(row)] and idle[branch_q(row)]
        }

    def violation(
        self,
        limit: Limit,
        levels: tuple[float, float, float],
        snapshot: Floats,
        opened: Mapping[int, tuple[int, OpenLine]],
    ) -> Violation:
        """`levels` are the present one, the one that it is heading for, and the target."""
        level, final, target = levels
        row = self._rows[limit.branch]
        if limit.branch is None:
            # Half of a line's margin, since 1% of the voltage takes far more to gain.
            relief, target = row.factors, (1 + target) / 2
            mw_per_level = 1 / (row.scale * _WEAKENED ** (1 + bool(opened.keys() & self.far_bus.keys())))
        else:
            p_mw, q_mvar = (float(snapshot[place]) for place in limit.places)
            mw_per_level = limit.bound * min(math.hypot(p_mw, q_mvar) / (abs(p_mw) or 1e-9), _MOST_MW_PER_MVA)
            mw_per_level *= float(snapshot[limit.current.place]) if limit.current else 1.0
            buses = self._table.numbers
            others = (opened[branch] for branch in sorted(opened) if branch != limit.branch)
            flow = with_lines_open(row.factors.dense(buses), buses, others)
            helps = p_mw * q_mvar >= 0 or abs(q_mvar) < _MOST_MVAR_AGAINST * abs(p_mw)
            relief = Factors.largest(buses, -math.copysign(helps, p_mw) * flow)
        excess_mw = min(max((final - target) * mw_per_level, -_MOST_MW), _MOST_MW)
        relieved_mw = min(max(limit.peak - final, 0.0) * mw_per_level, _MOST_MW)
        return Violation(limit.branch, min(limit.reading(level), 100.0), excess_mw, 0.0, relief, relieved_mw)
