"""The room for a bus's reserve in an event. It is the one place where the model formats differ in meaning."""

import numpy as np

from gridshed_agent.core.card import ModelCard
from gridshed_agent.core.rule import reserve_bounds
from gridshed_agent.core.signals import PG, Floats


def reserve_room(card: ModelCard, pre: Floats, post: Floats, moved_mw: float = 0.0) -> tuple[Floats, Floats]:
    """Bounds on the reserve, for one pair of snapshots or for rows of them.

    Format 1 counts from the output before the event. Format 2 counts from the output after it, which holds
    what the governors picked up. `moved_mw` is the part of the output that an earlier reserve accounts for.
    """
    if card.reserve is None:
        return np.zeros(pre.shape[:-1]), np.zeros(pre.shape[:-1])
    place = card.signal_names.index(PG)
    before_mw, after_mw = pre[..., place], post[..., place]
    if card.format_version == 1:
        return reserve_bounds(card.reserve, before_mw - moved_mw)
    down, up = reserve_bounds(card.reserve, after_mw - moved_mw)
    # No output means that the units have tripped or are not committed, unless they can idle at 0 and did.
    noise_mw = card.signals[place].trigger
    cannot_idle = card.reserve.pmin_mw > noise_mw
    stopped = (np.abs(after_mw) <= noise_mw) & (cannot_idle | (np.abs(after_mw - before_mw) > noise_mw))
    return np.where(stopped, 0.0, down), np.where(stopped, 0.0, up)
