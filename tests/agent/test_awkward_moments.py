"""Faults, outliers, dropouts and commands at the worst moment for the event detection."""

import math

import numpy as np
import pytest

from gridshed_agent.core.cadence import Cadence
from gridshed_agent.core.controller import Controller
from tests.agent.test_real_signals import NEW, frames, play, swing
from tests.support.tiny_model import QUIET, SIGMA, P, stepped

AT_P = NEW.names.index(P)


def run(shown, controller=None):
    """The controller, and the times at which events ended."""
    controller = controller or Controller(NEW)
    return controller, [t for t, snapshot in shown if controller.step(t, snapshot) and t > 0]


def spoilt(shown, at_s, error):
    """The reading of branch P that is shown at that time is wrong for as long as it stands."""
    wrong = None
    for t, snapshot in shown:
        wrong = snapshot[AT_P] if wrong is None and t >= at_s else wrong
        snapshot[AT_P] += error if snapshot[AT_P] == wrong else 0
        yield t, snapshot


@pytest.mark.parametrize("period_s", [0, 0.2, 1])
def test_an_outage_after_a_fault_that_is_cleared_late_is_no_reclosure(period_s):
    def values_at(t):
        return (
            stepped(p=-30 + swing(t, 5), q=400, vm_pu=-0.3) if t < 1.2 else stepped(p=30 + swing(t - 1.2, 5))
        )

    assert play(8, values_at, periods_s=[period_s] * 3)[0].doubts(8) & {"unsettled", "unfamiliar"}


def test_a_line_of_this_bus_that_opens_late_is_decided():
    def values_at(t):
        return stepped(p=-30, q=900, vm_pu=-0.4) if t < 0.6 else stepped(p=-50, q=20, pg_mw=swing(t, 3))

    ((_, event),) = play(8, values_at)[1]
    assert (event.unsettled, event.post[AT_P]) == (False, pytest.approx(0, abs=0.2))


@pytest.mark.parametrize(("from_s", "step_mw"), [(1.2, 0), (1.2, 60), (4, 60)])
def test_a_step_in_a_dropout_is_an_alarm_while_the_signals_move(from_s, step_mw):
    shown = frames(10, lambda t: stepped(p=12 + step_mw * (t > from_s + 0.5), pg_mw=3 * max(t - 0.9, 0)))
    controller, _ = run((t, x * (math.nan if 0 < t - from_s < 1.5 else 1)) for t, x in shown)
    assert controller.doubts(10) == ({"missed_step"} if step_mw else set())


def test_load_that_a_slow_meter_shows_late_after_a_reset_is_not_shed_again():
    def values_at(t):
        return stepped(p=20, pd_mw=-20) if 5 < t < 16.8 else stepped(p=40)

    controller = Controller(NEW)
    for t, snapshot in frames(24, values_at, periods_s=(1, 1, 1)):
        if t == 15:
            assert controller.setpoint.latched
            controller.reset(t)
        controller.step(t, snapshot)
    assert not controller.setpoint.latched


@pytest.mark.parametrize("periods_s", [(1, 0, 0), (1, 1, 1)])
def test_an_outlier_in_the_window_of_a_slow_bus_sheds_nothing(periods_s):
    shown = frames(9, lambda t: stepped(p=2 + swing(t, 1)), periods_s=periods_s)
    assert not run(spoilt(shown, 2.5, 900))[0].setpoint.latched


def test_an_outlier_before_a_jump_sheds_nothing():
    for frame in range(3):  # the trail keeps one in three
        shown = frames(9, lambda t: stepped(p=2 + 3 * (t > 6), pg_mw=3 * max(t - 0.9, 0)))
        assert not run(spoilt(shown, 4.49 + frame / 30, -900))[0].setpoint.latched


def test_one_missing_value_under_ambient_movement_delays_nothing():
    shown = frames(5, lambda _: stepped(p=40), ambient=0.01)
    assert run(spoilt(shown, 0.5, math.nan))[1] == [pytest.approx(0.9, abs=0.05)]


@pytest.mark.parametrize("period_s", [0, 0.2, 1.5])
def test_a_stated_period_gives_way_to_the_real_one(period_s):
    controller = Controller(NEW, periods_s=dict.fromkeys(QUIET, 1.0))
    assert controller.slowest_period_s == 1
    run(frames(10, lambda _: QUIET, periods_s=[period_s] * 3), controller)
    assert controller.learnt.periods_s == pytest.approx(period_s, abs=0.02)


def test_a_stated_period_holds_for_a_coarse_meter():
    cadence = Cadence(NEW.trigger, [1.0] * len(QUIET))
    for t, snapshot in frames(60, lambda _: QUIET, periods_s=(1, 1, 1)):
        cadence.note(t, np.round(snapshot / (5 * SIGMA)) * 5 * SIGMA, None)
        assert cadence.periods_s.min() > 0.9
