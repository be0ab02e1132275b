"""How the agents are set up for a trial through time, and what goes wrong around them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from gridshed_agent.core.feeders import Feeder, SiteLimits
from gridshed_agent.core.rounds import Mode
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.evaluation.metering import Metering
from gridshed_trainer.study.study import Study

_FEEDER_SIZES = (0.5, 1.5)  # over a bus's mean


@dataclass(frozen=True)
class Variant:
    correction: Mode = "off"
    dead_share: float = 0.0  # of the agents; they get no readings
    failed_share: float = 0.0  # of the buses; their setpoints have no effect
    late_s: float = 0.0  # until a shed takes effect, and a unit begins to follow; 0 for the usual
    feeders: int = 0  # at each bus; 0 if any amount can be shed
    loss: float = 0.0  # the share of peers' messages that never arrive
    networks: bool = True
    metering: Metering | None = None  # None for PMUs with no ambient movement, and a shorter trial


PREDICTION = Variant()


@dataclass(frozen=True)
class Faults:
    """A variant as it is drawn for one trial. Buses are by number."""

    dead: frozenset[int] = frozenset()
    failed: frozenset[int] = frozenset()
    late_s: float = 0.0
    feeders: Mapping[int, SiteLimits] = field(default_factory=dict)


def draw_faults(study: Study, variant: Variant, rng: np.random.Generator) -> Faults:
    """The same stream gives the same buses in every mode of correction."""
    numbers = study.case.buses.number
    dead, failed = (
        frozenset(numbers[rng.random(len(numbers)) < share].tolist())
        for share in (variant.dead_share, variant.failed_share)
    )
    return Faults(dead, failed, variant.late_s, feeder_tables(study, variant.feeders))


def feeder_tables(study: Study, count: int) -> dict[int, SiteLimits]:
    """By bus number: the load of the study's point, in `count` feeders of unequal size."""
    buses, tables = study.case.buses, {}
    for number, load_mw in zip(buses.number.tolist(), buses.pd_mw.tolist(), strict=True) if count else ():
        if load_mw > 0:
            parts = stream(study.settings.seed, "feeders", number).uniform(*_FEEDER_SIZES, count)
            sizes_mw = np.round(load_mw * parts / parts.sum(), 3).tolist()
            feeders = (Feeder(f"feeder_{k + 1}", size_mw) for k, size_mw in enumerate(sizes_mw) if size_mw)
            tables[number] = SiteLimits(feeders=tuple(feeders))
    return tables
