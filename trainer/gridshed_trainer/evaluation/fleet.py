"""All agents of a grid: the exported files, run by the agent's own decision code."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from gridshed_agent.core.decision import REASONS, Decider
from gridshed_agent.core.signals import Flags, Floats
from gridshed_agent.errors import InputError
from gridshed_agent.model import parse_model
from gridshed_trainer.data.meters import Meters, Site
from gridshed_trainer.data.noise import instruments
from gridshed_trainer.models import model_path
from gridshed_trainer.study.study import Study

IS_DOUBT = np.array([reason.is_doubt for reason in REASONS])


@dataclass(frozen=True)
class Actions:
    """Each [case, bus]."""

    reserve_mw: Floats
    shed_mw: Floats
    alarm: Flags


class Fleet:
    """It travels to a worker as the bytes of the models, which are opened there."""

    def __init__(self, study: Study, models: Mapping[int, bytes], folder: Path) -> None:
        self.study, self.meters = study, Meters(study.grid)
        self._models, self._folder = models, folder
        self.buses = tuple(models)

    def __reduce__(self) -> tuple[type["Fleet"], tuple[object, ...]]:
        return Fleet, (self.study, self._models, self._folder)

    @cached_property
    def agents(self) -> list[tuple[Site, Decider]]:
        sites = {site.number: site for site in self.meters.sites}
        agents = []
        for bus, content in self._models.items():
            path = model_path(self._folder, bus)
            decider = parse_model(content, path).decider
            if decider.card.bus != bus or bus not in sites or decider.names != sites[bus].signals:
                raise InputError(f"not a model of bus {bus} of {self.study.case.name}", path)
            if (decider.card.study, decider.card.nominal_hz) != (
                self.study.name,
                self.study.settings.frequency_hz,
            ):
                raise InputError(f"a model of another study ({decider.card.study}); run `train` again", path)
            agents.append((sites[bus], decider))
        return agents

    def act(self, pre: Floats, post: Floats, rng: np.random.Generator, noise_scale: float = 1.0) -> Actions:
        """`pre` and `post` are true readings of `meters`, one row a case. The study's errors are added."""
        shape = (len(pre), len(self.study.case.buses))
        actions = Actions(np.zeros(shape), np.zeros(shape), np.zeros(shape, dtype=np.bool_))
        for site, decider in self.agents:
            before, step = pre[:, site.span], post[:, site.span] - pre[:, site.span]
            errors = instruments(site.signals, self.study.noise)
            decisions = decider.decide_many(*errors.snapshots(before, step, rng, noise_scale))
            actions.reserve_mw[:, site.index] = decisions.reserve_mw
            actions.shed_mw[:, site.index] = decisions.shed_mw
            actions.alarm[:, site.index] = IS_DOUBT[decisions.reason]
        return actions
