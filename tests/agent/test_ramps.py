"""A ramp is followed and not decided, and a step is still a step."""

import math

import numpy as np
import pytest

from gridshed_agent.core.controller import Controller
from gridshed_agent.core.decision import Reason
from gridshed_agent.core.frozen import FreezeWatch
from gridshed_agent.core.phases import Phase
from tests.support.event_rig import DECIDER
from tests.support.tiny_model import SIGMA, TRIGGER, stepped


def play(seconds, fps, level_at, noise=1):
    """After 2 s of rest. Returns the events, and the phase at each frame from then on."""
    controller, random, events, phases = Controller(DECIDER), np.random.default_rng(0), [], []
    for frame in range(-2 * fps, seconds * fps):
        level = DECIDER.snapshot(level_at(frame / fps) if frame >= 0 else stepped())
        events.append(controller.step(frame / fps, level + noise * SIGMA * random.standard_normal(7)))
        phases.append(controller.phase)
    return list(filter(None, events)), phases[2 * fps :]


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("fps", [10, 30, 120])
@pytest.mark.parametrize(("signal", "trigger"), [("p", TRIGGER[-2]), ("freq_hz", -TRIGGER[3])])
def test_an_agent_stays_armed_through_a_ramp_of_its_trigger_a_second(signal, trigger, fps, noise):
    events, phases = play(15, fps, lambda t: stepped(**{signal: trigger * t}), noise)
    assert (events, set(phases)) == ([], {Phase.ARMED})


@pytest.mark.parametrize("fps", [10, 30])
@pytest.mark.parametrize("ramp_mw", [4, 8, 30])
def test_the_slow_response_of_units_is_no_second_event(fps, ramp_mw):
    def level_at(t):
        response = ramp_mw * (1 - math.exp(-max(t - 0.9, 0) / 5))
        return stepped(p=20 + response, pg_mw=response)

    events, phases = play(30, fps, level_at)
    assert ([event.decision.reason for event in events], phases[-1]) == ([Reason.ACT], Phase.ARMED)


def test_an_outage_during_a_ramp_is_decided_from_the_state_just_before():
    (event,), _ = play(15, 30, lambda t: stepped(p=0.5 * min(t, 10) + 20 * (t >= 10)))
    assert (event.onset_s, event.decision.shed_mw) == (pytest.approx(10, abs=0.1), pytest.approx(10, abs=0.4))


@pytest.mark.parametrize("fps", [10, 30, 120])
def test_a_step_just_over_the_trigger_is_an_event(fps):
    events, _ = play(2, fps, lambda _: stepped(p=1.05 * TRIGGER[-2]), noise=0)
    assert [event.decision.reason for event in events] == [Reason.HARMLESS]


def test_a_step_through_a_meter_with_a_mean_of_one_second_is_an_event():
    events, _ = play(5, 10, lambda t: stepped(p=6 * min(t, 1)))
    assert len(events) == 1


def test_the_rounding_of_a_solver_is_not_the_noise_that_makes_a_constant_frozen():
    watch, values = FreezeWatch(step=0.5, frozen_s=1.0), 50 + 1e-7 * np.random.default_rng(0).normal(size=99)
    assert not any(watch.is_frozen(k / 10, values[min(k, 98)]) for k in range(200))
