"""Trials through time: the actuators, the shortcuts, and the statistics."""

import runpy
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binomtest

from gridshed_trainer.evaluation.actuators import Actuators
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.rates import rate
from gridshed_trainer.evaluation.timed_scores import Timed, timed_scores
from gridshed_trainer.evaluation.timeline import Course, Disturbance, Rig
from gridshed_trainer.evaluation.trials import GATE_SHIFTS, Result, Trial, TrialTask, draw_samples, run_trials
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.powerflow import carry_out
from gridshed_trainer.models import read_models
from gridshed_trainer.ols.security import flow_mva
from gridshed_trainer.study.study import load_study
from tests.support.studies import ROOT

MODELS = ROOT / "models/ieee118"


@pytest.fixture(scope="module")
def study():
    return load_study(ROOT / "configs/studies/ieee118.yaml")


@pytest.fixture(scope="module")
def fleet(study):
    return Fleet(study, read_models(MODELS), MODELS)


def task(*branches):
    return TrialTask(((Contingency(branches), 0, 1),))


def sample_of(study, *branches):
    """These models know the frequency of the power flow only."""
    return replace(draw_samples(study, task(*branches))[0], offset_hz=0.0)


def follow(fleet, sample, disturbance=None, shortcuts=True):
    with fleet.in_lock_step() as agents:
        return Rig(fleet, agents, shortcuts).follow(
            fleet.study, sample, np.random.default_rng(0), disturbance
        )


def test_a_shed_comes_after_three_frames_and_a_unit_lags_by_five_seconds(study):
    sample = sample_of(study, 104)
    best = sample.simulator.solver.solve(sample.pre, sample.post)
    grid, shed = Actuators(study, sample, 0.01), []
    grid.order(0, best.reserve_mw, best.shed_mw)
    for frame in range(1, 51):
        grid.advance(frame)
        shed.append(sample.post.pd_mw.sum() - grid.state.pd_mw.sum())
    assert shed[:4] == pytest.approx([0, 0, best.shed_mw.sum(), best.shed_mw.sum()])
    moved = (1 - np.exp(-1)) * best.reserve_mw
    expected = carry_out(sample.simulator.flow, sample.pre, sample.post, moved, best.shed_mw)
    assert flow_mva(grid.state) == pytest.approx(flow_mva(expected), abs=0.01)
    assert np.abs(flow_mva(grid.goal) - flow_mva(expected)).max() > 10


def test_the_shortcuts_change_no_result_and_the_snapshot_agrees(study, fleet):
    sample = sample_of(study, 107)
    quick, whole = follow(fleet, sample), follow(fleet, sample, shortcuts=False)
    assert quick.frames < whole.frames == 600
    assert quick.result == pytest.approx(whole.result, rel=1e-3)
    assert 6 < whole.relief_s < 60
    assert quick.relief_s == pytest.approx(whole.relief_s, abs=0.11)
    snapshot = run_trials(fleet, task(107))[0].results["agents"]
    assert (snapshot.secure, snapshot.shed_mw) == (True, pytest.approx(whole.result.shed_mw, rel=0.1))


def test_an_overload_that_no_agent_sees_is_left_with_no_alarm(study):
    far_away = Fleet(study, {1: read_models(MODELS)[1]}, MODELS)
    course = follow(far_away, sample_of(study, 167))
    assert (course.result.secure, course.relief_s, course.result.shed_mw, course.alarms) == (
        False,
        None,
        0,
        0,
    )
    assert course.result.loading > 1


def test_the_frequency_offset_fills_its_band_and_the_agents_see_it(study):
    band = replace(study.noise, frequency_offset_hz=0.06)
    wide = replace(study, settings=replace(study.settings, noise=band))
    samples = draw_samples(wide, TrialTask(((Contingency((20,)), 0, 60),)))
    offsets = np.array([sample.pre.freq_hz[0] + sample.offset_hz - 60 for sample in samples])
    assert -0.06 <= offsets.min() < -0.05 < 0.05 < offsets.max() <= 0.06
    few = Fleet(study, {59: read_models(MODELS)[59]}, MODELS)
    assert [follow(few, replace(samples[0], offset_hz=hz)).outside_range for hz in (0, 0.2)] == [0, 1]


