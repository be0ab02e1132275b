"""The small problem of a round: the rise in each limit's price that buys the relief it needs.

It is the linearised dual of load shedding: α = α₀ + Σ μ·sensitivity, and the rule turns α into MW.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from gridshed_agent.core.reports import OpenLine
from gridshed_agent.core.signals import Floats

_SWEEPS = 6
_TRIED = np.concatenate(([0.0], np.geomspace(1e-4, 1, 40)))  # shares of the largest rise
_REFINED = np.linspace(0, 1, 12)
# Of the relief that any price can buy. The rest comes from buses that hardly help.
_WORTH_BUYING = 0.97
# A branch that carries more than this share of a transfer between its ends splits the grid.
BRIDGE = 0.98
_TWINS = 0.98  # the cosine between two limits' sensitivities
_LEAST_MW = 0.05  # of relief, that is worth a rise


@dataclass(frozen=True)
class Market:
    """By bus. Prices and actions are pairs, [reserve or shed, bus]."""

    offers: Floats  # the columns of an OfferTable
    alpha: Floats
    shed_mw: Floats | float = 0.0  # already off, and not to be taken back

    def actions(self, shift: Floats | float = 0.0) -> Floats:
        """At α + shift, which may have further axes in front."""
        reserve_slope, down_mw, up_mw, shed_slope, shed_price, most_mw = self.offers
        actions: Floats = self.alpha + shift
        reserve, shed = actions[..., 0, :], actions[..., 1, :]
        reserve[:] = np.minimum(np.maximum(reserve_slope * reserve, -down_mw), up_mw)
        shed[:] = np.maximum(np.minimum(shed_slope * (shed - shed_price), most_mw), self.shed_mw)
        return actions


def both_actions(relief: Floats, is_line: bool) -> Floats:
    """A limit's sensitivities to reserve and to shed. A unit's MW is taken to leave the voltage as it is."""
    return np.array((relief * is_line, relief))


def price_rises(market: Market, rows: Floats, needed_mw: Floats, most: Floats) -> Floats:
    """By coordinate ascent. `rows` is [limit, reserve or shed, bus], and `most` bounds each rise.

    Limits that overload together share the relief that either price buys, so it is not bought twice.
    """
    start = market.actions()
    market = Market(market.offers, market.alpha, start[1])
    rises, needed_mw = np.zeros(len(rows)), _without_twins(rows, needed_mw)
    for _ in range(_SWEEPS if len(rows) > 1 else 1):
        before = rises.copy()
        for limit, row in enumerate(rows):
            rises[limit] = 0.0
            others = np.tensordot(rises, rows, 1)
            rises[limit] = _rise(market, others, row, needed_mw[limit] + np.sum(row * start), most[limit])
        if np.allclose(rises, before, rtol=0.01):
            break
    return rises


def _without_twins(rows: Floats, needed_mw: Floats) -> Floats:
    """Of lines in parallel or in series, the first takes the need of all.

    Any split of the price would do for them, and agents whose readings differ a little must not pick two.
    """
    products, needed_mw = np.tensordot(rows, rows, ((1, 2), (1, 2))), needed_mw.copy()
    for first, second in combinations(range(len(rows)), 2):
        shared = products[first, second]
        if needed_mw[first] > -np.inf and shared > _TWINS * np.sqrt(
            products[first, first] * products[second, second]
        ):
            needed_mw[first] = max(needed_mw[first], needed_mw[second] * products[first, first] / shared)
            needed_mw[second] = -np.inf
    return needed_mw


def _rise(market: Market, others: Floats, row: Floats, wanted_mw: float, most: float) -> float:
    def relief(rises: Floats) -> Floats:
        bought: Floats = (market.actions(others + rises[:, None, None] * row) * row).sum(axis=(1, 2))
        return bought

    rises = max(most, 0.0) * _TRIED
    bought = relief(rises)
    wanted_mw = min(wanted_mw, bought[0] + _WORTH_BUYING * (bought[-1] - bought[0]))
    if wanted_mw <= bought[0] + _LEAST_MW:
        return 0.0
    above = int(np.argmax(bought >= wanted_mw))
    rises = rises[above - 1] + (rises[above] - rises[above - 1]) * _REFINED
    return float(np.interp(wanted_mw, relief(rises), rises))


def with_lines_open(flow: Floats, buses: NDArray[np.int64], opened: Iterable[tuple[int, OpenLine]]) -> Floats:
    """A branch's factors once these lines are open, each given with the bus that reports it.

    For one line k from a to b:  S[l] = H[l] + LODF·H[k],  LODF = (H[l,a] − H[l,b]) / (1 − H[k,a] + H[k,b]).
    """
    lines = list(opened)
    rows = np.array([flow, *(line.flow.dense(buses) for _, line in lines)])
    for k, (bus, line) in enumerate(lines, 1):
        across = rows @ ((buses == bus) * 1.0 - (buses == line.far_bus))
        if 0 < across[k] < BRIDGE:
            rows = rows + np.outer(across / (1 - across[k]), rows[k])
    return np.asarray(np.clip(rows[0], -1.0, 1.0))
