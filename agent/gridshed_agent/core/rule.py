"""The closed-form rule: the reserve and the shed that are optimal at a given price.

Each minimises `cost(x) − price · x` within its bounds. The fields of an offer may be numbers (one bus)
or arrays (many buses).
"""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from gridshed_agent.core.signals import Floats

Value = TypeVar("Value", float, Floats)


@dataclass(frozen=True)
class ReserveOffer(Generic[Value]):
    """The units of a bus, taken together. A change r in MW costs a1·r² in $/h."""

    a1: Value
    pmin_mw: Value
    pmax_mw: Value
    up_mw: Value  # the most that the output can rise in time


@dataclass(frozen=True)
class ShedOffer(Generic[Value]):
    """The load of a bus. Shedding s MW costs a2·s² + b2·s in $/h."""

    a2: Value
    b2: Value
    share: Value  # of the present load that may be shed


def reserve_bounds(offer: ReserveOffer[Value], pg_mw: Floats) -> tuple[Floats, Floats]:
    """Bounds on r. Zero is always inside, also for a unit that reads a little beyond its limits."""
    down = np.minimum(offer.pmin_mw - pg_mw, 0.0)
    up = np.maximum(np.minimum(offer.pmax_mw - pg_mw, offer.up_mw), 0.0)
    return down, up


def shed_bound(offer: ShedOffer[Value], pd_mw: Floats) -> Floats:
    return np.maximum(offer.share * pd_mw, 0.0)


def reserve_at(offer: ReserveOffer[Value], alpha: Floats | float, pg_mw: Floats) -> Floats:
    """r = clip(α / 2a₁), with `pg_mw` the output that the reserve counts from."""
    return reserve_within(offer, alpha, *reserve_bounds(offer, pg_mw))


def reserve_within(offer: ReserveOffer[Value], alpha: Floats | float, down: Floats, up: Floats) -> Floats:
    return np.minimum(np.maximum(alpha / (2 * offer.a1), down), up)


def shed_at(offer: ShedOffer[Value], alpha_shed: Floats | float, pd_mw: Floats) -> Floats:
    """s = clip((α_shed − b₂) / 2a₂), with `pd_mw` the present load."""
    return np.minimum(np.maximum((alpha_shed - offer.b2) / (2 * offer.a2), 0.0), shed_bound(offer, pd_mw))
