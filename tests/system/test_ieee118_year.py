"""The models that ship for a year's range of operating points."""

import json

import numpy as np
import pytest

from gridshed_agent.core.card import Release
from gridshed_agent.core.decision import Reason
from gridshed_agent.core.signals import FREQ
from gridshed_agent.model import load_model
from gridshed_trainer.data.events import Simulator
from gridshed_trainer.data.fingerprint import fingerprints
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.data.screening import is_harmless
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.powerflow import carry_out
from gridshed_trainer.ols.security import is_secure
from gridshed_trainer.points.split import unseen_points
from gridshed_trainer.study.study import load_study
from tests.support.studies import ROOT

MODELS = ROOT / "models/ieee118-year"


@pytest.fixture(scope="module")
def study():
    return load_study(ROOT / "configs/studies/ieee118-year.yaml")


@pytest.fixture(scope="module")
def deciders():
    return {d.card.bus: d for d in (load_model(path).decider for path in MODELS.glob("bus_*.onnx"))}


def test_they_come_from_the_shipped_study_and_are_cleared(study, deciders):
    report = json.loads((MODELS / "report.json").read_text())
    assert report["dataset"]["fingerprint"] in fingerprints(study)
    assert sorted(deciders) == list(range(1, 119))
    assert {(d.card.release, d.card.corrects) for d in deciders.values()} == {(Release.CLEARED, True)}
    assert sum(path.stat().st_size for path in MODELS.glob("*.*")) < 25e6


def test_the_networks_alone_relieve_overloads_at_unseen_points(study, deciders):
    meters, relieved, needless = Meters(study.grid), [], []
    for index in unseen_points(study.points, 0.05, 8, seed=3):
        point = study.at(int(index))
        for row in (1, 20, 33, 38, 51, 104, 150, 159, 164, 167):
            simulator = Simulator(point, Contingency((row,)))
            pre, post = simulator.states(stream(3, index, row))
            reserve_mw, shed_mw = np.zeros((2, 118))
            before, after = meters.read(pre), meters.read(post)
            for site in meters.sites:
                decision = deciders[site.number].decide(before[site.span], after[site.span])
                reserve_mw[site.index], shed_mw[site.index] = decision.reserve_mw, decision.shed_mw
            if is_harmless(post, study.limits):
                needless.append(shed_mw.sum() > 0.5)
            elif not is_secure(post, study.limits):
                state = carry_out(simulator.flow, pre, post, reserve_mw, shed_mw)
                relieved.append(is_secure(state, study.limits))
    assert min(len(relieved), len(needless)) > 15
    assert np.mean(relieved) > 0.75
    assert not any(needless)


@pytest.mark.parametrize("step_hz", [-0.1, -0.5, -1.0])
def test_a_step_of_frequency_alone_is_harmless(study, deciders, step_hz):
    meters = Meters(study.grid)
    for site in meters.sites:
        before = meters.read(study.nominal)[site.span]
        after = before + step_hz * (np.array(site.signals) == FREQ)
        assert deciders[site.number].decide(before, after).reason is Reason.HARMLESS