def test_a_step_starts_an_event_and_the_same_change_as_a_slow_ramp_does_not(study):
    few = Fleet(study, {59: read_models(MODELS)[59]}, MODELS)
    intact = sample_of(study)
    intact = replace(intact, post=intact.pre)
    after = sample_of(study, 104).simulator.flow.solve(intact.pre.pd_mw, intact.pre.qd_mvar, start=intact.pre)
    step, ramp = (follow(few, intact, Disturbance(after, seconds)) for seconds in (0, 30))
    assert step.result.shed_mw > 10
    assert (ramp.result.shed_mw, ramp.frames > 300) == (0, True)


def test_the_trade_off_is_what_other_thresholds_would_give(study, fleet):
    (trial,) = run_trials(fleet, task(33))
    assert trial.shifted[GATE_SHIFTS.index(0)] == trial.results["agents"].secure
    samples = [sample_of(study, row) for row in (33, 20, 67, 144)]
    pre, post = (np.array([fleet.meters.read(getattr(s, when)) for s in samples]) for when in ("pre", "post"))
    ungated, clearance = fleet.act_ungated(pre, post, np.random.default_rng(0), noise_scale=0)
    totals = []
    for shift in (-6, 0, 12):
        shed_mw = np.zeros_like(clearance)
        for site, decider in fleet.agents:
            odds = np.exp(shift) * decider.card.gate_min / (1 - decider.card.gate_min)
            moved = type(decider)(replace(decider.card, gate_min=odds / (1 + odds)), decider.network)
            shed_mw[:, site.index] = moved.decide_many(pre[:, site.span], post[:, site.span]).shed_mw
        assert ungated.shed_mw * (clearance >= shift) == pytest.approx(shed_mw, abs=1e-3)
        totals.append(shed_mw.sum())
    assert totals[0] >= totals[1] > totals[2]


def test_a_real_simulate_process_gives_the_same_course(study, tmp_path):
    models = {bus: content for bus, content in read_models(MODELS).items() if bus in (54, 59, 65)}
    for bus, content in models.items():
        (tmp_path / f"bus_{bus}.onnx").write_bytes(content)
    process_fleet = runpy.run_path(str(ROOT / "benchmarks/safety.py"))["ProcessFleet"]
    sample = sample_of(study, 104)
    inside, outside = (follow(kind(study, models, tmp_path), sample) for kind in (Fleet, process_fleet))
    assert inside.result.shed_mw > 10
    assert outside.result == pytest.approx(inside.result, rel=1e-3)


@pytest.mark.parametrize(("count", "of"), [(0, 500), (3, 40), (20, 20)])
def test_the_interval_is_wilsons(count, of):
    found, expected = rate([True] * count + [False] * (of - count)), binomtest(count, of)
    low, high = expected.proportion_ci(method="wilson")
    assert (found["low_pct"], found["high_pct"]) == pytest.approx((100 * low, 100 * high), abs=1e-3)


def timed(before, after, snapshot, weight, curable=True, alarms=0):
    def result(loading):
        return Result(True, loading <= 1, loading, 0.0, 0.0)

    best = result(1.0) if curable else result(before)._replace(solved=False)
    results = {"no_action": result(before), "agents": result(snapshot), "optimum": best}
    trial = Trial(Contingency(), False, before < 0.97, 0.0, 0, results, {}, weight=weight)
    return Timed(trial, Course(result(after), 8.0 if after <= 1 else None, alarms, 0, 100))


def test_classes_are_weighted_back_and_incurable_overloads_count_apart():
    group = [
        timed(1.2, 0.99, 0.99, 2),
        timed(1.2, 1.01, 0.99, 2),
        timed(1.5, 1.4, 1.4, 2, curable=False, alarms=1),
        timed(0.99, 1.01, 0.99, 4),
        timed(0.8, 0.8, 0.8, 96),
    ]
    scores = timed_scores({"branch_outages": group}, {}, 10)["groups"]["branch_outages"]
    shares = {name: found["pct"] for name, found in scores["rates"].items()}
    assert (shares["curable_relieved"], shares["made_insecure"]) == (50, 4)
    assert (shares["relieved"], shares["left_without_alarm"]) == pytest.approx((100 / 3, 100 / 3))
    assert scores["agreement"]["relieved"] == {"both": 1, "time_only": 0, "snapshots_only": 1, "neither": 1}
