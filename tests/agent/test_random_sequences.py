"""Seeded random sequences of steps, swings, movement, bad values and commands, through the event logic."""

import math

import numpy as np
import pytest

from gridshed_agent.core.controller import Controller
from gridshed_agent.core.feeders import SiteLimits
from gridshed_agent.core.phases import Phase
from tests.agent.test_real_signals import FPS, NEW, frames, swing
from tests.support.tiny_model import QUIET, stepped, tiny_decider

BUSY_S, QUIET_S, MOST_MW = 20, 10, 40
UPDATE = tiny_decider(format_version=2, gate_min=6.0)


def random_frames(random):
    """Disturbed for `BUSY_S`, and then sound and quiet."""
    steps = [
        (random.uniform(0, BUSY_S - 1), random.uniform(-30, 50), random.choice([0, 0, 2, 10]))
        for _ in range(random.integers(1, 7))
    ]
    ramp = random.choice([0, 0, 3])

    def values_at(t):
        t = min(t, BUSY_S)
        flow = sum((mw + swing(t - at_s, size)) * (t >= at_s) for at_s, mw, size in steps)
        return stepped(p=flow, pg_mw=ramp * t)

    site = {"ambient": random.choice([0, 0.003, 0.01]), "periods_s": random.choice([0, 0, 0.2, 1, 2], 3)}
    if random.random() < 0.4:
        site["periods_s"] = [random.choice([0, 0.2])] * 3
    faults = [
        (random.uniform(0, BUSY_S - 2), random.choice([0.04, 0.3, 2]), random.integers(len(QUIET)), value)
        for value in random.choice([math.nan, math.nan, math.inf, 0, 900], random.integers(4))
    ]
    for t, snapshot in frames(BUSY_S + QUIET_S, values_at, seed=random.integers(2**32), **site):
        for from_s, span_s, place, value in faults:
            if from_s <= t < from_s + span_s:
                snapshot[place] = value
        yield t, snapshot


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(20))
def test_any_sequence_keeps_the_shed_in_bounds_and_ends_armed(seed):
    random, controller = np.random.default_rng(seed), Controller(NEW, limits=SiteLimits(MOST_MW))
    commands = {
        random.integers(BUSY_S * FPS): random.choice(["reset", "block", "arm", "use"])
        for _ in range(seed % 5)
    }
    commands[BUSY_S * FPS] = "arm"
    shed_mw, armed_s = 0.0, -math.inf
    for t, snapshot in random_frames(random):
        match commands.get(round(t * FPS)):
            case "reset":
                controller.reset(t)
                shed_mw = 0.0
            case "block":
                controller.block()
            case "arm":
                controller.arm()
            case "use":
                controller.use(UPDATE)
        controller.step(t, snapshot)
        assert shed_mw <= controller.setpoint.shed_mw <= MOST_MW
        assert controller.deadline_s > t
        shed_mw = controller.setpoint.shed_mw
        armed_s = t if controller.phase is Phase.ARMED else armed_s
    assert armed_s > BUSY_S + QUIET_S / 2
