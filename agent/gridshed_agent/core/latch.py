"""The latched setpoint, and how a decision adds to it."""

from dataclasses import dataclass

import numpy as np

from gridshed_agent.core.card import ModelCard
from gridshed_agent.core.decision import Decision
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

    @property
    def latched(self) -> bool:
        return self.event_id is not None


def add_decision(
    held: Setpoint,
    event_id: int,
    decision: Decision,
    snapshots: tuple[Floats, Floats],
    card: ModelCard,
    max_shed_mw: float,
) -> Setpoint:
    """The sum, within the bus's bounds and the site's limit. The shed never falls."""
    pre, post = snapshots
    shed, base_pd = held.shed_mw, held.base_pd_mw
    reserve, base_pg = held.reserve_mw, held.base_pg_mw
    if card.shed:
        pd = float(post[card.signal_names.index(PD)])
        # The load without our shed is between pd (not carried out) and pd + shed (carried out in full).
        base_pd = min(max(base_pd, pd), pd + shed)
        shed = max(shed, min(shed + decision.shed_mw, card.shed.share * base_pd, max_shed_mw))
    if card.reserve:
        if reserve == 0:
            base_pg = float(pre[card.signal_names.index(PG)])
        down, up = reserve_bounds(card.reserve, np.array(base_pg))
        reserve = float(np.clip(reserve + decision.reserve_mw, down, up))
    return Setpoint(event_id, shed, reserve, decision.alpha, decision.alpha_shed, base_pd, base_pg)
