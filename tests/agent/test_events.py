"""The event logic, as sequences of inputs and expected outputs on a simulated clock."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridshed_agent.core.controller import DOUBT_ALARM_S, Controller, Memory
from gridshed_agent.core.decision import Reason
from gridshed_agent.core.feeders import SiteLimits
from gridshed_agent.core.latch import Setpoint
from gridshed_agent.core.phases import TRANSITIONS, Phase
from gridshed_agent.core.readings import Freshness, Readings
from tests.support.event_rig import DECIDER, FRAME_S, Rig, armed, latched
from tests.support.tiny_model import QUIET, SIGMA, TRIGGER, P, stepped, tiny_decider

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)


def test_a_clean_step_is_decided_once_and_within_a_second():
    rig = armed().play(10, stepped(p=20))
    assert rig.reasons == [Reason.ACT]
    assert 0.89 < rig.ended_s[0] - 2 < 0.95
    assert rig.controller.setpoint == Setpoint(1, 10, 5, 20, 55, base_pd_mw=100, base_pg_mw=150)


def test_deadlines_count_from_the_onset_and_the_decision_is_stored_before_it_is_out():
    rig = armed().play(0.2, stepped(p=20))
    controller = rig.controller
    assert (controller.phase, controller.deadline_s) == (Phase.SETTLING, pytest.approx(2.3))
    rig.play(0.3, stepped(p=20))
    assert (controller.phase, controller.deadline_s) == (Phase.MEASURING, pytest.approx(2.8))
    rig.play(0.36, stepped(p=20))
    assert (controller.phase, controller.deadline_s) == (Phase.GUARDING, pytest.approx(2.9))
    assert (rig.shed_mw, controller.memory.setpoint.shed_mw) == (0, 10)
    assert controller.step(controller.deadline_s, DECIDER.snapshot(stepped(p=20))).setpoint.shed_mw == 10


def test_half_an_hour_of_noise_and_drift_starts_nothing():
    frames = 30 * 1800
    drift = np.outer(np.sin(np.arange(frames) * 2 * np.pi / frames), [5, 1, 0.01, 0.05, 5, 10, 2])
    noise = SIGMA * np.random.default_rng(1).standard_normal(drift.shape)
    rig = armed(noise=1)
    for snapshot in DECIDER.snapshot(QUIET) + drift + noise:
        rig.step(snapshot)
        assert rig.controller.phase is Phase.ARMED


def test_pre_follows_drift():
    rig = armed()
    for second in range(100):
        rig.play(1, stepped(p=0.1 * second))
    assert rig.play(1, stepped(p=30)).shed_mw == pytest.approx(10, abs=0.1)


@pytest.mark.parametrize("value", [500.0, math.nan, math.inf, 1e9])
@pytest.mark.parametrize("at_s", [-1.0, -0.1, 0.1, 0.5])
def test_one_outlier_changes_nothing_wherever_it_falls(value, at_s):
    rig = armed()
    for frame in range(-45, 45):
        values = stepped(p=20 * (frame >= 0)) | ({P: value} if frame == round(at_s * 30) else {})
        rig.step(DECIDER.snapshot(values))
        assert frame >= 0 or rig.controller.phase is Phase.ARMED
    assert (rig.reasons, rig.shed_mw) == ([Reason.ACT], 10)
    assert rig.events[0].onset_s == pytest.approx(3.5)


def test_an_outlier_as_the_very_first_frame_does_not_become_pre():
    assert Rig().play(FRAME_S, stepped(p=-50)).play(2, QUIET).play(1, stepped(p=20)).shed_mw == 10


def test_the_first_small_frames_of_an_event_stay_out_of_pre():
    rig = armed().play(0.45, stepped(p=0.4)).play(1, stepped(p=20))
    assert rig.events[0].pre.tolist() == pytest.approx(list(QUIET.values()), abs=1e-9)


def test_a_fault_dip_before_the_trip_does_not_hide_the_event():
    assert armed().play(0.1, stepped(vm_pu=-0.8)).play(1, stepped(p=20)).shed_mw == 10


def test_a_passing_disturbance_rearms_at_once():
    rig = armed().play(0.2, stepped(p=20)).play(0.7, QUIET)
    assert (rig.reasons, rig.controller.phase) == ([Reason.NO_EVENT], Phase.ARMED)
    assert rig.play(1, stepped(p=20)).shed_mw == 10


def test_a_harmless_event_latches_nothing_and_rearms_within_two_seconds():
    rig = armed().play(2, stepped(p=3))
    assert (rig.reasons, rig.controller.setpoint) == ([Reason.HARMLESS], Setpoint())
    assert rig.play(1, stepped(p=23)).shed_mw == 10


@pytest.mark.parametrize(("step", "delay_s"), [(3, 0), (3, 0.2), (3, 0.9), (20, 0), (20, 0.5), (20, 1.9)])
def test_the_step_that_the_agents_cause_is_not_an_outage(step, delay_s):
    rig = armed().play(0.9 + delay_s, stepped(p=step)).play(10, stepped(p=step + 30))
    assert (len(rig.events), rig.controller.phase) == (1, Phase.ARMED)


def test_actions_that_go_on_keep_the_agent_recovering():
    rig = armed().play(1, stepped(p=3))
    for stage in range(1, 9):
        rig.play(0.5, stepped(p=10 * stage))
    assert rig.play(3, stepped(p=80)).reasons == [Reason.HARMLESS]


@pytest.mark.parametrize("carried_out_mw", [0, 10])
def test_later_events_add_within_the_bounds_of_the_bus(carried_out_mw):
    rig = armed().play(1, stepped(p=20))
    after = {"pd_mw": -carried_out_mw, "pg_mw": 5}
    rig.play(3, stepped(p=20, **after)).play(4, stepped(p=28, **after))
    assert (rig.shed_mw, rig.controller.setpoint.reserve_mw) == (14, 7)
    rig.play(4, stepped(p=228, **after))
    assert (rig.shed_mw, rig.controller.setpoint.reserve_mw, rig.controller.setpoint.event_id) == (50, 8, 3)


def test_reserve_alone_is_latched():
    rig = Rig()
    rig.controller = Controller(tiny_decider(shed=None))
    held = rig.play(2, QUIET).play(3, stepped(p=20)).controller.setpoint
    assert (held.latched, held.shed_mw, held.reserve_mw) == (True, 0, 5)


def test_the_site_limit_holds():
    assert armed(limits=SiteLimits(max_shed_mw=4)).play(1, stepped(p=20)).shed_mw == 4


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"qd_mvar": math.nan}, Reason.MISSING_SIGNAL),
        ({"freq_hz": 5.5}, Reason.IMPLAUSIBLE_SIGNAL),
        ({"q": 30}, Reason.UNFAMILIAR),
    ],
)
def test_doubt_in_the_window_adds_nothing_drops_nothing_and_alarms(change, reason):
    rig = latched().play(0.2, stepped(p=40)).play(0.7, stepped(p=40, **change)).play(5, stepped(p=40))
    assert (rig.reasons, rig.shed_mw) == ([Reason.ACT, reason], 10)
    assert rig.controller.doubts(rig.now_s) == {reason}
    assert not rig.controller.doubts(rig.now_s + DOUBT_ALARM_S)


def test_a_step_during_a_dropout_is_not_decided_and_alarms():
    rig = latched().play(2, {})
    assert (rig.controller.phase, rig.controller.doubts(rig.now_s)) == (
        Phase.WAITING,
        {Reason.MISSING_SIGNAL},
    )
    rig.play(3, stepped(p=60))
    assert (rig.shed_mw, rig.controller.phase) == (10, Phase.ARMED)
    assert rig.controller.doubts(rig.now_s) == {"missed_step"}
    rig.controller.reset(rig.now_s)
    assert not rig.controller.doubts(rig.now_s)


def test_a_dropout_without_a_step_leaves_no_alarm():
    rig = latched().play(2, {}).play(3, stepped(p=21))
    assert (rig.controller.phase, rig.controller.doubts(rig.now_s)) == (Phase.ARMED, set())


def test_a_step_across_a_gap_in_time_is_not_decided():
    rig = armed()
    rig.now_s += 60
    assert rig.play(3, stepped(p=20)).events == []


def test_reset_releases_and_the_returning_load_is_no_event():
    rig = latched()
    rig.controller.reset(rig.now_s)
    rig.play(0.5, stepped(p=20)).play(4, stepped(p=40))
    assert (rig.controller.setpoint, len(rig.events), rig.controller.phase) == (Setpoint(), 1, Phase.ARMED)


@pytest.mark.parametrize("at_s", [0, 0.2, 0.6, 0.86])
def test_block_abandons_an_event_and_keeps_the_latch(at_s):
    rig = latched().play(at_s, stepped(p=40))
    rig.controller.block()
    assert rig.play(3, stepped(p=40)).controller.memory.setpoint.shed_mw == rig.shed_mw == 10
    rig.controller.arm()
    assert rig.play(2, stepped(p=40)).play(1, stepped(p=44 + 4)).shed_mw == 14


def test_a_restarted_controller_carries_on():
    rig = armed(memory=latched().controller.memory).play(1, stepped(p=10))
    assert (rig.shed_mw, rig.controller.setpoint.event_id) == (15, 2)
    assert Rig(memory=Memory(blocked=True)).play(2, QUIET).controller.phase is Phase.BLOCKED


def play_two_sources(slow_every, slow_value, on_change=False):
    """Branch P comes at every `slow_every`-th frame. All else comes at each, and the voltage steps at 3 s."""
    rig = Rig()
    readings = Readings(dict.fromkeys(QUIET, Freshness(1)) | {P: Freshness(10, on_change)})
    for frame in range(220):
        readings.update(rig.now_s, {n: v for n, v in stepped(vm_pu=-0.02 * (frame >= 90)).items() if n != P})
        if frame % slow_every == 1:
            readings.update(rig.now_s, {P: slow_value(frame)})
        rig.step(readings.snapshot(rig.now_s), readings.taken_s(rig.now_s))
    return rig


@pytest.mark.parametrize("slow_every", [3, 8, 11, 14])
def test_a_slow_source_puts_no_old_value_into_post(slow_every):
    assert play_two_sources(slow_every, lambda frame: 70 if frame >= 90 else 50).shed_mw == 10


def test_a_source_that_misses_the_window_is_waited_for_unless_it_reports_on_change():
    def value(frame):
        return 70 if frame >= 90 else 50

    late, at_once = play_two_sources(45, value), play_two_sources(45, value, on_change=True)
    assert (late.shed_mw, late.ended_s) == (10, [pytest.approx(6.9, abs=0.04)])
    assert (at_once.shed_mw, at_once.ended_s) == (10, [pytest.approx(3.9, abs=0.04)])
    assert play_two_sources(220, value).reasons == [Reason.MISSING_SIGNAL]


def test_a_slow_source_does_not_confirm_its_own_outlier():
    rig = play_two_sources(10, lambda frame: 500 if frame == 51 else 50)
    assert [event.onset_s for event in rig.events] == [pytest.approx(3)]


def test_each_signal_ages_by_its_own_limit():
    readings = Readings({"pd_mw": Freshness(1), "pg_mw": Freshness(60), "vm_pu": Freshness(1)})
    readings.update(10, {"pd_mw": 1, "pg_mw": 2, "other": 3})
    readings.update(9, {"pd_mw": 5})
    np.testing.assert_equal(readings.snapshot(11), [1, 2, np.nan])
    np.testing.assert_equal(readings.snapshot(12), [np.nan, 2, np.nan])
    assert readings.ages_s(12).tolist() == [2, 2, math.inf]
    assert readings.longest_pause_s(13, ["pd_mw", "vm_pu"]) == 3


def test_a_step_while_a_feed_was_stale_is_not_decided():
    rig, readings = Rig(), Readings(dict.fromkeys(QUIET, Freshness(1)))
    for frame in range(200):
        if not 60 <= frame < 96:
            readings.update(rig.now_s, stepped(p=20 * (frame > 60)))
        rig.step(readings.snapshot(rig.now_s), readings.taken_s(rig.now_s))
    assert (rig.events, rig.controller.phase) == ([], Phase.ARMED)


def test_every_phase_can_be_reached_and_left():
    assert set(TRANSITIONS.values()) == set(Phase)
    assert {phase for (phase, _), after in TRANSITIONS.items() if after not in (phase, Phase.BLOCKED)} == set(
        Phase
    )


@seeded
@given(seed=st.integers(0, 2**32), step=st.floats(6, 90), wait_s=st.floats(0, 2))
def test_under_noise_the_shed_is_closer_than_one_frame_would_give(seed, step, wait_s):
    rig = armed(noise=1, seed=seed).play(wait_s, QUIET).play(4, stepped(p=step))
    assert rig.reasons == [Reason.ACT]
    assert rig.shed_mw == pytest.approx(step / 2, abs=TRIGGER[-2] / 8)


SCENES = st.tuples(
    st.sampled_from([FRAME_S, 0.2, 0.6, 1.0, 3.0]),
    st.floats(-150, 150),
    st.sampled_from([{}, {}, {}, {"pd_mw": -60}, {"vm_pu": -1}, {"qd_mvar": math.nan}, {"q": 50}]),
    st.sampled_from([None, None, None, None, "block", "arm", "reset"]),
)


@seeded
@given(scenes=st.lists(SCENES, min_size=4, max_size=12))
def test_whatever_happens_only_an_act_raises_the_shed_and_only_a_reset_lowers_it(scenes):
    rig = armed(noise=1)
    controller = rig.controller
    for seconds, step, fault, command in scenes:
        if command:
            getattr(controller, command)(*([rig.now_s] if command == "reset" else []))
        before, count, blocked = controller.setpoint, len(rig.events), controller.phase is Phase.BLOCKED
        rig.play(seconds, stepped(p=step, **fault))
        assert before.shed_mw <= rig.shed_mw <= 50.5
        assert 0 <= controller.setpoint.reserve_mw <= 8
        if blocked or Reason.ACT not in rig.reasons[count:]:
            assert controller.setpoint == before
