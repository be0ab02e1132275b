"""Networks that have learnt from the first seconds after an event, and from ambient movement."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from gridshed_agent.core.decision import REASONS, Reason
from gridshed_trainer.data.events import SampleError, Simulator
from gridshed_trainer.data.generate import generate
from gridshed_trainer.data.observed import observed
from gridshed_trainer.data.plan import Kind
from gridshed_trainer.data.samples import catalogue, site_samples
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.powerflow import carry_out
from gridshed_trainer.learning.bus_data import view
from gridshed_trainer.learning.train import train
from gridshed_trainer.models import read_models
from gridshed_trainer.ols.security import is_secure
from gridshed_trainer.parallel import Workers
from gridshed_trainer.points.point import PointError
from gridshed_trainer.points.split import unseen_points
from tests.support.studies import small_study

KEYS = {
    "operating_points": {"level": [0.75, 1.0], "regions": 0.03, "offers": 0.2, "samples": 25},
    "contingencies": [{"branches": [k]} for k in (2, 4, 20, 21)],
    "samples": 80,
    "no_action_share": 0.5,
    "training": {"epochs": 150, "hidden": [24, 16], "test_share": 0.05},
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("study"), **KEYS)


@pytest.fixture(scope="module")
def dataset(study):
    return generate(study, study.path.parent, Workers(1))


@pytest.fixture(scope="module")
def fleet(study, dataset):
    train(study, dataset, study.path.parent, 1)
    return Fleet(study, read_models(study.path.parent), study.path.parent)


@pytest.fixture(scope="module")
def points(study):
    found = []
    for index in unseen_points(study.points, 0.05, 12).tolist():
        with suppress(PointError):
            found.append(study.at(index))
    return found


def decided(fleet, points, kind, outages):
    """The events, and the actions on what is observed of them."""
    events, pre, post, rng = [], [], [], stream(1)
    for point in points:
        for outage in outages:
            with suppress(SampleError):
                events.append(event := Simulator(point, outage).event(kind, rng))
                pre.append(fleet.meters.read(event.pre))
                post.append(observed(kind, event, outage, fleet.meters, rng))
    assert len(events) > 30
    return events, fleet.act(np.array(pre), np.array(post), rng)


def test_overloads_are_relieved_on_what_is_observed(study, fleet, points):
    events, actions = decided(fleet, points, Kind.OUTAGE, 2 * [Contingency((2,)), Contingency((4,))])
    relieved = [
        is_secure(carry_out(event.flow, event.pre, event.post, reserve_mw, shed_mw), study.limits)
        for event, reserve_mw, shed_mw in zip(events, actions.reserve_mw, actions.shed_mw, strict=True)
        if not is_secure(event.post, study.limits)
    ]
    assert np.mean(relieved) > 0.7
    assert actions.alarm.mean() < 0.02


# So small a dataset holds only some 70 passing faults, spread over 30 buses.
@pytest.mark.parametrize(
    ("kind", "rows", "most"), [(Kind.OUTAGE, (20,), 0.05), (Kind.PASSING_FAULT, (), 0.15)]
)
def test_a_harmless_event_is_familiar_and_left_alone(fleet, points, kind, rows, most):
    _, actions = decided(fleet, points, kind, 4 * [Contingency(rows)])
    assert np.mean(actions.shed_mw.sum(axis=1) > 0.5) < most
    assert actions.alarm.mean() < 0.02


def test_ambient_movement_is_harmless_but_a_failed_meter_is_refused(fleet, points):
    site, decider = next((site, decider) for site, decider in fleet.agents if site.number == 2)
    pre = np.array(20 * [fleet.meters.read(point.nominal)[site.span] for point in points])
    powers, rng = np.array([name.endswith(("_mw", "_mvar")) for name in site.signals]), stream(2)
    shares = 0.007 * rng.standard_normal((len(pre), 1)) + 0.003 * rng.standard_normal(pre.shape)
    post = pre * (1 + powers * shares)
    reasons = [REASONS[k] for k in decider.decide_many(pre, post).reason]
    assert set(reasons) == {Reason.NO_EVENT, Reason.HARMLESS}
    assert reasons.count(Reason.HARMLESS) > len(reasons) / 4
    post[:, site.signals.index("branch_3_p_mw")] = 0
    assert {REASONS[k] for k in decider.decide_many(pre, post).reason} == {Reason.UNFAMILIAR}


def test_only_the_steps_differ_from_a_dataset_of_steady_states(study, tmp_path):
    def site_5(short_term):
        points = replace(study.settings.operating_points, short_term=short_term)
        settings = replace(study.settings, operating_points=points, samples=3, no_action_share=0)
        made = generate(replace(study, settings=settings), tmp_path, Workers(1))
        return vars(site_samples(made, made.layout.meters.sites[4])), made.slopes()

    (seen, slopes), (steady, steady_slopes) = site_5(True), site_5(False)
    assert {key for key in seen if not np.array_equal(seen[key], steady[key])} == {"step"}
    assert steady["shed_mw"].any()
    assert np.array_equal(slopes, steady_slopes)


def test_the_triggers_are_those_of_a_still_grid(study, dataset, fleet):
    for site, decider in fleet.agents:
        still = view(study, site, site_samples(dataset, site), catalogue(dataset, 0.05))
        assert decider.trigger == pytest.approx(still.trigger)
