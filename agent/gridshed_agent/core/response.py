"""This bus's answer to a change in its α: the same rule as after a prediction, within the same bounds."""

from dataclasses import replace

import numpy as np

from gridshed_agent.core.card import ModelCard
from gridshed_agent.core.feeders import SiteLimits, open_for, total_mw
from gridshed_agent.core.latch import Setpoint
from gridshed_agent.core.reserve import reserve_room
from gridshed_agent.core.rule import reserve_bounds, reserve_within, shed_at
from gridshed_agent.core.signals import PD, PG, Floats

_SAME_MW = 0.01


class Response:
    """For one round. `offer` is this bus's column of an OfferTable, with the room that it really has."""

    def __init__(self, held: Setpoint, snapshot: Floats, card: ModelCard, limits: SiteLimits) -> None:
        self._card, self._limits, self.offer = card, limits, np.zeros(6)
        self.off_mw = max(held.shed_mw, total_mw(held.feeders))
        # After a stage of restoration, or the sum of two events, α no longer gives the setpoint. It must,
        # or the smallest change of α would move the setpoint by the whole difference.
        if reserve := card.reserve:
            if held.reserve_mw:
                room = reserve_bounds(reserve, np.array(held.base_pg_mw))
            else:
                held = replace(held, base_pg_mw=float(snapshot[card.signal_names.index(PG)]))
                room = reserve_room(card, snapshot, snapshot)
            down, up = min(float(room[0]), held.reserve_mw), max(float(room[1]), held.reserve_mw)
            self.offer[:3] = 1 / (2 * reserve.a1), -down, up
            if abs(self._reserve_at(held.alpha) - held.reserve_mw) > _SAME_MW:
                held = replace(held, alpha=2 * reserve.a1 * held.reserve_mw)
        if shed := card.shed:
            pd_mw = float(snapshot[card.signal_names.index(PD)])
            held = replace(held, base_pd_mw=min(max(held.base_pd_mw, pd_mw), pd_mw + self.off_mw))
            most_mw = min(max(shed.share * held.base_pd_mw, 0.0), limits.max_shed_mw)
            if limits.feeders:
                most_mw = min(most_mw, total_mw(feeder for feeder in limits.feeders if not feeder.critical))
            self.offer[3:] = 1 / (2 * shed.a2), shed.b2, most_mw
            if abs(self._shed_at(held.alpha_shed, held.base_pd_mw) - min(held.shed_mw, most_mw)) > _SAME_MW:
                held = replace(held, alpha_shed=shed.b2 + 2 * shed.a2 * held.shed_mw)
        self.held = held

    def at(self, shift: float, shift_shed: float) -> Setpoint:
        """The shed never falls."""
        held = self.held
        alpha, alpha_shed = held.alpha + shift, held.alpha_shed + shift_shed
        reserve_mw = self._reserve_at(alpha) if shift and self._card.reserve else held.reserve_mw
        shed_mw = max(held.shed_mw, self._shed_at(alpha_shed, held.base_pd_mw) if shift_shed > 0 else 0.0)
        feeders = open_for(shed_mw, held.feeders, self._limits)
        return replace(
            held, shed_mw=shed_mw, reserve_mw=reserve_mw, alpha=alpha, alpha_shed=alpha_shed, feeders=feeders
        )

    def _reserve_at(self, alpha: float) -> float:
        offer = self._card.reserve
        return float(reserve_within(offer, alpha, -self.offer[1], self.offer[2])) + 0.0 if offer else 0.0

    def _shed_at(self, alpha_shed: float, pd_mw: float) -> float:
        offer = self._card.shed
        return float(min(shed_at(offer, alpha_shed, np.array(pd_mw)), self.offer[5])) if offer else 0.0
