"""Staged restoration, on a simulated clock."""

import itertools

import pytest

from gridshed_agent.core.feeders import Feeder, SiteLimits
from gridshed_agent.core.latch import Setpoint
from gridshed_agent.core.restoration import Progress, RestorePlan
from tests.support.event_rig import FRAME_S, Rig, armed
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


def latched(relief=0, **options):
    """At 10 s. Branch P stepped by 20 MW at 2 s, and the agents' actions took `relief` off that."""
    return armed(**options).play(1, stepped(p=20)).play(7, stepped(p=20 - relief))


def restore(rig, force=False):
    rig.controller.restore(rig.now_s, force)
    return rig


def after_one_stage(plan=PLAN, **options):
    rig = restore(latched(plan=plan, **options)).play(FIRST_S + 3 - 10, QUIET)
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
    rig = restore(latched(plan=PLAN).play(40, QUIET))
    assert changes(restore(rig.play(1, QUIET)), 9, QUIET) == [(50 + PLAN.offset_s(BUS), 7.5)]
    assert rig.controller.setpoint.reserve_mw == 3.75


def test_buses_are_spread_over_the_interval():
    offsets = sorted(RestorePlan().offset_s(bus) for bus in range(1, 119))
    gaps = [later - earlier for earlier, later in itertools.pairwise([*offsets, offsets[0] + 60])]
    assert 0.25 < min(gaps) < max(gaps) < 1


@pytest.mark.parametrize("relief", [0, 8, 20])
def test_a_grid_that_looks_healthy_only_through_the_shed_is_not_restored(relief):
    rig, relieved = latched(relief, plan=AUTOMATIC), stepped(p=20 - relief)
    assert changes(rig, 30, relieved) == []
    assert rig.controller.restoration.progress is Progress.HOLDING
    assert changes(restore(rig), 20, relieved) == []
    assert rig.controller.restoration.cause == "the outage still shows"
    assert changes(restore(rig, force=True), 45, relieved)[-1][1] == 0


def test_once_the_line_is_back_the_flow_may_rise_with_each_stage():
    rig = latched(relief=16, plan=AUTOMATIC)
    for _ in range(60):
        rig.play(1, stepped(p=-1.6 * rig.shed_mw))
    assert (rig.shed_mw, rig.controller.memory.outage) == (0, None)


def test_drift_that_looks_like_the_end_of_the_outage_needs_a_command():
    rig = latched(plan=AUTOMATIC)
    for step in range(200, 0, -2):
        rig.play(1, stepped(p=step / 10))
    assert (rig.shed_mw, len(rig.events)) == (10, 1)
    assert changes(restore(rig), 45, QUIET)[-1][1] == 0


def test_after_two_outages_the_end_of_one_is_not_enough():
    rig = latched(relief=10, plan=AUTOMATIC).play(1, stepped(p=30)).play(7, stepped(p=20))
    assert (rig.shed_mw, changes(rig, 50, QUIET)) == (20, [])
    assert changes(restore(rig), 8, stepped(p=-20))[0][1] == 15


def creep(rig, **steps):
    """Too slowly to be an event."""
    for share in range(1, 101):
        rig.play(1, stepped(**{name: step * share / 100 for name, step in steps.items()}))
    return stepped(**steps)


@pytest.mark.parametrize(
    ("steps", "cause"),
    [
        ({"p": 7}, "the outage still shows"),
        ({"vm_pu": -0.1}, "low voltage"),
        ({"freq_hz": -0.3}, "low frequency"),
    ],
)
def test_stress_that_returns_stops_it_until_the_next_command(steps, cause):
    plan = RestorePlan(automatic=True, hold_s=20, stages=4, interval_s=120)
    rig = latched(plan=plan).play(56, QUIET)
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
