"""All agents of a grid: the exported files, run by the agent's own decision code."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit

from gridshed_agent.core.card import GRAPH_OUTPUTS
from gridshed_agent.core.decision import REASONS, Decider, Decisions
from gridshed_agent.core.rounds import Round
from gridshed_agent.core.signals import Flags, Floats
from gridshed_agent.core.timing import Timing
from gridshed_agent.errors import InputError
from gridshed_agent.model import parse_model
from gridshed_agent.simulation import Output, Simulation
from gridshed_trainer.data.meters import Meters, Site
from gridshed_trainer.data.noise import Instruments, instruments
from gridshed_trainer.evaluation.local.attention import Attention
from gridshed_trainer.evaluation.local.packing import PackedModels, opened_on_use
from gridshed_trainer.evaluation.local.waking import WakingSimulation
from gridshed_trainer.evaluation.metering import Wiring
from gridshed_trainer.evaluation.variants import PREDICTION, Variant, feeder_tables
from gridshed_trainer.models import model_path
from gridshed_trainer.study.study import Study

IS_DOUBT = np.array([reason.is_doubt for reason in REASONS])
_LEAST_NOISE = 1e-6
_SATURATED = 1e-7  # a float32 tells no more of a gate near 1


@dataclass(frozen=True)
class Actions:
    """Each [case, bus]."""

    reserve_mw: Floats
    shed_mw: Floats
    alarm: Flags


class Agents(Protocol):
    """A `Simulation`, or a process that runs one."""

    outputs: dict[int, Output]

    @property
    def busy(self) -> bool: ...

    @property
    def correcting(self) -> bool: ...

    @property
    def rounds(self) -> Sequence[tuple[int, Round]] | None:
        """Those of the last frame; None if they cannot be known."""

    def restart(self) -> None: ...

    def step(self, ts: float, readings: Mapping[int, Floats]) -> dict[int, Output]: ...


class Fleet:
    """It travels to a worker as the bytes of the models, which are opened there."""

    def __init__(self, study: Study, models: Mapping[int, bytes], folder: Path) -> None:
        acting = {site.number for site in Meters(study.grid).sites}
        self.buses = tuple(bus for bus in models if bus in acting)
        self.watching = tuple(bus for bus in models if bus not in acting)
        self.study, self.meters = study, Meters(study.grid, watching=bool(self.watching))
        self.models, self._folder = models, folder

    def __reduce__(self) -> tuple[type["Fleet"], tuple[object, ...]]:
        return type(self), (self.study, PackedModels.of(self.models), self._folder)

    def only(self, buses: Iterable[int]) -> "Fleet":
        return Fleet(self.study, {bus: self.models[bus] for bus in buses}, self._folder)

    def with_seed(self, seed: int) -> "Fleet":
        """The same agents, for other samples."""
        settings = self.study.settings
        settings = replace(settings, evaluation=replace(settings.evaluation, seed=seed))
        return Fleet(replace(self.study, settings=settings), self.models, self._folder)

    @cached_property
    def agents(self) -> list[tuple[Site, Decider]]:
        """Those that can act."""
        acting = set(self.buses)
        return [(site, decider) for site, decider in self.all_agents if site.number in acting]

    @cached_property
    def all_agents(self) -> list[tuple[Site, Decider]]:
        """With those that only watch."""
        sites = {site.number: site for site in self.meters.sites}
        agents = []
        for bus, content in self.models.items():
            path = model_path(self._folder, bus)
            decider = (
                opened_on_use(content, path) if self.study.is_local else parse_model(content, path).decider
            )
            if decider.card.bus != bus or bus not in sites or decider.names != sites[bus].signals:
                raise InputError(f"not a model of bus {bus} of {self.study.case.name}", path)
            if (decider.card.study, decider.card.nominal_hz) != (
                self.study.name,
                self.study.settings.frequency_hz,
            ):
                raise InputError(f"a model of another study ({decider.card.study}); run `train` again", path)
            agents.append((sites[bus], decider))
        return agents

    @cached_property
    def wiring(self) -> Wiring:
        return Wiring(self.meters, self.study.noise)

    @cached_property
    def attention(self) -> Attention:
        return Attention(self.all_agents, len(self.meters))

    @cached_property
    def from_before(self) -> bool:
        """Whether the models count their reserves from the output before the event."""
        return all(decider.card.format_version == 1 for _, decider in self.agents)

    @cached_property
    def corrects(self) -> bool:
        """Whether the models carry what the correction needs."""
        return any(decider.card.offers for _, decider in self.agents)

    @contextmanager
    def in_lock_step(self, variant: Variant = PREDICTION, study: Study | None = None) -> Iterator[Agents]:
        """The object behind `gridshed-agent simulate`, with default settings. `study` sizes the feeders."""
        noise = self.study.noise
        # Frames with fresh noise never repeat a value, and the watch for that takes a third of the time.
        noisy = min(noise.power_mva, noise.voltage_pu, noise.frequency_hz) > _LEAST_NOISE
        may_sleep = self.study.is_local and variant.metering is None and not variant.loss
        yield (partial(WakingSimulation, self.attention) if may_sleep else Simulation)(
            (decider for _, decider in self.all_agents),
            Timing(frozen_s=0.0) if noisy and variant.metering is None else None,
            correction=variant.correction,
            limits=feeder_tables(study or self.study, variant.feeders),
            networks=variant.networks,
            loss=variant.loss,
        )

    def act(self, pre: Floats, post: Floats, rng: np.random.Generator, noise_scale: float = 1.0) -> Actions:
        """`pre` and `post` are true readings of `meters`, one row a case. The study's errors are added."""
        actions, clearance = self.act_ungated(pre, post, rng, noise_scale)
        opened = clearance >= 0
        return Actions(actions.reserve_mw * opened, actions.shed_mw * opened, actions.alarm)

    def act_once(self, pre: Floats, post: Floats, rng: np.random.Generator) -> Actions:
        """`act` for one case, which is put only to the agents whose trigger it passes."""
        wiring, shape = self.wiring, (1, len(self.study.case.buses))
        errors = Instruments(wiring.relative.T, wiring.floor, wiring.drift, wiring.gain_sigma)
        pre, post = errors.snapshots(pre, post - pre, rng)
        actions = Actions(np.zeros(shape), np.zeros(shape), np.zeros(shape, dtype=np.bool_))
        stirred = set(self.attention.buses[self.attention.stirred(pre, post, post)].tolist())
        for site, decider in self.agents:
            if site.number in stirred:
                decision = decider.decide(pre[site.span], post[site.span])
                actions.reserve_mw[0, site.index] = decision.reserve_mw
                actions.shed_mw[0, site.index] = decision.shed_mw
                actions.alarm[0, site.index] = decision.reason.is_doubt
        return actions

    def act_ungated(
        self, pre: Floats, post: Floats, rng: np.random.Generator, noise_scale: float = 1.0
    ) -> tuple[Actions, Floats]:
        """`act` with every gate open, and by how much each gate exceeds its threshold, in logits."""
        shape = (len(pre), len(self.study.case.buses))
        actions = Actions(np.zeros(shape), np.zeros(shape), np.zeros(shape, dtype=np.bool_))
        clearance = np.zeros(shape)
        for site, decider in self.agents:
            before, step = pre[:, site.span], post[:, site.span] - pre[:, site.span]
            errors = instruments(site.signals, self.study.noise)
            decisions, gate = _ungated(decider, *errors.snapshots(before, step, rng, noise_scale))
            actions.reserve_mw[:, site.index] = decisions.reserve_mw
            actions.shed_mw[:, site.index] = decisions.shed_mw
            actions.alarm[:, site.index] = IS_DOUBT[decisions.reason]
            clearance[:, site.index] = _clearance(gate, decider.card.gate_min)
        return actions, clearance


def _ungated(decider: Decider, pre: Floats, post: Floats) -> tuple[Decisions, Floats]:
    """With the gate's output, from one run of the network."""
    outputs: list[NDArray[np.float32]] = []

    def network(features: NDArray[np.float32]) -> Sequence[NDArray[np.float32]]:
        outputs[:] = decider.network(features)
        return outputs

    decisions = Decider(replace(decider.card, gate_min=0.0), network).decide_many(pre, post)
    return decisions, np.nan_to_num(outputs[GRAPH_OUTPUTS.index("gate")].astype(np.float64))


def _clearance(gate: Floats, gate_min: float) -> Floats:
    """Its sign is the agent's own comparison, also where the gate is saturated."""
    logits = [logit(np.clip(value, _SATURATED, 1 - _SATURATED)) for value in (gate, gate_min)]
    distance = np.abs(logits[0] - logits[1]) + _SATURATED
    return np.asarray(np.where(gate >= gate_min, distance, -distance))
