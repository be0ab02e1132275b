"""The correction on one bus at the end of one line: sequences of inputs, and what must come of them."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from gridshed_agent.core.card import ModelCard, SelfTest, Signal
from gridshed_agent.core.decision import Decider
from gridshed_agent.core.factors import Factors
from gridshed_agent.core.feeders import Feeder, SiteLimits, total_mw
from gridshed_agent.core.limits import Limit
from gridshed_agent.core.reports import OpenLine, Report
from gridshed_agent.core.restoration import Progress, RestorePlan
from gridshed_agent.core.rounds import CorrectionPlan
from gridshed_agent.core.rule import shed_at
from gridshed_agent.core.signals import branch_p, branch_q
from gridshed_agent.core.witness import Witness
from gridshed_agent.json_values import parse_json
from tests.support.feeder_line import P1, Q1, QUIET, SHED, Plant, armed, line_card, peer_report


def test_an_overload_that_the_network_missed_is_brought_to_the_target_and_left_there():
    plant = armed(noise=1).play(4.5, moved_mw=45)
    assert (plant.controller.watch.overload, plant.setpoint.latched) == (True, False)
    assert plant.controller.watch.loadings == {1: pytest.approx(1.25, abs=0.005)}
    held = plant.play(30).setpoint
    assert plant.loading == pytest.approx(0.985, abs=0.01)
    assert held.reserve_mw == 8
    assert held.shed_mw == pytest.approx(shed_at(SHED, held.alpha_shed, 180.0))
    assert plant.play(30).setpoint == held
    assert (plant.whys[0], plant.whys[-1], plant.controller.watch.overload) == ("violated", "secure", False)


def test_a_round_records_the_reading_and_the_price_that_moved_alpha():
    first = armed().play(6, moved_mw=45).rounds[0]
    (limit,) = first.limits
    assert (limit.limit, limit.reading, limit.excess_mw) == ("branch_1", 1.25, pytest.approx(27))
    assert first.setpoint.alpha - first.held.alpha == pytest.approx(limit.price * limit.sensitivity)
    assert (first.acted, first.setpoint.event_id) == (True, 1)


@pytest.mark.parametrize("options", [{"correction": "off"}, {"card": line_card(offers=None)}])
def test_without_correction_an_overload_is_an_alarm(options):
    plant = armed(**options).play(15, moved_mw=45)
    assert (plant.controller.watch.overload, plant.setpoint.latched, plant.rounds) == (True, False, [])


def test_a_blocked_agent_raises_the_alarm_and_does_not_act():
    plant = armed()
    plant.controller.block()
    assert (plant.play(15, moved_mw=45).controller.watch.overload, plant.setpoint.latched) == (True, False)


def test_a_line_that_reads_just_under_its_rating_is_taken_as_over_it_and_one_at_99_percent_is_not():
    assert armed().play(10, moved_mw=19.8).setpoint.reserve_mw > 0
    plant = armed(noise=1).play(20, moved_mw=19)
    assert (plant.setpoint.latched, plant.controller.watch.overload) == (False, False)


@pytest.mark.parametrize("delay_s", [0.3, 8.0])
def test_nothing_is_added_while_the_prediction_is_on_its_way(delay_s):
    plant = armed(alpha=32, delay_s=delay_s, noise=1).play(40, moved_mw=26.5)
    assert (plant.setpoint.shed_mw, plant.setpoint.alpha, plant.whys) == (0, 32, ["waiting", "secure"])


def test_a_late_shed_is_not_ordered_twice():
    prompt, late = (armed(delay_s=delay_s).play(50, moved_mw=45) for delay_s in (0.3, 8))
    assert late.loading < 1
    assert late.setpoint.shed_mw == pytest.approx(prompt.setpoint.shed_mw, abs=2)


def test_a_shed_that_does_not_help_is_not_raised_for_ever():
    plant = armed(effect=0).play(45, moved_mw=30)
    held = plant.setpoint
    assert (plant.whys[-1], plant.play(30).setpoint, plant.controller.watch.overload) == (
        "no_effect",
        held,
        True,
    )
    assert held.shed_mw < 45


def test_a_shed_that_makes_the_line_worse_is_the_last():
    plant = armed(effect=-0.5).play(8, moved_mw=35)
    first = plant.setpoint
    assert first.shed_mw > 1
    assert (plant.play(50).setpoint, plant.whys[-1], plant.controller.watch.overload) == (
        first,
        "no_effect",
        True,
    )


@pytest.mark.parametrize(("moved_mvar", "sheds"), [(95, False), (-95, True)])
def test_no_load_is_shed_for_a_line_that_is_full_of_mvar_running_against_its_mw(moved_mvar, sheds):
    plant = armed().play(8, moved_mw=-35, moved_mvar=moved_mvar)
    assert (plant.setpoint.shed_mw > 0, plant.whys[0]) == (sheds, "violated" if sheds else "exhausted")
    assert plant.controller.watch.overload or sheds


def test_a_second_outage_is_corrected_too():
    plant = armed().play(25, moved_mw=35)
    first_mw = plant.setpoint.shed_mw
    assert plant.play(25, moved_mw=55).loading < 1
    assert plant.setpoint.shed_mw == pytest.approx(first_mw + 20, abs=2)


def test_an_outage_during_a_dropout_is_corrected():
    plant = armed().play(1, errors=dict.fromkeys(QUIET, math.nan)).play(5, moved_mw=45)
    assert plant.play(30, errors={}).loading < 1


@pytest.mark.parametrize("opted_in", [False, True])
def test_an_overload_that_creeps_up_is_corrected_only_on_request(opted_in):
    plant = armed(correction=CorrectionPlan(without_event=opted_in))
    for moved_mw in np.arange(0, 24, 0.05):
        plant.play(0.1, moved_mw=moved_mw)
    watch = plant.play(20).controller.watch
    assert (plant.setpoint.latched, watch.overload) == (opted_in, not opted_in)
    assert ("no_event" in plant.whys) != opted_in


@pytest.mark.parametrize("errors", [{P1: -45}, {Q1: 80}, {"vm_pu": -0.15}])
def test_one_meter_that_jumps_raises_the_alarm_and_drives_nothing(errors):
    plant = armed(noise=1).play(20, errors=errors)
    assert plant.controller.watch.overload or plant.controller.watch.voltage
    assert (plant.setpoint.latched, plant.whys) == (False, ["unsound"])


def test_missing_and_stale_readings_drive_nothing():
    missing = armed().play(2, moved_mw=45).play(15, errors={"pd_mw": math.nan})
    stale = armed().play(2, moved_mw=45).play(15, taken_s=np.full(len(QUIET), 5.0))
    assert [(plant.setpoint.latched, plant.whys) for plant in (missing, stale)] == [(False, ["unsound"])] * 2
    assert missing.play(25, errors={"freq_hz": math.nan}).loading < 1


def test_the_site_limit_and_the_feeders_hold():
    feeders = (Feeder("a", 6), Feeder("b", 5), Feeder("c", 9), Feeder("hospital", 30, critical=True))
    plant = armed(limits=SiteLimits(12, feeders)).play(40, moved_mw=60)
    assert (total_mw(plant.setpoint.feeders), plant.whys[-1]) == (11, "exhausted")
    assert 11 < plant.setpoint.shed_mw <= 12


def test_a_low_voltage_is_corrected_by_a_shed_and_a_high_one_is_an_alarm():
    low, high = (armed().play(30, sag_pu=sag_pu, moved_mw=-5) for sag_pu in (0.13, -0.13))
    assert 0.9 < low.vm_pu < 0.92
    assert (low.setpoint.reserve_mw, low.controller.watch.voltage) == (0, False)
    assert (high.setpoint.latched, high.controller.watch.voltage) == (False, True)


@pytest.mark.parametrize("stages", [1, 4])
def test_a_stage_that_breaks_a_limit_is_undone_and_stops_the_restoration(stages):
    plant = armed(plan=RestorePlan(hold_s=1, interval_s=20, stages=stages)).play(40, moved_mw=45)
    held = plant.setpoint
    plant.controller.restore(plant.now_s, force=True)
    assert (plant.play(60).setpoint, plant.whys.count("stage_undone")) == (held, 1)
    assert (plant.loading < 1, plant.controller.restoration.progress) == (True, Progress.STOPPED)


def test_after_a_reset_a_violation_that_never_went_is_left_alone():
    plant = armed(effect=0).play(10, moved_mw=45)
    plant.controller.reset(plant.now_s)
    assert not plant.play(20).setpoint.latched


def test_a_peers_price_counts_once_however_often_it_comes_and_across_a_restart():
    plant = armed(correction="peers").play(5, hearing=peer_report(100))
    assert (plant.setpoint.alpha_shed, plant.setpoint.shed_mw, plant.whys) == (50, 7.5, ["peer"])
    again = Plant(correction="peers", memory=plant.controller.memory).play(5, hearing=peer_report(100))
    assert again.setpoint == plant.setpoint
    assert again.play(2, hearing=peer_report(60)).play(2, hearing=peer_report(120)).setpoint.shed_mw == 12.5


def test_own_neither_hears_nor_reports():
    plant = armed().play(3, hearing=peer_report(100))
    assert (plant.setpoint.latched, plant.play(10, moved_mw=45).reports) == (False, [])


def test_with_no_peer_in_reach_peers_is_own_and_at_rest_it_is_silent():
    own, peers = armed().play(30, moved_mw=45), armed(correction="peers")
    assert peers.reports == []
    assert peers.play(30, moved_mw=45).setpoint == own.setpoint
    assert {violation.price for report in peers.reports for violation in report.violations} == {0}


def test_with_a_peer_in_reach_the_price_is_shared():
    plant = armed(correction="peers").play(7, hearing=Report(8), moved_mw=30)
    assert plant.reports[-1].violations[0].price == pytest.approx(plant.setpoint.alpha)
    assert plant.setpoint.alpha > 35


def test_one_peer_gets_no_more_than_its_share_whatever_it_names():
    plant = armed(correction="peers")
    for branch in range(10, 20):
        plant.play(1, hearing=peer_report(1e5, sensitivity=1.0, branch=branch))
    assert 0 < plant.setpoint.shed_mw <= 0.25 * 90
    assert plant.controller.correction.refused == {9}


def test_a_line_that_a_second_bus_reports_too_may_call_for_three_times_that_share():
    plant = armed(correction="peers")
    plant.controller.hear(plant.now_s, peer_report(0, bus=8))
    assert 0.5 * 90 < plant.play(2, hearing=peer_report(1e5)).setpoint.shed_mw <= 0.75 * 90


def test_reports_and_cards_survive_json():
    report = replace(peer_report(12.5), open_lines=(OpenLine(3, 8, Factors((7, 8), (0.5, -0.25))),))
    assert Report.from_dict(parse_json(json.dumps(report.to_dict()).encode())) == report
    assert ModelCard.from_json(line_card().to_json()) == line_card()


@pytest.mark.parametrize(
    "change",
    [
        {"price": -1},
        {"price": math.nan},
        {"branch": 1.5},
        {"waiting": 1},
        {"extra": 1},
        {"relief": {"buses": [7], "values": [1.5]}},
        {"relief": {"buses": [8, 7], "values": [1, 1]}},
        {"relief": {"buses": [[7]], "values": [1]}},
    ],
)
def test_a_malformed_report_is_refused(change):
    given = peer_report(1).to_dict()
    with pytest.raises(ValueError, match=r"must be|expected|not "):
        Report.from_dict(given | {"violations": [given["violations"][0] | change]})


@pytest.mark.parametrize("seed", range(8))
def test_no_readings_or_reports_lower_a_shed_or_pass_a_bound(seed):
    rng = np.random.default_rng(seed)
    most_mw = rng.choice([15.0, math.inf])
    limits = SiteLimits(most_mw, tuple(Feeder(f"f{i}", size) for i, size in enumerate((4, 7, 9, 30, 60))))
    plant = armed(correction="peers", alpha=rng.choice([0, 45, -20]), limits=limits, noise=1)
    for _ in range(30):
        report = peer_report(
            10 ** rng.uniform(0, 5), int(rng.integers(6, 11)), rng.uniform(-1, 1), int(rng.integers(1, 9))
        )
        errors = (
            {rng.choice(list(QUIET)[1:]): rng.choice([math.nan, 1e9, -40, 0.1])} if rng.random() < 0.3 else {}
        )
        plant.moved_mw, plant.sag_pu, plant.errors = rng.uniform(-50, 150), rng.uniform(-0.1, 0.2), errors
        for frame in range(int(rng.choice([2, 20, 70]))):
            before = plant.setpoint
            after = plant.play(0.1, hearing=report if frame % 10 == 0 else None).setpoint
            assert before.shed_mw <= after.shed_mw <= min(most_mw, 90.5)
            assert set(before.feeders) <= set(after.feeders)
            assert total_mw(after.feeders) <= most_mw
            assert -59 <= after.reserve_mw <= 8  # the unit may stand at 58 MW when it is asked down
    assert any(done.acted for done in plant.rounds)


@pytest.mark.parametrize(
    ("lines", "sag_pu", "doubted"), [(1, 0.13, False), (2, 0.13, True), (2, 0.025, False), (3, 0.025, True)]
)
def test_a_voltage_that_moves_alone_is_believed_only_where_the_loads_fix_the_flows(lines, sag_pu, doubted):
    names = ["pd_mw", "qd_mvar", "vm_pu", *(f(k + 1) for k in range(lines) for f in (branch_p, branch_q))]
    before = [0.0, 0.0, 1.0, *[0.0] * 2 * lines]
    signals = tuple(Signal(name, 0.01, x, x, x) for name, x in zip(names, before, strict=True))
    card = ModelCard("spur", 1, signals, None, None, 0.5, 3.0, (SelfTest(before, before, (0, 0, 0, 0)),))
    after = [0.0, 0.0, 1 - sag_pu, *before[3:]]
    assert Witness(Decider(card, None)).stands_alone((2,), before, after) == doubted


@pytest.mark.parametrize("at", [4, 15, 26])
def test_a_failed_reclosure_does_not_bend_the_trend_of_a_falling_line(at):
    limit = Limit("branch_1", 1, (0, 1), 100.0, 0.01)
    levels = 0.97 + 0.2 * np.exp(-np.arange(30) / 50)
    levels[at : at + 2] = 0.7
    limit._sound.extend(zip(np.arange(30) / 10, levels, strict=True))
    assert limit.final_level(3.0, 5.0) == pytest.approx(0.97, abs=0.01)
