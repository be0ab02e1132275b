"""Models that only watch, and the meaning of a format 1 model's reserves."""

from dataclasses import replace

import numpy as np
import pytest

from gridshed_agent.core.decision import Reason
from gridshed_agent.core.trained_range import describe_outside
from gridshed_agent.model import parse_model
from gridshed_trainer.data.events import Simulator
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.data.noise import instruments
from gridshed_trainer.data.plan import Kind
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.timeline import Rig
from gridshed_trainer.evaluation.trials import TrialTask, draw_samples, run_trials
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.learning.watching import watching_models
from gridshed_trainer.models import read_models
from gridshed_trainer.study.study import load_study
from gridshed_trainer.testbed.agents import find_models
from gridshed_trainer.testbed.plant import Action, Plant
from tests.support.studies import ROOT, small_study

JUNCTIONS = [6, 9, 22, 25, 27, 28]
CONDENSERS = [11, 13]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("study"), operating_points={"level": [0.8, 1.0]})


@pytest.fixture(scope="module")
def deciders(study):
    return {bus: parse_model(model, study.path).decider for bus, model in watching_models(study).items()}


def test_the_sites_that_act_keep_their_places(study):
    acting, every = Meters(study.grid), Meters(study.grid, watching=True)
    assert (acting.watching, every.sites) == ((), acting.sites + every.watching)
    assert (every.read(study.nominal)[: len(acting)] == acting.read(study.nominal)).all()


def test_every_other_bus_gets_a_model_with_its_limits_and_no_offer(study, deciders):
    assert list(deciders) == sorted(JUNCTIONS + CONDENSERS)
    card = deciders[9].card
    assert card.signal_names[:3] == ("vm_pu", "freq_hz", "branch_11_p_mw")
    assert (card.reserve, card.shed, card.voltage_band_pu) == (None, None, (0.9, 1.1))
    assert {line.row: line.rating_mva for line in card.lines} == {
        row: study.limits.rate_mva[row - 1] for row in (11, 13, 14)
    }


def test_it_notices_an_outage_but_not_a_quiet_period_at_an_unseen_point(study, deciders):
    point, meters, rng = study.at(10**7), Meters(study.grid, watching=True), np.random.default_rng(0)
    quiet = [Simulator(point, Contingency()).event(Kind.QUIET, rng) for _ in range(20)]
    pre, post = (np.array([meters.read(getattr(e, when)) for e in quiet]) for when in ("pre", "post"))
    for site in meters.watching:
        decider, before = deciders[site.number], pre[:, site.span]
        seen = instruments(site.signals, study.noise).snapshots(before, post[:, site.span] - before, rng)
        assert not decider.triggered(*seen).any()
        assert [describe_outside(decider.card, row) for row in seen[0]] == [""] * len(quiet)
    states = Simulator(point, Contingency((2,))).states(rng)
    decision = deciders[6].decide(*(meters.read(state)[meters.watching[0].span] for state in states))
    assert (decision.reason, decision.shed_mw, decision.reserve_mw) == (Reason.HARMLESS, 0, 0)


def test_a_study_that_chooses_its_buses_gets_none(tmp_path):
    assert watching_models(small_study(tmp_path, training={"buses": [2]})) == {}


def test_reserves_of_format_1_count_from_the_output_before_a_split():
    folder, study = ROOT / "models/ieee118", load_study(ROOT / "configs/studies/ieee118.yaml")
    fleet, outage = Fleet(study, read_models(folder), folder), Contingency((7,))
    task = TrialTask(((outage, 0, 1),))
    (trial,) = run_trials(fleet, task)
    assert (trial.overloading, trial.results["agents"].secure) == (True, True)
    with fleet.in_lock_step() as agents:
        sample = replace(draw_samples(study, task)[0], offset_hz=0.0)
        assert Rig(fleet, agents).follow(study, sample, np.random.default_rng(0)).result.secure

    plant = Plant(study, outage)
    find_models(folder, plant)
    plant.switch(0.0, tripped=True)
    plant.act(1.0, {69: Action(shed_mw=0.0, reserve_mw=10.0)})
    schedule_mw = plant.outage_flow.network.surviving_output(study.nominal)
    schedule_mw[plant.sites[69].index] += 10
    expected = plant.outage_flow.solve(plant.unaided.pd_mw, plant.unaided.qd_mvar, schedule_mw=schedule_mw)
    assert plant.state.pg_mw == pytest.approx(expected.pg_mw, abs=1e-3)
    assert plant.state.freq_hz == pytest.approx(expected.freq_hz)
