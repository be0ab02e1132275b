"""Ambient movement, panel meters and steps in quick succession, through the event logic."""

import math

import numpy as np
import pytest

from gridshed_agent.core.cadence import period_of
from gridshed_agent.core.controller import Controller
from gridshed_agent.core.decision import Reason
from gridshed_agent.core.phases import Phase
from gridshed_agent.simulation import Simulation
from tests.support.tiny_model import BUS, QUIET, SIGMA, stepped, tiny_decider

NEW, OLD = tiny_decider(format_version=2), tiny_decider()
FPS, TRIP_S = 30, 8
IS_POWER = np.array([name.endswith(("_mw", "_mvar")) for name in QUIET])
METER_OF = np.array([0, 0, 0, 0, 1, 2, 2])  # the load with voltage and frequency, the unit, the branch


def frames(seconds, values_at, seed=0, ambient=0.0, periods_s=(0, 0, 0)):
    """`values_at` counts from the trip. `ambient` is σ of a smooth factor on all powers."""
    random = np.random.default_rng(seed)
    times_s = np.arange(round((TRIP_S + seconds) * FPS)) / FPS - TRIP_S
    true = np.array([NEW.snapshot(values_at(t) if t >= 0 else QUIET) for t in times_s])
    taper = np.hanning(FPS)
    factor = np.convolve(random.standard_normal(len(true) + FPS - 1), taper / np.linalg.norm(taper), "valid")
    true *= 1 + ambient * factor[:, None] * IS_POWER
    shown = true + SIGMA * random.standard_normal(true.shape)
    for meter, period_s in enumerate(periods_s):
        if count := round(period_s * FPS):
            own, phase = meter == METER_OF, random.integers(count)
            for end in range(phase - count, len(true), count):
                mean = true[max(end - count + 1, 0) : max(end + 1, 1), own].mean(axis=0)
                shown[max(end, 0) : end + count, own] = mean + SIGMA[own] * random.standard_normal(own.sum())
    return zip(times_s.tolist(), shown, strict=True)


def play(*arguments, decider=NEW, **options):
    """The controller, and each event that was more than ambient, with the time at which it ended."""
    controller = Controller(decider)
    ended = ((t, controller.step(t, snapshot)) for t, snapshot in frames(*arguments, **options))
    return controller, [(t, e) for t, e in ended if e and e.decision.reason is not Reason.NO_EVENT]


def swing(t, size=10.0):
    """Three modes, as after a real trip."""
    modes = ((0.7, 0.3, 1.0), (1.1, 0.5, 0.6), (1.7, 0.8, 0.5))
    return (
        size * sum(a * math.exp(-decay * t) * math.sin(math.tau * hz * t) for hz, decay, a in modes) * (t > 0)
    )


@pytest.mark.parametrize("periods_s", [(0, 0, 0), (0.2, 0.2, 0.2), (1, 1, 1)])
def test_an_agent_stays_armed_through_movement_of_twice_its_triggers(periods_s):
    controller, phases = Controller(NEW), []
    for t, snapshot in frames(300, lambda _: QUIET, ambient=0.01, periods_s=periods_s):
        controller.step(t, snapshot)
        phases += [controller.phase] * (t > 0)
    assert phases.count(Phase.ARMED) > 0.995 * len(phases)
    assert not controller.setpoint.latched


def test_noise_as_the_model_assumes_leaves_the_triggers_alone():
    for seed in range(20):
        learnt = play(2, lambda _: QUIET, seed=seed, decider=OLD)[0].learnt
        assert learnt.triggers.own == pytest.approx(OLD.trigger, rel=0.35)
        assert not learnt.periods_s.any()


@pytest.mark.parametrize("seed", range(5))
def test_a_step_smaller_than_the_movement_is_seen_if_it_does_not_follow_it(seed):
    _, events = play(15, lambda t: stepped(q=2 * (t > 10)), seed=seed, ambient=0.01)
    assert [event.onset_s for _, event in events if event.onset_s > 0] == [pytest.approx(10, abs=0.1)]


