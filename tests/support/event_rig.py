"""The event logic on a simulated clock, with the tiny model."""

import numpy as np
import pytest

from gridshed_agent.core.controller import Controller
from gridshed_agent.core.phases import Phase
from tests.support.tiny_model import QUIET, SIGMA, stepped, tiny_decider

DECIDER = tiny_decider()
FRAME_S = 1 / 30


class Rig:
    """Plays 30 frames a second, and keeps each event with the time at which it ended."""

    def __init__(self, noise=0.0, seed=0, **options):
        self.controller = Controller(DECIDER, **options)
        self.now_s, self.events, self.ended_s = 0.0, [], []
        self._sigma, self._random = noise * SIGMA, np.random.default_rng(seed)

    def play(self, seconds, values):
        level = DECIDER.snapshot(values)
        for _ in range(round(seconds / FRAME_S)):
            self.step(level + self._sigma * self._random.standard_normal(len(level)))
        return self

    def step(self, snapshot, taken_s=None):
        if event := self.controller.step(self.now_s, snapshot, taken_s):
            self.events.append(event)
            self.ended_s.append(self.now_s)
        self.now_s += FRAME_S

    @property
    def reasons(self):
        return [event.decision.reason for event in self.events]

    @property
    def shed_mw(self):
        return self.controller.setpoint.shed_mw


def armed(**options):
    rig = Rig(**options).play(2, QUIET)
    assert rig.controller.phase is Phase.ARMED
    return rig


def latched(**options):
    rig = armed(**options).play(4, stepped(p=20))
    assert (rig.shed_mw, rig.controller.phase) == (pytest.approx(10), Phase.ARMED)
    return rig
