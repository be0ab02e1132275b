"""The dual ascent of one bus: how far a round raises the prices, and the setpoint that follows from them."""

from dataclasses import dataclass, replace

from gridshed_agent.core.bidding import Bid, Bidder
from gridshed_agent.core.card import ModelCard
from gridshed_agent.core.exchange import Exchange
from gridshed_agent.core.feeders import SiteLimits
from gridshed_agent.core.latch import Setpoint
from gridshed_agent.core.pacing import Pace, Trust
from gridshed_agent.core.reports import MAX_ENTRIES, MAX_PRICE, Violation, limit_name
from gridshed_agent.core.response import Response
from gridshed_agent.core.rounds import PricedLimit, Why
from gridshed_agent.core.signals import Floats

LEAST_MW = 0.05  # a smaller setpoint latches nothing
_GUESS_HELD = 0.4  # a round that delivers less has misjudged the prices that the networks chose
_THEIR_PART = 0.6  # a round that delivers less was not helped by the far ends


@dataclass(frozen=True)
class Rise:
    bus: int
    violation: Violation  # with the price before
    by: float

    def priced(self, at_bus: int) -> PricedLimit:
        one = self.violation
        name, sensitivity = limit_name(self.bus, one.branch), one.relief.at(at_bus)
        return PricedLimit(
            name, self.bus, one.reading, one.excess_mw, sensitivity, one.price, one.price + self.by
        )


class Ascent:
    """Call `use` first. When a round is held is for the caller to say."""

    def __init__(self, exchange: Exchange, limits: SiteLimits, max_price: float) -> None:
        self._exchange, self._limits, self._max_price = exchange, limits, max_price
        self._own_prices: dict[str, float] = {}  # raised with no peer in reach, and never sent
        self._unlatched = Setpoint()  # carries an α that is too small to act yet
        self._left_to_peers = False

    def use(self, card: ModelCard, far_bus: dict[int, int]) -> None:
        """`far_bus` is by branch. The exchange must have the new model's table already."""
        self._card, self._bus, self._far_bus = card, card.bus, far_bus
        self._bidder = Bidder(card.bus, self._exchange.table, self._max_price)

    @property
    def prices(self) -> dict[str, float]:
        shared, own = self._exchange.prices, self._own_prices
        return {x: min(shared.get(x, 0.0) + own.get(x, 0.0), MAX_PRICE) for x in sorted({*shared, *own})}

    def drop_own_prices(self) -> None:
        self._own_prices.clear()
        self._exchange.spent = False

    def forget_alpha(self) -> None:
        """All of it that no latched setpoint holds."""
        self._unlatched = Setpoint()
        self._bidder.forget()

    def raise_prices(
        self, now_s: float, own: dict[str, Violation], pace: Pace, snapshot: Floats, held: Setpoint
    ) -> tuple[Why, list[Rise]]:
        """Those of this bus's violations."""
        exchange = self._exchange
        pace.review({name: violation.excess_mw for name, violation in own.items()})
        if pace.useless:
            return Why.NO_EFFECT, []
        if linked := exchange.is_linked(now_s) and not exchange.spent:
            bid = self._bid_with_peers(now_s, own, pace)
        else:
            own = {name: replace(one, price=self.prices.get(name, 0.0)) for name, one in own.items()}
            bid = self._bid_alone(own, pace, self._response(held, snapshot))
        pace.spend(now_s, bid.expected)
        rises = []
        for name, violation in own.items():
            if (by := bid.rises[name]) > 0 and not linked:
                self._own_prices[name] = self._own_prices.get(name, 0.0) + by
            elif by > 0:
                # The line's other end may just have held this round.
                by = 0 if exchange.is_raised(now_s, name) else exchange.raise_own(now_s, violation, by)
            rises += [Rise(self._bus, violation, by)] * (by > 0)
        self._left_to_peers = not rises and any(bid.rises.values())
        if not rises:
            return Why.WAITING if self._left_to_peers else Why.EXHAUSTED, []
        return Why.VIOLATED, rises

    def admit_prices(self, now_s: float) -> list[Rise]:
        """Those that peers have raised."""
        exchange, rises = self._exchange, []
        for bus, violation in list(exchange.violations(now_s)) if exchange.news else ():
            before = exchange.prices.get(limit_name(bus, violation.branch), 0.0)
            if by := exchange.admit(now_s, bus, violation):
                rises.append(Rise(bus, replace(violation, price=before), by))
        exchange.news = False
        if rises:
            self._left_to_peers = False
        return rises

    def apply(self, rises: list[Rise], held: Setpoint, snapshot: Floats) -> Setpoint:
        """α + Σ Δμ·sensitivity, through the rule."""
        for rise in rises:
            self._bidder.note(rise.violation, rise.by)
        shifts = [(rise.by * rise.violation.relief.at(self._bus), rise.violation.branch) for rise in rises]
        if not any(shift for shift, _ in shifts):
            return held
        by_lines = sum(shift for shift, branch in shifts if branch)
        moved = self._response(held, snapshot).at(by_lines, sum(shift for shift, _ in shifts))
        if held.latched or max(moved.shed_mw, abs(moved.reserve_mw)) >= LEAST_MW:
            self._unlatched = Setpoint()
            return moved
        self._unlatched = Setpoint(alpha=moved.alpha, alpha_shed=moved.alpha_shed)
        return held

    def _bid_alone(self, own: dict[str, Violation], pace: Pace, response: Response) -> Bid:
        if pace.counts_on_far_ends and pace.delivered < _THEIR_PART:
            # They are dead, or have no room left, which says nothing against this bus's own offers.
            pace.counts_on_far_ends, pace.trust = False, Trust()
        helpers = self._far_bus if pace.counts_on_far_ends else {}
        return self._bidder.alone(own, response, helpers, pace.trust)

    def _bid_with_peers(self, now_s: float, own: dict[str, Violation], pace: Pace) -> Bid:
        """After a round that was left to peers, who did nothing, this bus counts on no limit of theirs."""
        if pace.delivered < _GUESS_HELD and self._bidder.drop_guess():
            pace.trust = replace(pace.trust, shed=1.0)
        heard: dict[str, Violation] = {}
        for bus, violation in () if self._left_to_peers else self._exchange.violations(now_s):
            name = limit_name(bus, violation.branch)
            if name not in heard or violation.excess_mw > heard[name].excess_mw:
                heard[name] = violation
        worst = sorted(heard, key=lambda name: -heard[name].excess_mw)[: 2 * MAX_ENTRIES]
        # Of a line's two ends the worse counts, so that both pose the same problem.
        known = {name: heard[name] for name in worst}
        for name, one in own.items():
            other = known.get(name, one)
            known[name] = replace(one, excess_mw=max(one.excess_mw, other.excess_mw))
        return self._bidder.with_peers(known, pace.trust)

    def _response(self, held: Setpoint, snapshot: Floats) -> Response:
        return Response(held if held.latched else self._unlatched, snapshot, self._card, self._limits)
