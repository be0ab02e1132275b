"""A dataset over operating points, and the networks that learn from it."""

import json
import shutil
from contextlib import suppress

import numpy as np
import pytest

from gridshed_agent.core.decision import REASONS, Reason
from gridshed_agent.core.signals import FREQ, PD
from gridshed_agent.model import load_model
from gridshed_trainer.data.events import SampleError, Simulator
from gridshed_trainer.data.generate import generate
from gridshed_trainer.data.plan import DISTURBANCES, Kind
from gridshed_trainer.data.priorities import LinearScreen, spend
from gridshed_trainer.data.samples import catalogue, site_samples
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.data.screening import HARMLESS_LOADING
from gridshed_trainer.data.store import open_dataset
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.powerflow import carry_out
from gridshed_trainer.learning.ranged.plant import Plant, stress_after
from gridshed_trainer.learning.train import train
from gridshed_trainer.ols.security import is_secure, loading
from gridshed_trainer.parallel import Workers
from gridshed_trainer.points.point import PointError
from gridshed_trainer.points.split import unseen_points
from tests.support.studies import small_study

RANGE = {"level": [0.75, 1.0], "regions": 0.03, "offers": 0.2, "prior_outage_share": 0.25, "samples": 25}
KEYS = {
    "operating_points": RANGE | {"short_term": False},  # test_short_term_learning.py has the default
    "contingencies": [{"branches": [k]} for k in (2, 3, 4, 6, 20, 21, 27)],
    "samples": 80,
    "no_action_share": 0.3,
    "training": {"epochs": 150, "hidden": [24, 16], "test_share": 0.15},
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("study"), **KEYS)


@pytest.fixture(scope="module")
def dataset(study):
    return generate(study, study.path.parent, Workers(1))


@pytest.fixture(scope="module")
def agents(study, dataset):
    train(study, dataset, study.path.parent, 1)
    sites = dataset.layout.meters.sites
    return [(site, load_model(study.path.parent / f"bus_{site.number}.onnx").decider) for site in sites]


@pytest.fixture(scope="module")
def events(study):
    """Outages at points that the dataset does not have: each with its simulator and both states."""
    found = []
    for index in unseen_points(study.points, 0.15, 16):
        with suppress(PointError, SampleError):
            point = study.at(int(index))
            for k in (2, 4, 20, 21):
                if point.case.branches.in_service[k - 1]:
                    simulator = Simulator(point, Contingency((k,)))
                    found.append((simulator, *simulator.states(stream(1, index, k))))
    return found


def decisions(dataset, agents, pre, post, change=lambda names, before, after: None):
    found = {}
    for site, decider in agents:
        before, after = (dataset.layout.meters.read(state)[site.span] for state in (pre, post))
        change(decider.names, before, after)
        found[site.index] = decider.decide(before, after)
    return found


def test_samples_go_to_each_in_proportion_and_the_weights_undo_that():
    priority = np.array([1.0, 1.0, 0.35, 0.35, 0.35, 0.1])
    draws = [spend(priority, 4, stream(i)) for i in range(3000)]
    chosen, weights = (np.concatenate(part) for part in zip(*draws, strict=True))
    assert np.bincount(chosen) / 3000 == pytest.approx(4 * priority / priority.sum(), rel=0.1)
    assert np.bincount(chosen, weights) / 3000 == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("outage", [Contingency((2,)), Contingency((4,)), Contingency((2, 21))])
def test_the_linear_screen_finds_what_the_power_flow_does(study, outage):
    state = study.power_flow(outage).solve(study.nominal.pd_mw, study.nominal.qd_mvar)
    worst = loading(state, study.limits).max()
    assert LinearScreen(study).pushed_loading(outage) == pytest.approx(worst, rel=0.05)


def test_no_point_serves_two_parts_of_the_dataset(dataset):
    samples, point = catalogue(dataset, 0.15), np.repeat(dataset.points, 25)
    parts = [set(point[rows]) for rows in (samples.train, samples.validation, samples.test)]
    assert all(parts)
    assert len(set.union(*parts)) == sum(map(len, parts))


