"""The models that ship."""

import json

import numpy as np
import pytest

from gridshed_agent.core.card import Release
from gridshed_agent.model import load_model
from gridshed_trainer.data.fingerprint import fingerprints
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.scores import strategy_scores
from gridshed_trainer.evaluation.trials import TrialTask, run_trials
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.models import read_models
from gridshed_trainer.study.study import load_study
from tests.support.agent_process import AgentProcess, write_config
from tests.support.modbus_server import ModbusServer, float_words
from tests.support.snapshots import outage, snapshots
from tests.support.studies import ROOT

MODELS = ROOT / "models/ieee118"


@pytest.fixture(scope="module")
def study():
    return load_study(ROOT / "configs/studies/ieee118.yaml")


@pytest.fixture(scope="module")
def fleet(study):
    return Fleet(study, read_models(MODELS), MODELS)


def test_they_come_from_the_shipped_study_and_are_cleared(study):
    report = json.loads((MODELS / "report.json").read_text())
    assert report["dataset"]["fingerprint"] in fingerprints(study)
    assert report["gate"]["cleared"]
    cards = [load_model(path).card for path in MODELS.glob("bus_*.onnx")]
    assert len(cards) == 108
    assert {card.release for card in cards} == {Release.CLEARED}


def test_together_they_relieve_overloads_and_leave_harmless_outages_alone(fleet):
    rows = ((107,), (104,), (8,), (38, 127), (33,), (126,), (1,), (20,), (60,), (150,))
    task = TrialTask(tuple((Contingency(branches), 10_000, 10_010) for branches in rows))
    scores = strategy_scores(run_trials(fleet, task), "agents")
    assert scores["relieved_pct"] >= 90
    assert scores["shed_ratio"] <= 1.25
    assert scores["needless_shed_pct"] == 0


@pytest.mark.parametrize("branches", [(107,), (104,), (8,), (38, 127), (51, 102), (38, 51, 107)])
def test_the_shed_falls_on_the_buses_that_the_optimum_names(study, fleet, branches):
    flow, pre, post = outage(study, *branches)
    before, after = fleet.meters.read(pre), fleet.meters.read(post)
    best_mw = study.solver(flow.network).solve(pre, post).shed_mw
    shed_mw = np.zeros_like(best_mw)
    for site, decider in fleet.agents:
        shed_mw[site.index] = decider.decide(before[site.span], after[site.span]).shed_mw
    assert shed_mw.sum() == pytest.approx(best_mw.sum(), rel=0.05)
    assert np.minimum(shed_mw, best_mw).sum() >= 0.8 * best_mw.sum()


def test_bus_59_goes_from_a_modbus_meter_to_the_right_setpoint(study, running, broker, subscriber, tmp_path):
    case, optimum_mw = snapshots(study, 59, 38, 127)
    meter = running(ModbusServer(holding=float_words(case["pre"].values())))
    signals = {name: {"address": 2 * i, "format": "float32"} for i, name in enumerate(case["pre"])}
    source = {"type": "modbus_tcp", "host": "127.0.0.1", "port": meter.port, "signals": signals}
    running(AgentProcess(write_config(tmp_path, MODELS / "bus_59.onnx", broker.port, [source])))
    assert subscriber.wait("gridshed/59/setpoint", state="armed")["shed_mw"] == 0

    meter.holding = float_words(case["post"].values())
    setpoint = subscriber.wait("gridshed/59/setpoint", state="latched")
    assert optimum_mw > 30
    assert setpoint["shed_mw"] == pytest.approx(optimum_mw, rel=0.05)
    # 277 MW of load: 35 $/MWh for the first MW, and 100 at half of it
    assert setpoint["shed_mw"] == pytest.approx((setpoint["alpha_shed"] - 35) / 65 * 138.5, abs=0.01)
