"""Staged restoration, on a simulated clock."""

import itertools

import pytest

from gridshed_agent.core.feeders import Feeder, SiteLimits
from gridshed_agent.core.latch import Setpoint
from gridshed_agent.core.restoration import Progress, RestorePlan
from tests.support.event_rig import FRAME_S, Rig, latched
from tests.support.tiny_model import BUS, QUIET, stepped

PLAN = RestorePlan(hold_s=20, stages=4, interval_s=10)
AUTOMATIC = RestorePlan(automatic=True, hold_s=20, stages=4, interval_s=10)
FIRST_S = 2 + 20 + PLAN.offset_s(BUS)


def changes(rig, seconds, values):
    """Each new shed, and when it came."""
    found = []
    for _ in range(round(seconds / FRAME_S)):
        before = rig.shed_mw
        if rig.play(FRAME_S, values).shed_mw != before:
            found.append((pytest.approx(rig.now_s, abs=0.1), pytest.approx(rig.shed_mw)))
    return found


def restore(rig):
    rig.controller.restore(rig.now_s)
    return rig


def after_one_stage(plan=PLAN, **options):
    rig = restore(latched(plan=plan, **options)).play(FIRST_S + 3 - 6, QUIET)
    assert (rig.shed_mw, rig.controller.restoration.progress) == (7.5, Progress.RUNNING)
    return rig


def test_without_a_command_nothing_comes_back():
    assert changes(latched(plan=PLAN), 80, QUIET) == []


@pytest.mark.parametrize("start", [lambda: restore(latched(plan=PLAN)), lambda: latched(plan=AUTOMATIC)])
def test_equal_stages_follow_the_hold_time(start):
    rig = start()
    assert changes(rig, 80, QUIET) == [(FIRST_S + 10 * k, 7.5 - 2.5 * k) for k in range(4)]
    assert (rig.controller.setpoint, rig.controller.restoration.progress) == (Setpoint(), Progress.NONE)


def test_a_command_after_the_hold_time_waits_for_the_slot_of_the_bus():
    rig = restore(latched(plan=PLAN).play(44, QUIET))
    assert changes(restore(rig.play(1, QUIET)), 9, QUIET) == [(50 + PLAN.offset_s(BUS), 7.5)]
    assert rig.controller.setpoint.reserve_mw == 3.75


def test_buses_are_spread_over_the_interval():
    offsets = sorted(RestorePlan().offset_s(bus) for bus in range(1, 119))
    gaps = [later - earlier for earlier, later in itertools.pairwise([*offsets, offsets[0] + 60])]
    assert 0.25 < min(gaps) < max(gaps) < 1


def test_automatic_restoration_waits_until_the_outage_has_gone():
    rig = latched(plan=AUTOMATIC)
    assert changes(rig, 60, stepped(p=20)) == []
    assert rig.controller.restoration.progress is Progress.HOLDING
    assert changes(rig, 50, QUIET)[-1][1] == 0


def test_a_state_that_the_model_does_not_know_needs_a_command():
    rig = latched(plan=AUTOMATIC)
    assert changes(rig, 40, stepped(p=20, q=40)) == []
    assert changes(restore(rig), 50, stepped(p=20, q=40))[-1][1] == 0


def creep(rig, **steps):
    """Too slowly to be an event."""
    for share in range(1, 101):
        rig.play(1, stepped(**{name: step * share / 100 for name, step in steps.items()}))
    return stepped(**steps)


@pytest.mark.parametrize(
    ("steps", "cause"),
    [
        ({"p": 7}, "the model would shed"),
        ({"vm_pu": -0.1}, "low voltage"),
        ({"freq_hz": -0.3}, "low frequency"),
    ],
)
def test_stress_that_returns_stops_it_until_the_next_command(steps, cause):
    plan = RestorePlan(automatic=True, hold_s=20, stages=4, interval_s=120)
    rig = latched(plan=plan).play(60, QUIET)
    assert changes(rig, 20, creep(rig, **steps)) == []
    assert (rig.shed_mw, rig.controller.restoration.progress) == (7.5, Progress.STOPPED)
    assert rig.controller.restoration.cause.startswith(cause)
    rig.controller.block()  # so that the way back is no event
    rig.controller.arm()
    assert changes(rig, 130, QUIET) == []
    assert [shed for _, shed in changes(restore(rig), 45, QUIET)] == [5]


def test_a_new_event_stops_it_and_adds_to_what_is_left():
    rig = after_one_stage(AUTOMATIC).play(5, stepped(p=10))
    assert (rig.shed_mw, rig.controller.restoration.progress) == (12.5, Progress.STOPPED)
    assert changes(rig, 60, QUIET) == []


def test_doubt_and_a_block_stop_it():
    doubting, blocked = after_one_stage().play(5, stepped(q=40)), after_one_stage()
    blocked.controller.block()
    blocked.controller.arm()
    assert changes(doubting, 30, QUIET) == changes(blocked, 30, QUIET) == []


def test_a_stage_waits_for_sound_data_and_keeps_its_slot():
    rig = after_one_stage()
    assert changes(rig, 20, {}) == []
    assert changes(rig, 10, QUIET) == [(FIRST_S + 30, 5)]


def test_a_restart_holds_anew_and_remembers_a_stop():
    memory = after_one_stage().controller.memory
    assert changes(Rig(memory=memory, plan=PLAN), 30, QUIET) == []
    assert changes(Rig(memory=memory, plan=AUTOMATIC), 30, QUIET) == [(FIRST_S - 2, 5.625)]
    stopped = after_one_stage().play(5, stepped(q=40)).controller.memory
    assert changes(Rig(memory=stopped, plan=AUTOMATIC), 40, QUIET) == []


def test_feeders_close_as_the_stages_allow():
    table = (Feeder("a", 4), Feeder("b", 4), Feeder("c", 2, priority=2))
    rig = after_one_stage(limits=SiteLimits(feeders=table))
    assert rig.controller.setpoint.feeders == table[:2]
    assert rig.play(20, QUIET).controller.setpoint.feeders == table[:1]
    assert rig.play(10, QUIET).controller.setpoint.feeders == ()
