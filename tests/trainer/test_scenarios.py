"""Contingency sets, the plan, and the events that become samples."""

from collections import Counter

import numpy as np
import pytest

from gridshed_trainer.data.events import Simulator
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.data.noise import instruments
from gridshed_trainer.data.plan import Kind, Scenario, plan_scenarios, split_into_chunks
from gridshed_trainer.data.sampling import LoadSampler, stream
from gridshed_trainer.data.screening import Screen, is_harmless
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.ols.security import is_secure, loading
from gridshed_trainer.study.settings import Noise
from tests.support.studies import small_study


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("study"))


def outages(folder, *entries):
    study = small_study(folder, contingencies=list(entries), samples=1000)
    return study, {s.contingency: s.samples for s in plan_scenarios(study) if s.kind is Kind.OUTAGE}


def test_a_set_spends_its_samples_on_the_hard_outages(tmp_path):
    _, planned = outages(tmp_path, {"all": "branches"}, {"all": "generators"}, {"branches": [21]})
    assert len(planned) == 41 + 6
    assert planned[Contingency((2,))] == 1000
    assert planned[Contingency((20,))] == 100
    assert planned[Contingency((21,))] == 1000  # harmless, but listed


def test_top_takes_the_largest_flows(tmp_path):
    study, planned = outages(tmp_path, {"top": 3})
    flow = np.abs(study.nominal.from_mva)
    chosen = [contingency.branches[0] - 1 for contingency in planned]
    assert len(chosen) == 3
    assert flow[chosen].min() > np.delete(flow, chosen).max()


@pytest.mark.parametrize("screen", ["harmless", "overloading"])
def test_screened_pairs_are_of_the_kind_asked_for(tmp_path, screen):
    study, planned = outages(tmp_path, {"pairs": 12, "screen": screen, "samples": 3})
    assert list(planned.values()) == [3] * 12
    states = [Screen(study).at_nominal_load(pair) for pair in planned]
    if screen == "harmless":
        assert all(is_harmless(state, study.limits) for state in states)
    else:
        assert not any(is_secure(state, study.limits) for state in states)


def test_asking_for_more_pairs_than_exist_gives_each_once(tmp_path):
    study = small_study(tmp_path, case="pglib:case5_pjm", contingencies=[{"pairs": 100}])
    assert sum(scenario.kind is Kind.OUTAGE for scenario in plan_scenarios(study)) == 6 * 5 // 2


def test_every_kind_of_no_action_case_is_planned(study):
    assert {scenario.kind for scenario in plan_scenarios(study)} == set(Kind) - {Kind.PASSING_FAULT}


def test_chunks_hold_every_sample_once():
    scenarios = [Scenario(Kind.OUTAGE, Contingency((k,)), count) for k, count in enumerate((7, 1, 12, 5), 1)]
    chunks = split_into_chunks(scenarios, 6)
    seen = Counter((p.scenario, i) for chunk in chunks for p in chunk for i in range(p.start, p.stop))
    assert seen == Counter((s, i) for s in scenarios for i in range(s.samples))
    assert [sum(p.stop - p.start for p in chunk) for chunk in chunks] == [6, 6, 6, 6, 1]


def test_only_the_largest_loads_vary_if_the_study_says_so(tmp_path):
    sampler = LoadSampler(small_study(tmp_path, loads={"scale": [0.97, 1.03], "largest": 2}))
    factors = np.array([sampler.factors(stream(0, i)) for i in range(200)])
    assert np.flatnonzero(factors.std(axis=0)).tolist() == [4, 7]  # buses 5 and 8
    assert (factors.min(), factors.max()) == pytest.approx((0.97, 1.03), abs=0.002)


def test_the_no_action_events_are_the_steps_that_they_name(study):
    simulator = Simulator(study, Contingency((2,)))
    action = simulator.event(Kind.ACTION, stream(0))
    assert loading(action.pre, study.limits).max() > 1.4
    assert loading(action.post, study.limits).max() == pytest.approx(0.98, abs=0.001)
    reclosure = simulator.event(Kind.RECLOSURE, stream(0))
    assert reclosure.pre.from_mva[1] == 0
    assert abs(reclosure.post.from_mva[1]) > 20
    assert action.solution is reclosure.solution is None

    intact = Simulator(study, Contingency())
    steps = {
        kind: [
            np.abs(e.post.pd_mw - e.pre.pd_mw).max()
            for e in (intact.event(kind, stream(i)) for i in range(30))
        ]
        for kind in (Kind.QUIET, Kind.LOAD_STEP)
    }
    assert 0 < max(steps[Kind.QUIET]) < 0.5 < np.mean(steps[Kind.LOAD_STEP])


def test_a_site_reads_its_own_ends_and_they_balance(study):
    meters = Meters(study.case)
    assert len(meters.sites) == 22  # 21 loads, and bus 1, which only generates
    site = next(site for site in meters.sites if site.number == 2)
    values = dict(zip(site.signals, meters.read(study.nominal)[site.span], strict=True))
    assert site.signals[:7] == (
        "pd_mw",
        "qd_mvar",
        "vm_pu",
        "freq_hz",
        "pg_mw",
        "branch_1_p_mw",
        "branch_1_q_mvar",
    )
    assert site.far_bus[5::2] == (1, 4, 5, 6)
    assert values["branch_1_p_mw"] < 0  # it arrives from bus 1
    leaving = sum(value for name, value in values.items() if name.endswith("_p_mw"))
    assert leaving == pytest.approx(values["pg_mw"] - values["pd_mw"])


def test_instrument_errors_have_the_stated_sizes():
    names = ("pd_mw", "qd_mvar", "vm_pu", "freq_hz", "branch_3_p_mw", "branch_3_q_mvar")
    true = np.tile([0.0, 0.0, 1.0, 60.0, 300.0, 400.0], (40_000, 1))
    power = np.hypot(0.5, 0.05)
    reference = [0.05, 0.05, 0.0002, 0.002, power, power]
    pre, post = instruments(names, Noise(gain=0, frequency_drift_hz=0)).snapshots(true, 0 * true, stream(0))
    assert pre.std(axis=0) == pytest.approx(reference, rel=0.02)
    assert (post - pre).std(axis=0) == pytest.approx(np.sqrt(2) * np.array(reference), rel=0.02)

    # A gain error is the same in both snapshots, and a clock has none.
    pre, post = instruments(names, Noise(0, 0, 0, 0, 0.01, 0, 0)).snapshots(true, 0 * true, stream(0))
    assert pre.std(axis=0) == pytest.approx([0, 0, 0.01, 0, 3, 4], rel=0.02)
    assert np.array_equal(pre, post)
