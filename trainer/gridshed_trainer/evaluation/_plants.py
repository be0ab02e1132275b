"""Plants for scripted trials: the steady-state grid, and a recording that spares a plant a second run."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.events import Simulator
from gridshed_trainer.dynamics.script import Switching
from gridshed_trainer.evaluation.actuators import FRAMES_PER_S, Actuators
from gridshed_trainer.evaluation.trials import Sample
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.state import CollapseError, State
from gridshed_trainer.study.study import Study

_RESOLUTION_MW = 0.02
_Order = tuple[tuple[float, ...], tuple[float, ...]] | None


class Plant(Protocol):
    def step(self) -> State:
        """The next frame. Raises CollapseError."""

    def order(self, reserve_mw: Floats, shed_mw: Floats) -> None:
        """By bus, in place of the last order."""


def with_outage(study: Study, sample: Sample, outage: Contingency) -> Sample:
    """The same state before and the same loads after, with other elements out. Raises CollapseError."""
    simulator = Simulator(study, outage, margin=0.0)
    post = simulator.flow.solve(sample.post.pd_mw, sample.post.qd_mvar, start=sample.pre)
    return replace(sample, contingency=outage, simulator=simulator, post=post)


class SteadyPlant:
    """Power flows, with the actuators of a trial through time. It switches branches, and has no faults."""

    def __init__(self, study: Study, sample: Sample, script: Sequence[Switching]) -> None:
        self._study, self._sample, self._script = study, sample, deque(script)
        intact = replace(sample, simulator=Simulator(study, Contingency()), post=sample.pre)
        self._grid, self._frame = Actuators(study, intact, _RESOLUTION_MW), 0
        self._open: set[int] = set()

    def step(self) -> State:
        self._frame += 1
        self._grid.advance(self._frame)
        # One a frame, so that a failed reclosure shows.
        if self._script and round(self._script[0].at_s * FRAMES_PER_S) <= self._frame:
            switching = self._script.popleft()
            self._open = self._open.difference(switching.closes.branches).union(switching.opens.branches)
            self._grid.switch(with_outage(self._study, self._sample, Contingency(tuple(sorted(self._open)))))
        return self._grid.state

    def order(self, reserve_mw: Floats, shed_mw: Floats) -> None:
        self._grid.order(self._frame, reserve_mw, shed_mw)


class Recordings:
    """A plant that has had the same orders as an earlier one gives that one's frames, at no cost."""

    def __init__(self, new_plant: Callable[[], Plant]) -> None:
        """Every new plant must answer the same orders with the same frames."""
        self._new_plant = new_plant
        self._tapes: list[_Tape] = []

    def plant(self) -> Plant:
        return _Playback(self._tapes, self._new_plant)


class _Tape:
    """Each frame of a live plant, with the order that it got just before."""

    def __init__(self, new_plant: Callable[[], Plant]) -> None:
        self._new_plant = new_plant
        self._plant: Plant | None = None
        self.orders: list[_Order] = []
        self.frames: list[State | CollapseError] = []

    def record(self, order: _Order) -> None:
        self.orders.append(order)
        try:
            self._plant = self._plant or self._new_plant()
            if order:
                self._plant.order(np.array(order[0]), np.array(order[1]))
            self.frames.append(self._plant.step())
        except CollapseError as error:
            self.frames.append(error)


class _Playback:
    def __init__(self, tapes: list[_Tape], new_plant: Callable[[], Plant]) -> None:
        self._tapes, self._matching, self._new_plant = tapes, list(tapes), new_plant
        self._orders: list[_Order] = []
        self._order: _Order = None

    def order(self, reserve_mw: Floats, shed_mw: Floats) -> None:
        self._order = tuple(reserve_mw.tolist()), tuple(shed_mw.tolist())

    def step(self) -> State:
        at, order, self._order = len(self._orders), self._order, None
        recorded = [tape for tape in self._matching if tape.orders[at : at + 1] == [order]]
        if not recorded:
            tape = (
                next((tape for tape in self._matching if len(tape.orders) == at), None) or self._caught_up()
            )
            tape.record(order)
            recorded = [tape]
        self._matching = recorded
        self._orders.append(order)
        if isinstance(frame := recorded[0].frames[at], CollapseError):
            raise frame
        return frame

    def _caught_up(self) -> _Tape:
        self._tapes.append(tape := _Tape(self._new_plant))
        for order in self._orders:
            tape.record(order)
        return tape
