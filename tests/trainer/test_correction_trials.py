"""The three modes through time, on IEEE 30 with agents whose networks never act."""

import json
from dataclasses import replace

import numpy as np
import pytest

from gridshed_agent.core.feeders import total_mw
from gridshed_agent.model import parse_model
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.data.plan import plan_scenarios
from gridshed_trainer.evaluation.actuators import Actuators
from gridshed_trainer.evaluation.closed_loop import try_snapshots
from gridshed_trainer.evaluation.comparison import correction_headline
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.gate import check_gate
from gridshed_trainer.evaluation.runs import Occurrence, Runner
from gridshed_trainer.evaluation.summary import describe_through_time
from gridshed_trainer.evaluation.timed import through_time
from gridshed_trainer.evaluation.timeline import Rig
from gridshed_trainer.evaluation.trials import TrialTask, draw_samples
from gridshed_trainer.evaluation.variants import Faults, Variant, feeder_tables
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.learning import watching
from gridshed_trainer.learning.export import format_2_fields, site_offers
from gridshed_trainer.models import with_card
from gridshed_trainer.parallel import Workers
from gridshed_trainer.report.courses import course_plot
from gridshed_trainer.study.settings import Gate
from gridshed_trainer.testbed.actuators import Actuators as SiteActuators
from gridshed_trainer.testbed.plant import Action
from tests.support.studies import small_study

BUSES = (1, 2, 5, 7, 8, 12, 21)
# The loss of branch 7 overloads branch 1.
OVERLOADING, HARMLESS = 7, 20


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(
        tmp_path_factory.mktemp("study"),
        contingencies=[{"branches": [OVERLOADING]}, {"branches": [HARMLESS]}],
        evaluation={"samples": 1, "unseen_pairs": 0, "timed_harmless": 1, "timed_disturbances": 1},
    )


@pytest.fixture(scope="module")
def fleet(study):
    meters, template = Meters(study.grid), parse_model(watching.watching_models(study)[6], study.path).card
    pre, post = np.array(list(watching._quiet_periods(study, meters))).transpose(1, 0, 2)
    models = {}
    for site in (site for site in meters.sites if site.number in BUSES):
        before, (reserve, shed) = pre[:, site.span], site_offers(study, site)
        typical = tuple(before[0].tolist())
        card = replace(
            template,
            bus=site.number,
            signals=watching._signals(study, site, before, post[:, site.span] - before),
            reserve=reserve,
            shed=shed,
            self_tests=(replace(template.self_tests[0], pre=typical, post=typical),),
            **format_2_fields(study, site),
        )
        models[site.number] = with_card(watching._constant_graph(2 * len(site.signals)), card)
    return Fleet(study, models, study.path.parent)


def occurrence(study, branch):
    (sample,) = draw_samples(study, TrialTask(((Contingency((branch,)), 0, 1),)))
    return Occurrence(study, sample, str(branch), 0)


def follow(fleet, mode, faults=None, shortcuts=True, **variant):
    sample = occurrence(fleet.study, OVERLOADING).sample
    with fleet.in_lock_step(Variant(mode, **variant)) as agents:
        rig = Rig(fleet, agents, shortcuts)
        return rig.follow(fleet.study, sample, np.random.default_rng(0), faults=faults)


@pytest.mark.parametrize("branch", [OVERLOADING, HARMLESS])
def test_a_reused_run_is_what_its_own_mode_gives(study, fleet, branch):
    event = occurrence(study, branch)
    with Runner(fleet) as runner:
        courses = runner.in_every_mode(event)
        assert (courses["peers"] is courses["own"] is courses["off"]) == (branch == HARMLESS)
        for mode, course in courses.items():
            alone = runner.run(event, Variant(mode))
            assert (course.result, course.relief_s) == (pytest.approx(alone.result), alone.relief_s)


def test_a_trial_that_ends_once_the_correction_has_given_up_loses_nothing(fleet):
    helpless = Faults(failed=frozenset(BUSES))
    quick, whole = (follow(fleet, "own", helpless, shortcuts) for shortcuts in (True, False))
    assert quick.frames < whole.frames == 600
    assert (quick.result, quick.acted, quick.alarms) == (whole.result, whole.acted, whole.alarms)
    assert (whole.result.secure, whole.result.shed_mw, whole.alarms > 0) == (False, 0, True)


def test_dead_agents_do_nothing_and_feeders_are_shed_whole(study, fleet):
    tables = feeder_tables(study, 8)
    assert (len(tables[5].feeders), total_mw(tables[5].feeders)) == (8, pytest.approx(94.2, abs=0.01))
    one_feeder = {5: feeder_tables(study, 1)[5]}
    dead = frozenset({7, 8, 12, 21})
    course = follow(fleet, "peers", Faults(dead=dead, failed=frozenset({1, 2}), feeders=one_feeder))
    assert 5 in course.acted
    assert course.acted.isdisjoint(dead)
    assert course.result.shed_mw == pytest.approx(94.2, abs=0.01)


def test_late_actuators_do_nothing_until_their_time(study):
    sample, order = occurrence(study, OVERLOADING).sample, np.zeros(30)
    order[1] = 3.0
    grid = Actuators(study, sample, 0.01, late_s=8.0)
    grid.order(0, order, order)
    assert [frame for frame in range(1, 83) if grid.advance(frame)] == [80, 81, 82]


def test_the_report_sets_the_modes_side_by_side_and_a_gate_can_name_them(study, fleet):
    snapshots = try_snapshots(fleet, plan_scenarios(study), Workers(1), 0.3)
    timed = json.loads(json.dumps(through_time(fleet, snapshots, Workers(1))))
    figures = correction_headline(timed)
    assert timed["groups"]["branch_outages"]["agents"]["curable_relieved_pct"] == 0
    assert (figures["peers_curable_relieved_pct"], figures["peers_needless_shed_pct"]) == (100, 0)
    assert (figures["own_no_alarm_pct"], figures["peers_dead_relieved_pct"] is None) == (0, False)
    gate = Gate(peers_curable_relieved_pct_min=99, peers_relief_s_max=5)
    assert [check["passed"] for check in check_gate(gate, figures)["checks"]] == [True, False]
    row = next(line for line in describe_through_time(timed) if line.count("of 1)") == 3)
    assert row.startswith("  curable overloads relieved")

    (event,) = timed["worst_events"]
    alone, peers = (event["modes"][mode]["loading_pct"] for mode in ("off", "peers"))
    assert peers[-1] <= 100 < peers[0] == alone[0] == alone[-1]
    plot = course_plot(event)
    end_of = {mode: float(path.split()[-1]) for mode, path in plot.paths.items()}
    assert end_of["off"] < plot.limit <= end_of["peers"]


def test_the_testbeds_actuators_delay_a_shed_and_lag_a_unit():
    slow, order = SiteActuators(0.3, 5.0), {2: Action(shed_mw=4.0, reserve_mw=10.0)}
    assert slow.advance(0.0, order) == {}
    assert slow.advance(0.2, {})[2].shed_mw == 0
    assert slow.advance(5.0, {})[2] == pytest.approx((4.0, 10 * (1 - np.exp(-1))))
    assert (slow.advance(100.0, {}), slow.advance(101.0, {})) == (order, {})
    assert SiteActuators().advance(0.0, order) == order
