"""The problem of a round as one bus poses it: with all its peers, or with the far ends of its lines alone."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridshed_agent.core.factors import OfferTable
from gridshed_agent.core.pacing import Expectation, Trust
from gridshed_agent.core.pricing import Market, both_actions, price_rises
from gridshed_agent.core.reports import Violation
from gridshed_agent.core.response import Response
from gridshed_agent.core.signals import Flags, Floats

# With no word of the outage, the intact grid's sensitivities may be half of the true ones.
_FIRST_SHARE_ALONE = 0.8
# A bus that brings less relief than this for each MW is of no use to a line of its own.
_LEAST_USEFUL = 0.03
_GUESSED_PRICE = 1.5  # the highest α that is put down to the networks, over the price at which sheds begin
# Where a MW of relief takes more than this many MW of shed, a round asks for only a share of the excess.
_DEAR_MW, _DEAR_SHARE = 5.0, 0.7
_TELLING_SHARE = 0.25  # of the excess; the effect of a smaller shed is lost among other changes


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
        self._guess = np.zeros_like(self._alpha)  # the networks' part, on top of the prices'
        self._has_prediction = False

    def drop_guess(self) -> bool:
        """For when a round has brought far less than expected. Returns whether there was one."""
        had_guess, self._guess = bool(self._guess.any()), np.zeros_like(self._alpha)
        return had_guess

    def note(self, violation: Violation, rise: float) -> None:
        self._alpha = self._alpha + rise * self._row(violation)

    def with_peers(self, violations: Mapping[str, Violation], trust: Trust) -> Bid:
        """Every agent that holds the same reports finds the same rises."""
        violations = dict(sorted(violations.items()))
        rows = np.array([self._row(violation) for violation in violations.values()])
        self._add_prediction(violations, rows)
        market = Market(_trusted(self._table.array, trust), self._alpha + self._guess)
        return self._bid(market, violations, rows, 1.0, np.full(len(self._own), not self._guess.any()))

    def alone(
        self,
        violations: Mapping[str, Violation],
        response: Response,
        helpers: Mapping[int, int],
        trust: Trust,
    ) -> Bid:
        """`helpers` gives, by branch, a far end that can be expected to correct the same line."""
        rows = np.array([self._row(violation) for violation in violations.values()])
        share = 1.0 if self._has_prediction else _FIRST_SHARE_ALONE
        self._add_prediction(violations, rows)
        offers, alpha = self._table.array.copy(), self._alpha + self._guess
        offers[:, self._own] = response.offer[:, None]
        alpha[:, self._own] = [[response.held.alpha], [response.held.alpha_shed]]
        market = Market(_trusted(offers, trust), alpha, trust.shed * response.off_mw * self._own)
        rows[np.abs(rows) < _LEAST_USEFUL] = 0.0
        for row, violation in zip(rows, violations.values(), strict=True):
            most_mw = row * (market.actions(self._max_price * row) - market.actions())
            if most_mw[:, self._own].sum() <= 0:
                row[:] = 0.0
            row *= self._own | (self._table.numbers == helpers.get(violation.branch or 0, -1))
        return self._bid(market, violations, rows, share, self._own)

    def _row(self, violation: Violation) -> Floats:
        return both_actions(violation.relief.dense(self._table.numbers), violation.branch is not None)

    def _add_prediction(self, violations: Mapping[str, Violation], rows: Floats) -> None:
        """The relief that came before the first round shows roughly what prices the networks chose.

        Too high a guess would take the best sheds for spent and buy poor ones, so it stays where they begin.
        """
        if not self._has_prediction and not self._alpha.any():
            relieved_mw = np.array([violation.relieved_mw for violation in violations.values()])
            most = np.full(len(rows), self._max_price)
            prices = price_rises(Market(self._table.array, self._alpha), rows, relieved_mw, most)
            alpha, highest = np.tensordot(prices, rows, 1), _GUESSED_PRICE * max(self._table.shed_price)
            self._guess = np.minimum(alpha, highest) if highest else alpha
        self._has_prediction = True

    def _bid(
        self, market: Market, violations: Mapping[str, Violation], rows: Floats, share: float, judged: Flags
    ) -> Bid:
        """It asks for this `share` of the excess. The sheds of the `judged` buses must show an effect."""
        excess_mw, prices = np.array([(one.excess_mw, one.price) for one in violations.values()]).T
        rises = price_rises(market, rows, share * excess_mw, self._max_price - prices)
        moved_mw = market.actions(np.tensordot(rises, rows, 1)) - market.actions()
        if share > _DEAR_SHARE and moved_mw[1].sum() > _DEAR_MW * excess_mw.max() > 0:
            return self._bid(market, violations, rows, _DEAR_SHARE, judged)
        moved_mw[1] = np.maximum(moved_mw[1], 0.0)
        relief_mw, by_shed_mw = (rows * moved_mw).sum(axis=(1, 2)), rows[:, 1] @ moved_mw[1]
        tells = rows[:, 1] @ (moved_mw[1] * judged) > _TELLING_SHARE * np.abs(excess_mw)
        expected = map(Expectation, *(x.tolist() for x in (excess_mw, relief_mw, by_shed_mw, tells)))
        return Bid(
            dict(zip(violations, rises.tolist(), strict=True)), dict(zip(violations, expected, strict=True))
        )


def _trusted(offers: Floats, trust: Trust) -> Floats:
    """Slopes and bounds shrink alike, so each bus still starts and ends at the same prices."""
    return np.asarray(offers * np.array([*[trust.reserve] * 3, trust.shed, 1.0, trust.shed])[:, None])