@pytest.mark.parametrize("seed", range(8))
def test_a_trip_soon_after_the_start_is_decided_under_ambient_movement(seed):
    controller, events = play(6, lambda _: stepped(p=40), seed=seed, ambient=0.005)
    assert controller.setpoint.shed_mw == pytest.approx(20, abs=1)
    assert events[-1][0] < 4


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("periods_s", "latest_s"),
    [((0.2, 0.2, 0.2), 1.15), ((1, 1, 1), 5), ((0, 0, 1), 4), ((0, 0.2, 1.5), 4.15)],
)
def test_a_panel_meter_gives_the_same_shed_only_later(periods_s, latest_s, seed):
    controller, ((ended_s, _),) = play(12, lambda _: stepped(p=40, pg_mw=9), seed=seed, periods_s=periods_s)
    assert controller.setpoint.shed_mw == pytest.approx(20, abs=0.2)
    assert ended_s < latest_s
    assert controller.learnt.periods_s == pytest.approx(np.array(periods_s)[METER_OF], abs=0.02)
    assert not controller.doubts(12)


def test_an_event_before_the_periods_are_known_leaves_no_alarm():
    for seed in range(25):
        controller = play(0, lambda _: QUIET, seed=seed, ambient=0.02, periods_s=(1, 1, 1))[0]
        assert not controller.doubts(0)


def test_movement_in_the_first_seconds_is_not_put_to_the_network():
    for seed in range(25):
        _, events = play(0, lambda _: QUIET, seed=seed, ambient=0.007, periods_s=(1, 1, 1))
        assert events == []


def test_a_trip_while_the_agent_arms_is_an_alarm():
    controller = Controller(NEW)
    for frame in range(4 * FPS):
        controller.step(frame / FPS, NEW.snapshot(stepped(p=40 * (frame > 14))))
    assert (controller.setpoint.latched, controller.doubts(4)) == (False, {"missed_step"})


def simulated(period_s, repeats):
    """The alarms that were raised from 2 s before the trip on, and the shed."""
    simulation, alarms, last = Simulation([NEW]), set(), None
    for t, snapshot in frames(12, lambda t: stepped(p=40 * (t > 5)), periods_s=[period_s] * 3):
        renewed = {
            name: x
            for i, (name, x) in enumerate(zip(QUIET, snapshot, strict=True))
            if last is None or x != last[i]
        }
        simulation.step(t, {BUS: snapshot if repeats else renewed})
        alarms |= set(simulation.outputs[BUS].alarms if 3 < t < 5 else ())
        last = snapshot
    return alarms, simulation.outputs[BUS].shed_mw


@pytest.mark.parametrize("repeats", [True, False], ids=["polled", "sent once"])
@pytest.mark.parametrize("period_s", [1, 1.5])
def test_a_slow_meter_needs_no_setting(period_s, repeats):
    assert simulated(period_s, repeats) == (set(), pytest.approx(20, abs=0.2))


@pytest.mark.parametrize("repeats", [True, False], ids=["polled", "sent once"])
def test_a_meter_that_is_too_slow_alarms_before_any_event(repeats):
    assert "slow_signal" in simulated(2.4, repeats)[0]


@pytest.mark.parametrize(
    ("gaps_s", "period_s"),
    [
        ([1.03, 0.97, 1.0], 1.0),
        ([1, 3, 1, 2, 1], 1.0),
        ([0.2, 0.2, 0.17, 0.23], 0.2),
        ([1, 1], 0),
        ([0.7, 1.9, 0.83, 2.6, 1.1], 0),
    ],
)
def test_a_period_is_what_divides_the_gaps_between_changes(gaps_s, period_s):
    assert period_of(gaps_s) == pytest.approx(period_s)


