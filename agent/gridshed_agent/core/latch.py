"""The latched setpoint: how a decision adds to it, and a stage of restoration takes from it."""

from dataclasses import dataclass, replace

import numpy as np

from gridshed_agent.core.card import ModelCard
from gridshed_agent.core.decision import Decision
from gridshed_agent.core.feeders import Feeder, SiteLimits, close_down_to, open_for, total_mw
from gridshed_agent.core.reserve import reserve_room
from gridshed_agent.core.rule import reserve_bounds
from gridshed_agent.core.signals import PD, PG, Floats


@dataclass(frozen=True)
class Setpoint:
    """Absolute values. The default is the setpoint of an agent that has latched nothing."""

    event_id: int | None = None  # the last event that acted; the prices are its own
    shed_mw: float = 0.0
    reserve_mw: float = 0.0
    alpha: float = 0.0
    alpha_shed: float = 0.0
    # Load and output before this agent moved them: the bounds of later events count from here.
    base_pd_mw: float = 0.0
    base_pg_mw: float = 0.0
    feeders: tuple[Feeder, ...] = ()  # to keep open

    @property
    def latched(self) -> bool:
        return self.event_id is not None

    @property
    def shortfall_mw(self) -> float:
        """What the feeders leave uncovered, to the kW."""
        return max(round(self.shed_mw - total_mw(self.feeders), 3), 0.0)

    def fields(self, with_feeders: bool) -> dict[str, object]:
        """As it is published."""
        names = ("event_id", "shed_mw", "reserve_mw", "alpha", "alpha_shed")
        fields = {name: getattr(self, name) for name in names}
        if with_feeders or self.feeders:
            fields["feeders"] = [feeder.name for feeder in self.feeders]
            fields |= {"feeders_mw": total_mw(self.feeders), "shortfall_mw": self.shortfall_mw}
        return fields


def add_decision(
    held: Setpoint,
    event_id: int,
    decision: Decision,
    snapshots: tuple[Floats, Floats],
    card: ModelCard,
    limits: SiteLimits,
) -> Setpoint:
    """The sum, within the bus's bounds and the site's limit. The shed never falls."""
    pre, post = snapshots
    shed, base_pd = held.shed_mw, held.base_pd_mw
    reserve, base_pg = held.reserve_mw, held.base_pg_mw
    if card.shed:
        pd = float(post[card.signal_names.index(PD)])
        # The model saw the grid with the feeders' overshoot already off, and asks for more on top of that.
        off = max(shed, total_mw(held.feeders))
        # The load without our shed is between pd (not carried out) and pd + off (carried out in full).
        base_pd = min(max(base_pd, pd), pd + off)
        shed = max(shed, min(off + decision.shed_mw, card.shed.share * base_pd, limits.max_shed_mw))
    if card.reserve:
        before, after = (float(snapshot[card.signal_names.index(PG)]) for snapshot in snapshots)
        if card.format_version == 1:
            base_pg = base_pg if reserve else before
            down, up = reserve_bounds(card.reserve, np.array(base_pg))
        else:
            # The units have carried out between none and all of the reserve; other change is not ours.
            moved = min(max(before - base_pg, min(reserve, 0.0)), max(reserve, 0.0))
            base_pg = after - moved
            down, up = reserve_room(card, pre, post, moved)
        reserve = float(np.clip(reserve + decision.reserve_mw, down, up))
    feeders = open_for(shed, held.feeders, limits)
    return Setpoint(event_id, shed, reserve, decision.alpha, decision.alpha_shed, base_pd, base_pg, feeders)


def keep_share(held: Setpoint, share: float) -> Setpoint:
    if share == 0:
        return Setpoint()
    shed = share * held.shed_mw
    feeders = close_down_to(shed, held.feeders)
    return replace(held, shed_mw=shed, reserve_mw=share * held.reserve_mw, feeders=feeders)
