"""The baselines, the scores and the gate."""

from dataclasses import replace

import numpy as np
import pytest

from gridshed_trainer.data.events import Simulator
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.evaluation.baselines import relay_shed, uniform_shed
from gridshed_trainer.evaluation.gate import check_gate, headline
from gridshed_trainer.evaluation.scores import outage_scores, strategy_scores
from gridshed_trainer.evaluation.trials import Result, Trial, TrialTask, draw_samples, judge
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.powerflow import carry_out
from gridshed_trainer.ols.security import is_secure
from gridshed_trainer.study.settings import Gate
from tests.support.snapshots import outage
from tests.support.studies import small_study


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("study"))


def test_the_uniform_shed_is_the_smallest_secure_one(study):
    grid = outage(study, 2)
    shed = uniform_shed(*grid, study.prices.shed_share, study.limits)
    loaded = study.case.buses.pd_mw > 0
    assert np.ptp(shed[loaded] / study.case.buses.pd_mw[loaded]) < 1e-12
    assert is_secure(carry_out(*grid, 0 * shed, shed), study.limits)
    assert not is_secure(carry_out(*grid, 0 * shed, 0.99 * shed), study.limits)


def test_relays_shed_in_stages_until_the_voltage_is_back(study):
    grid = outage(study, 36)
    low = (grid[2].vm_pu < 0.92) & (study.case.buses.pd_mw > 0)
    shed = relay_shed(*grid, study.prices.shed_share)
    assert low.any()
    assert np.array_equal(shed > 0, low)
    stages = shed[low] / study.case.buses.pd_mw[low] / 0.05
    assert stages == pytest.approx(stages.round())
    assert carry_out(*grid, 0 * shed, shed).vm_pu[low].min() >= 0.92


def test_relays_do_not_see_an_overload(study):
    assert not relay_shed(*outage(study, 7), study.prices.shed_share).any()
    assert not is_secure(outage(study, 7)[2], study.limits)


def test_evaluation_draws_other_loads_than_the_dataset(study):
    contingency = Contingency((2,))
    fresh = draw_samples(study, TrialTask(((contingency, 0, 5),)))
    trained = [
        Simulator(study, contingency).states(stream(0, "dataset", contingency, i))[0] for i in range(5)
    ]
    assert len({state.pd_mw[4] for state in (*trained, *(sample.pre for sample in fresh))}) == 10


def test_actions_are_judged_by_the_power_flow(study):
    (sample,) = draw_samples(study, TrialTask(((Contingency((2,)), 0, 1),)))
    label = study.solver(sample.simulator.flow.network).solve(sample.pre, sample.post)
    actions = {"agents": (label.reserve_mw, label.shed_mw), "half": (label.reserve_mw / 2, label.shed_mw / 2)}
    results = judge(study, sample, actions, 0).results
    assert {name: r.secure for name, r in results.items()} == {
        "no_action": False, "agents": True, "half": False, "optimum": True,
    }  # fmt: skip
    assert results["agents"].loading == pytest.approx(0.98, abs=1e-3)
    assert results["agents"].cost_per_hour == pytest.approx(label.cost_per_hour)
    assert results["optimum"].loading == pytest.approx(1.0, abs=1e-3)  # it has no margin
    assert results["optimum"].shed_mw < results["agents"].shed_mw


def trial(before, after, shed_mw, best_mw):
    results = {
        "no_action": Result(True, before <= 1, before, 0.0, 0.0),
        "agents": Result(True, after <= 1, after, shed_mw, shed_mw),
        "optimum": Result(True, True, min(before, 1.0), best_mw, best_mw),
    }
    sheds = dict.fromkeys(("agents", "optimum"), np.zeros(30))
    return Trial(Contingency(), False, before < 0.97, 0.0, 0, results, sheds)


def test_scores_count_each_sample_where_it_belongs():
    trials = [
        trial(1.3, 0.99, 12, 10),
        trial(1.2, 1.02, 9, 10),
        trial(0.98, 1.03, 2, 0),  # neither overloading nor harmless, and made worse
        trial(0.9, 0.9, 0.6, 0),
        trial(0.9, 0.9, 0.4, 0),
        trial(0.9, 0.9, 0, 0),
        trial(0.9, 0.9, 0, 0),
    ]
    scores = strategy_scores(trials, "agents")
    assert (scores["relieved_pct"], scores["needless_shed_pct"], scores["made_insecure"]) == (50, 25, 1)
    assert scores["worst_loading_pct"] == pytest.approx(103)
    assert scores["shed_ratio"] == pytest.approx(24 / 20)


@pytest.mark.parametrize(
    ("relieved", "sheds", "missed"),
    [(95.0, 0, []), (94.9, 0, ["relieved_pct"]), (99.0, 1, ["quiet_sheds"]), (None, 0, ["relieved_pct"])],
)
def test_the_gate_misses_what_is_beyond_its_threshold_or_unmeasured(relieved, sheds, missed):
    figures = {"relieved_pct": relieved, "quiet_sheds": sheds, "shed_ratio": 99.0}
    verdict = check_gate(Gate(relieved_pct_min=95, quiet_sheds_max=0), figures)
    assert [miss.split()[0] for miss in verdict["misses"]] == missed
    assert verdict["cleared"] == (not missed)


def test_an_outage_that_mostly_collapses_is_not_covered(study):
    relieved = [trial(1.3, 0.99, 12, 10)]
    assert outage_scores(study.case, relieved, 1, [])["uncovered"] is None
    assert "collapses" in outage_scores(study.case, relieved, 50, [])["uncovered"]


@pytest.mark.parametrize(("modelled", "cause"), [([1, 2], "have no model"), ([5], "local data")])
def test_a_missing_model_is_not_blamed_on_local_data(study, modelled, cause):
    best_mw = 10.0 * (study.case.buses.number == 5)
    failed = replace(trial(1.3, 1.2, 0, 10), shed_by_bus={"agents": 0 * best_mw, "optimum": best_mw})
    assert cause in outage_scores(study.case, [failed], 1, modelled)["uncovered"]


def test_no_shed_where_reserves_suffice_is_the_optimum():
    assert strategy_scores([trial(1.1, 0.99, 0, 0)], "agents")["shed_ratio"] == 1
    assert strategy_scores([trial(1.1, 0.99, 5, 0)], "agents")["shed_ratio"] is None


def test_harm_outside_the_branch_outages_reaches_the_gate():
    def group(collapsed=0, **scores):
        return {"samples": 50, "collapsed": collapsed, "strategies": {"agents": scores}}

    generators = group(relieved_pct=70.0, needless_shed_pct=30.0, made_insecure=2)
    groups = {"branch_outages": group(50, relieved_pct=99.0), "generator_outages": generators}
    report = {
        "closed_loop": {"groups": groups},
        "accuracy": {"no_action_shed_pct": {"quiet": 0.0, "load_step": 4.0}},
        **{"quiet": {"sheds": 0}, "alpha_error_pct": 1.0, "shed_mae_mw": 1.0},
    }
    keys = ("relieved", "collapsed", "other_needless_shed", "made_insecure", "no_action_shed")
    assert [headline(report)[f"{key}_pct"] for key in keys] == [99, 50, 30, 2, 4]
    del groups["branch_outages"]
    assert headline(report)["relieved_pct"] == 70