@pytest.mark.parametrize("decider", [NEW, OLD], ids=["format 2", "format 1"])
@pytest.mark.parametrize("gap_s", [0.2, 0.5, 0.85, 1.2, 1.7, 2.5])
def test_a_trip_after_a_step_of_the_frequency_is_decided(gap_s, decider):
    controller, _ = play(9, lambda t: stepped(freq_hz=-0.06, p=40 * (t >= gap_s)), decider=decider)
    assert controller.setpoint.shed_mw == pytest.approx(20, abs=0.2)


@pytest.mark.parametrize("size", [0, 1], ids=["clean", "swinging"])
@pytest.mark.parametrize("gap_s", [0.5, 0.85, 1.2, 2, 3, 3.75, 4.2, 6])
def test_a_trip_after_a_harmless_one_is_decided(gap_s, size):
    def values_at(t):
        return stepped(p=3 + size * swing(t, 1.5) + (40 + size * swing(t - gap_s)) * (t >= gap_s))

    # Decided together they step by 43 MW, and apart the second steps by 40.
    assert play(14, values_at)[0].setpoint.shed_mw == pytest.approx(20.75, abs=1.3)


@pytest.mark.parametrize("gap_s", [5, 8])
def test_a_trip_is_seen_while_the_units_still_follow_the_first(gap_s):
    def values_at(t):
        return stepped(p=20 + 30 * (t >= gap_s), pg_mw=30 * (1 - math.exp(-max(t - 0.9, 0) / 5)))

    controller, events = play(14, values_at)
    assert [event.onset_s for _, event in events] == pytest.approx([0, gap_s], abs=0.15)
    assert controller.setpoint.shed_mw == pytest.approx(25, abs=0.3)


def test_a_model_of_format_1_leaves_a_large_step_amid_the_actions_to_an_alarm():
    controller, _ = play(6, lambda t: stepped(p=2 + 40 * (t >= 1.2)), decider=OLD)
    assert (controller.setpoint.shed_mw, controller.doubts(6)) == (0, {"missed_step"})


@pytest.mark.parametrize("periods_s", [(0, 0, 0), (0.2, 0.2, 0.2)])
@pytest.mark.parametrize("dead_s", [0.5, 1, 2, 3.3])
def test_a_successful_reclosure_under_swings_sheds_nothing(dead_s, periods_s):
    controller, _ = play(
        14, lambda t: stepped(p=40 * (t < dead_s) + swing(t, 5) - swing(t - dead_s, 5)), periods_s=periods_s
    )
    assert (controller.setpoint.latched, controller.doubts(14)) == (False, set())


@pytest.mark.parametrize("seed", range(4))
def test_a_slow_meter_at_the_end_of_a_line_sees_it_reclose(seed):
    def values_at(t):
        return stepped(p=-50, q=20) if t < 2.6 else QUIET

    controller, events = play(12, values_at, seed=seed, periods_s=(1, 1, 1))
    assert (events, controller.doubts(12)) == ([], set())


@pytest.mark.parametrize("dead_s", [0.5, 1, 2, 3.3, 5])
def test_a_failed_reclosure_sheds_once(dead_s):
    def values_at(t):
        if 0 <= t - dead_s < 0.1:
            return stepped(p=-30, q=400, vm_pu=-0.3)
        return stepped(p=40 + swing(t, 5) + swing(t - dead_s - 0.1, 5))

    assert play(14, values_at)[0].setpoint.shed_mw == pytest.approx(20, abs=0.5)


def test_many_modes_give_the_level_beneath_them_within_four_seconds():
    def values_at(t):
        return stepped(p=40 + swing(t) + swing(1.37 * t, 6), pg_mw=swing(0.9 * t))

    controller, ((ended_s, _),) = play(10, values_at)
    assert (controller.setpoint.shed_mw, ended_s) == (pytest.approx(20, abs=0.4), pytest.approx(3.9, abs=0.1))
