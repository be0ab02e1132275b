"""Power swings after a step, through the event logic."""

import math

import numpy as np
import pytest

from gridshed_agent.core.decision import Reason
from gridshed_agent.core.phases import Phase
from gridshed_agent.core.readings import Freshness, Readings
from gridshed_agent.core.timing import Timing
from tests.support.event_rig import DECIDER, FRAME_S, Rig, armed
from tests.support.tiny_model import QUIET, P, Q, stepped


def wave(hz, elapsed_s, phase=0.0, damping=0.08):
    return math.exp(-damping * math.tau * hz * elapsed_s) * math.sin(math.tau * hz * elapsed_s + phase)


def play(rig, seconds, step_at):
    """`step_at` gives branch P's step from the time since the trip. Branch Q moves a tenth as much."""
    for frame in range(round(seconds / FRAME_S)):
        step = step_at(frame * FRAME_S)
        rig.play(FRAME_S, stepped(p=step, q=step / 10))
    return rig


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("phase", [0, 0.8, 2])
@pytest.mark.parametrize("hz", [0.2, 0.35, 0.7, 1.3, 2])
def test_a_swing_gives_the_shed_of_the_settled_state_at_the_common_later_time(hz, phase, noise):
    rig = play(armed(noise=noise), 12, lambda t: 40 + 15 * wave(hz, t, phase))
    assert rig.reasons == [Reason.ACT]
    assert rig.shed_mw == pytest.approx(20, abs=0.2)
    assert rig.ended_s[0] - 2 == pytest.approx(3.9, abs=0.04)


def test_without_the_longer_window_the_crest_is_taken_for_the_state():
    rig = play(armed(timing=Timing(swing_s=0)), 1, lambda t: 40 + 15 * wave(0.5, t))
    assert rig.shed_mw > 25


def test_a_swing_alone_sheds_nothing():
    assert play(armed(noise=1), 30, lambda t: 30 * wave(0.3, t)).shed_mw == 0


@pytest.mark.parametrize("noise", [1, 1.5])
def test_noise_does_not_make_a_clean_step_late(noise):
    rigs = [Rig(noise, seed).play(2, QUIET).play(1, stepped(p=20)) for seed in range(150)]
    assert all(rig.reasons == [Reason.ACT] for rig in rigs)


@pytest.mark.parametrize(
    "extra",
    [
        lambda t: 8 * wave(1.4, t, 1),
        lambda t: -6 * (t > 1.1),
        lambda t: 300 * (2 <= t < 2.03),
        lambda t: -20 * math.exp(-3 * t),
    ],
    ids=["a second mode", "the action of an agent that saw no swing", "an outlier", "a meter's filter"],
)
def test_the_fit_sees_through(extra):
    rig = play(armed(noise=1), 4, lambda t: 40 + 15 * wave(0.45, t) + extra(t))
    assert rig.shed_mw == pytest.approx(20, abs=0.3)


def test_two_steps_within_the_first_window_are_decided_together():
    assert play(armed(noise=1), 4, lambda t: 20 + 20 * (t > 0.6)).shed_mw == pytest.approx(20, abs=0.2)


def test_a_line_that_recloses_during_the_swing_needs_nothing():
    rig = play(armed(noise=1), 8, lambda t: 40 * (t < 2) + 15 * wave(0.7, t))
    assert (rig.reasons, rig.shed_mw) == ([Reason.NO_EVENT], 0)


def test_what_no_fit_explains_is_doubt():
    random = np.random.default_rng(0)
    rig = play(armed(), 4, lambda t: 40 + random.uniform(-25, 25))
    assert (rig.reasons, rig.shed_mw) == ([Reason.UNFAMILIAR], 0)
    assert rig.controller.doubts(rig.now_s) == {"unsettled"}


def test_a_signal_lost_during_the_swing_is_doubt():
    rig = play(armed(), 1.5, lambda t: 40 + 15 * wave(1, t)).play(3, stepped(p=40, qd_mvar=math.nan))
    assert (rig.reasons, rig.shed_mw) == ([Reason.MISSING_SIGNAL], 0)


def test_a_source_that_falls_silent_late_in_the_swing_is_doubt():
    rig, readings = Rig(), Readings(dict.fromkeys(QUIET, Freshness(5)))
    for frame in range(-60, 130):
        if frame < 90:
            readings.update(rig.now_s, stepped(p=(frame >= 0) * (40 + 15 * wave(1, frame * FRAME_S))))
        rig.step(readings.snapshot(rig.now_s), readings.taken_s(rig.now_s))
    assert rig.reasons == [Reason.MISSING_SIGNAL]


def test_the_crest_of_a_slow_swing_does_not_become_the_state_before():
    rig = play(armed(noise=1), 30, lambda t: 40 + 15 * wave(0.2, t, damping=0.05))
    assert (rig.reasons, rig.controller.phase) == ([Reason.ACT], Phase.ARMED)


@pytest.mark.parametrize(("slow", "every"), [(P, 7), (Q, 7), ("pd_mw", 14)])
def test_sources_at_different_rates_give_one_settled_snapshot(slow, every):
    rig, readings = Rig(), Readings(dict.fromkeys(QUIET, Freshness(1)))
    for frame in range(-60, 130):
        step = (frame >= 0) * (40 + 15 * wave(0.6, frame * FRAME_S))
        values = stepped(p=step, q=step / 10)
        readings.update(rig.now_s, {n: v for n, v in values.items() if n != slow or frame % every == 3})
        rig.step(readings.snapshot(rig.now_s), readings.taken_s(rig.now_s))
    assert rig.events[0].post == pytest.approx(DECIDER.snapshot(stepped(p=40, q=4)), abs=0.1)
