"""The problem of a round as one bus poses it: with all its peers, or with the far ends of its lines alone."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridshed_agent.core.factors import OfferTable
from gridshed_agent.core.pacing import Expectation
from gridshed_agent.core.pricing import Market, both_actions, price_rises
from gridshed_agent.core.reports import Violation
from gridshed_agent.core.response import Response
from gridshed_agent.core.signals import Floats

# With no word of the outage, the intact grid's sensitivities may be half of the true ones.
_FIRST_SHARE_ALONE = 0.8
# A bus that brings less relief than this for each MW is of no use to a line of its own.
_LEAST_USEFUL = 0.03


@dataclass(frozen=True)
class Bid:
    """By the name of the limit."""

    rises: dict[str, float]
    expected: dict[str, Expectation]


class Bidder:
    """It keeps an estimate of every bus's α, which says where on its offer each of them stands."""

    def __init__(self, bus: int, table: OfferTable, max_price: float) -> None:
        self._table, self._max_price = table, max_price
        self._own = table.numbers == bus
        self.forget()

    def forget(self) -> None:
        self._alpha = np.zeros((2, len(self._table.buses)))
        self._has_prediction = False

    def note(self, violation: Violation, rise: float) -> None:
        self._alpha = self._alpha + rise * self._row(violation)

    def with_peers(self, violations: Mapping[str, Violation], gain: float) -> Bid:
        """Every agent that holds the same reports finds the same rises."""
        violations = dict(sorted(violations.items()))
        rows = np.array([self._row(violation) for violation in violations.values()])
        self._add_prediction(violations, rows)
        return self._bid(Market(self._table.array, self._alpha), violations, rows, gain, 1.0)

    def alone(
        self, violations: Mapping[str, Violation], response: Response, helpers: Mapping[int, int], gain: float
    ) -> Bid:
        """`helpers` gives, by branch, a far end that can be expected to correct the same line."""
        rows = np.array([self._row(violation) for violation in violations.values()])
        first = not self._has_prediction
        self._add_prediction(violations, rows)
        rows[np.abs(rows) < _LEAST_USEFUL] = 0.0
        for row, violation in zip(rows, violations.values(), strict=True):
            row *= self._own | (self._table.numbers == helpers.get(violation.branch or 0, -1))
        offers, alpha = self._table.array.copy(), self._alpha.copy()
        offers[:, self._own] = response.offer[:, None]
        alpha[:, self._own] = [[response.held.alpha], [response.held.alpha_shed]]
        market = Market(offers, alpha, response.off_mw * self._own)
        return self._bid(
            market, violations, rows, gain * (_FIRST_SHARE_ALONE if first else 1), self._own * 1.0
        )

    def _row(self, violation: Violation) -> Floats:
        return both_actions(violation.relief.dense(self._table.numbers), violation.branch is not None)

    def _add_prediction(self, violations: Mapping[str, Violation], rows: Floats) -> None:
        """The relief that came before the first round shows roughly what prices the networks chose."""
        if not self._has_prediction and not self._alpha.any():
            relieved_mw = np.array([violation.relieved_mw for violation in violations.values()])
            most = np.full(len(rows), self._max_price)
            prices = price_rises(Market(self._table.array, self._alpha), rows, relieved_mw, most)
            self._alpha = np.tensordot(prices, rows, 1)
        self._has_prediction = True

    def _bid(
        self,
        market: Market,
        violations: Mapping[str, Violation],
        rows: Floats,
        gain: float,
        answerable: Floats | float,
    ) -> Bid:
        """A round is judged by the sheds of the `answerable` buses."""
        excess_mw, prices = np.array([(one.excess_mw, one.price) for one in violations.values()]).T
        rises = price_rises(market, rows, gain * excess_mw, self._max_price - prices)
        moved_mw = market.actions(np.tensordot(rises, rows, 1)) - market.actions()
        moved_mw[1] = np.maximum(moved_mw[1], 0.0)
        relief_mw, by_shed_mw = (rows * moved_mw).sum(axis=(1, 2)), rows[:, 1] @ (moved_mw[1] * answerable)
        expected = map(Expectation, excess_mw.tolist(), relief_mw.tolist(), by_shed_mw.tolist())
        return Bid(
            dict(zip(violations, rises.tolist(), strict=True)), dict(zip(violations, expected, strict=True))
        )