def test_the_samples_span_the_range_and_hold_every_kind(study, dataset):
    samples, bus_5 = catalogue(dataset, 0.15), dataset.layout.meters.sites[4]
    load = site_samples(dataset, bus_5).pre[samples.train & samples.outage, 0] / 94.2
    assert (load.min(), load.max()) == pytest.approx((0.71, 1.05), abs=0.04)
    assert {dataset.scenarios[k].kind for k in dataset.scenario_of} == set(Kind) - {Kind.PASSING_FAULT}
    assert 1 - samples.outage.mean() == pytest.approx(0.3 / 1.3, abs=0.03)


def test_a_damaged_chunk_is_made_again_as_it_was(study, dataset, tmp_path):
    copy = tmp_path / "dataset" / dataset.folder.name
    shutil.copytree(dataset.folder, copy)
    (copy / "chunk_000003.slopes.npy").write_bytes(b"cut short")
    assert len(generate(study, tmp_path, Workers(1)).missing_chunks()) == 0
    assert all(path.read_bytes() == (copy / path.name).read_bytes() for path in dataset.folder.iterdir())
    assert json.loads((copy / "manifest.json").read_text())["format_version"] == 2
    assert len(open_dataset(study, tmp_path)) == 80 * 25


def test_half_precision_loses_less_than_the_meters_do(study, dataset, events):
    simulator, layout = events[0][0], dataset.layout
    event = simulator.event(Kind.OUTAGE, stream(0))
    rows = layout.pack_with_limits(event, simulator.flow, study.limits, 1.0).rows
    back = layout.halved(rows[None])[:, 0] * layout.unit + layout.offset
    centred = np.abs(rows - layout.offset)
    assert np.all(np.abs(back - rows) <= 5e-4 * centred + 1e-5)


@pytest.mark.parametrize("kind", DISTURBANCES)
def test_a_disturbance_moves_what_it_names(study, kind):
    moved = [Simulator(study, Contingency()).event(kind, stream(i)) for i in range(20)]
    step_hz = max(abs(event.post.freq_hz - event.pre.freq_hz).max() for event in moved)
    load_mw = max(abs(event.post.pd_mw - event.pre.pd_mw).max() for event in moved)
    flow_mvar = max(abs(event.post.from_mva.imag - event.pre.from_mva.imag).max() for event in moved)
    assert (load_mw > 1) == (kind in (Kind.LOAD_STEP, Kind.RAMP))
    if kind is Kind.FREQUENCY_STEP:
        assert step_hz > 0.1
    if kind is Kind.SWITCHING:
        assert step_hz < 0.01 < 2 < flow_mvar


def test_the_differentiable_plant_predicts_the_power_flow(study, dataset, events):
    simulator, layout = events[0][0], dataset.layout
    event = simulator.event(Kind.OUTAGE, stream(0))
    best, packed = event.solution, layout.pack_with_limits(event, simulator.flow, study.limits, 1.0)
    labels = best.reserve_mw[layout.generating], best.shed_mw[layout.loaded]
    rows = (packed.rows[part] for part in (layout.stress_rows, layout.slope_unit_rows, layout.unit_rows))
    stress, slope_unit, units = rows
    plant = Plant(
        *(x[None] for x in (stress, packed.slopes, slope_unit, units.reshape(3, -1), labels[1], *labels))
    )
    # Without the reserves and with less shed, the governors have to cover the difference.
    actual = carry_out(simulator.flow, event.pre, event.post, 0 * best.reserve_mw, 0.8 * best.shed_mw)
    worst = loading(actual, study.limits).max()
    assert worst > 1.02
    predicted = stress_after(plant, 0 * plant.reserve_mw, 0.8 * plant.shed_mw).max()
    assert predicted == pytest.approx(worst, abs=0.1 * (worst - 0.98))


