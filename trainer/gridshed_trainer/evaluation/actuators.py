"""How the grid follows the agents' setpoints, frame by frame."""

import math
from collections import deque

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.evaluation.trials import Sample, deliverable
from gridshed_trainer.grid.state import State
from gridshed_trainer.study.study import Study

FRAMES_PER_S = 10
SHED_DELAY_S, UNIT_LAG_S = 0.3, 5.0
LAG_DECAY = math.exp(-1 / (FRAMES_PER_S * UNIT_LAG_S))  # what a frame leaves of a unit's way to its setpoint


class Actuators:
    """`state` starts as the sample's state after the event. Methods raise CollapseError."""

    def __init__(self, study: Study, sample: Sample, resolution_mw: float, late_s: float = 0.0) -> None:
        """A power flow is solved once a unit has moved by `resolution_mw` since the last.

        With `late_s`, a shed takes effect, and a unit begins to follow, that long after the order.
        """
        self._shed_frames = round(max(late_s, SHED_DELAY_S) * FRAMES_PER_S)
        self._unit_frames = round(late_s * FRAMES_PER_S)
        self._study, self._sample, self._resolution_mw = study, sample, resolution_mw
        nothing = np.zeros(len(study.case.buses))
        self.reserve_mw = self.shed_mw = nothing  # as ordered
        self._followed_mw = self._moved_mw = self._solved_mw = nothing
        self._reserves: deque[tuple[int, Floats]] = deque()  # the frame from which each is followed
        self._sheds: deque[tuple[int, Floats]] = deque()  # the frame at which each takes effect
        self._dropped_mw = nothing
        self._goal: State | None = sample.post
        self.state = sample.post

    @property
    def pending(self) -> bool:
        """Whether an order has yet to show any effect."""
        return bool(self._sheds or self._reserves)

    @property
    def goal(self) -> State:
        """The state once every order is carried out."""
        self._goal = self._goal or self._solve(self.reserve_mw, self.shed_mw)
        return self._goal

    def order(self, frame: int, reserve_mw: Floats, shed_mw: Floats) -> None:
        if not np.array_equal(shed_mw, self.shed_mw):
            self._sheds.append((frame + self._shed_frames, shed_mw))
        self.reserve_mw, self.shed_mw = deliverable(self._study, self._sample, reserve_mw), shed_mw
        self._reserves.append((frame + 1 + self._unit_frames, self.reserve_mw))
        self._goal = None

    def switch(self, sample: Sample) -> None:
        """The grid becomes that of `sample`, with what has been carried out so far."""
        self._sample, self._goal = sample, None
        self.state, self._solved_mw = self._solve(self._moved_mw, self._dropped_mw), self._moved_mw

    def advance(self, frame: int) -> bool:
        """Call it for every frame. Returns whether `state` has changed."""
        dropped = bool(self._sheds) and self._sheds[0][0] <= frame
        if dropped:
            self._dropped_mw = self._sheds.popleft()[1]
        if self._reserves and self._reserves[0][0] <= frame:
            self._followed_mw = self._reserves.popleft()[1]
        self._moved_mw = self._followed_mw + (self._moved_mw - self._followed_mw) * LAG_DECAY
        if not dropped and np.abs(self._moved_mw - self._solved_mw).max() < self._resolution_mw:
            return False
        self.state, self._solved_mw = self._present(dropped), self._moved_mw
        return True

    def _present(self, dropped: bool) -> State:
        """`dropped` tells whether a shed has taken effect since the last state."""
        return self._solve(self._moved_mw, self._dropped_mw)

    def _solve(self, reserve_mw: Floats, shed_mw: Floats) -> State:
        return self._sample.after(reserve_mw, shed_mw)