def test_the_models_relieve_overloads_at_unseen_points_and_leave_the_rest_alone(
    study, dataset, agents, events
):
    relieved, needless = [], []
    for simulator, pre, post in events:
        reserve_mw, shed_mw = np.zeros((2, len(pre.pd_mw)))
        for bus, decision in decisions(dataset, agents, pre, post).items():
            reserve_mw[bus], shed_mw[bus] = decision.reserve_mw, decision.shed_mw
        if not is_secure(post, study.limits):
            relieved.append(
                is_secure(carry_out(simulator.flow, pre, post, reserve_mw, shed_mw), study.limits)
            )
        elif loading(post, study.limits).max() < HARMLESS_LOADING:
            needless.append(shed_mw.sum() > 0.5)
    assert min(len(relieved), len(needless)) > 15
    assert np.mean(relieved) > 0.7
    assert not any(needless)


@pytest.mark.parametrize("offset_hz", [-0.06, 0.05])
def test_the_frequency_before_the_event_changes_no_decision(dataset, agents, events, offset_hz):
    def shifted(names, before, after):
        before[names.index(FREQ)] += offset_hz
        after[names.index(FREQ)] += offset_hz

    plain, moved = (decisions(dataset, agents, *events[0][1:], *change) for change in ((), (shifted,)))
    assert sum(decision.shed_mw for decision in plain.values()) > 10
    for bus, decision in plain.items():
        assert moved[bus].reason is decision.reason
        assert moved[bus].shed_mw == pytest.approx(decision.shed_mw, abs=1e-3)


@pytest.mark.parametrize("step_hz", [-0.05, -0.1, -1.0, 0.5])
def test_a_frequency_step_from_outside_moves_nothing_whatever_its_size(dataset, agents, events, step_hz):
    def stepped(names, before, after):
        after[names.index(FREQ)] += step_hz

    for _, pre, _ in events[::4]:
        assert {d.reason for d in decisions(dataset, agents, pre, pre, stepped).values()} == {Reason.HARMLESS}
    site, decider = agents[1]
    before = dataset.layout.meters.read(pre)[site.span][None]
    after = before + step_hz * (np.array(decider.names) == FREQ)
    assert REASONS[decider.decide_many(before, after).reason[0]] is Reason.HARMLESS


def test_one_meter_that_jumps_to_an_overload_is_refused(dataset, agents, events):
    site, decider = next((site, decider) for site, decider in agents if site.number == 2)
    before = np.array([dataset.layout.meters.read(pre)[site.span] for _, pre, _ in events])
    after = before.copy()
    after[:, decider.names.index("branch_1_p_mw")] -= 60
    assert {REASONS[k] for k in decider.decide_many(before, after).reason} == {Reason.UNFAMILIAR}


def test_an_outage_far_outside_the_trained_range_is_refused(dataset, agents, events):
    def doubled(names, before, after):
        powers = [name.endswith(("_mw", "_mvar")) for name in names]
        before[powers] *= 2
        after[powers] *= 2

    plain, far = (decisions(dataset, agents, *events[0][1:], *change) for change in ((), (doubled,)))
    bus_2, bus_5 = 1, 4
    assert plain[bus_2].reason is plain[bus_5].reason is Reason.ACT
    assert far[bus_2].reason is far[bus_5].reason is Reason.UNFAMILIAR


def test_a_card_says_what_it_was_trained_for(agents):
    card = next(decider.card for site, decider in agents if site.number == 2)
    signals = {signal.name: signal for signal in card.signals}
    assert card.format_version == 2
    assert card.trained_for.startswith("75% to 100% of the case's load")
    assert [(line.row, line.rating_mva) for line in card.lines][:2] == [(1, 138.0), (3, 139.0)]
    assert signals[FREQ].low < 59.94 < 60.06 < signals[FREQ].high
    assert signals[PD].low < 0.75 * 21.7 < 21.7 < signals[PD].high
