"""The parts of the learner, each against an independent calculation."""

import numpy as np
import pytest

from gridshed_agent.model import open_graph
from gridshed_trainer.data.events import Simulator
from gridshed_trainer.data.generate import generate
from gridshed_trainer.data.samples import catalogue, site_samples
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.data.sites import chosen_sites
from gridshed_trainer.grid.powerflow import carry_out
from gridshed_trainer.learning.bus_data import bus_training_set, scaling_for, view, without_padding
from gridshed_trainer.learning.graph import build_graph
from gridshed_trainer.learning.guard import fit_guard
from gridshed_trainer.learning.losses import Loss, cvar, sample_losses
from gridshed_trainer.learning.network import forward, initial_layers, scaled
from gridshed_trainer.learning.response import linearise
from gridshed_trainer.ols.security import loading
from gridshed_trainer.parallel import Workers
from tests.support.studies import small_study


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    study = small_study(folder, samples=400, training={"buses": {"most_varying": 3}})
    dataset = generate(study, folder, Workers(1))
    return study, dataset, catalogue(dataset, 0.3)


@pytest.fixture(scope="module")
def bus_2(data):
    study, dataset, samples = data
    site = dataset.layout.meters.sites[1]
    return view(study, site, site_samples(dataset, site), samples)


def losses(kind, errors):
    """For samples that need action, whose true price is 1 and whose gate is wide open."""
    z = np.arcsinh(1 + np.array(errors))
    outputs = np.column_stack((z, 0 * z, np.full(len(z), 30.0)))
    return np.asarray(sample_losses(Loss(kind, 0.2, 1.0), outputs, np.ones((len(z), 2)), 1.0, 0.0))


def test_each_loss_charges_what_it_says():
    assert losses("absolute", [0.1, -0.5]) == pytest.approx([0.1, 0.5], rel=1e-3)
    assert losses("squared", [0.1, -0.5]) == pytest.approx([0.01, 0.25], rel=1e-3)
    assert losses("threshold", [0.1, -0.5]) == pytest.approx([0.1, 0.2 + 5 * 0.3], rel=1e-3)


def test_cvar_is_the_mean_of_the_worst_share():
    values = np.array([3.0, 9.0, 1.0, 7.0])
    assert [float(cvar(values, share)) for share in (1.0, 0.5, 0.01)] == [5, 8, 9]


def test_the_trigger_lies_between_a_quiet_period_and_an_outage(data, bus_2):
    _, _, samples = data
    assert not bus_2.seen[samples.quiet].any()
    assert bus_2.seen[samples.acts].all()
    quiet_sigma = (bus_2.post - bus_2.pre)[samples.quiet].std(axis=0)
    assert bus_2.trigger / quiet_sigma == pytest.approx(5, rel=0.25)


def test_padding_changes_no_output(data, bus_2):
    scaling, size = scaling_for(bus_2, data[2]), len(bus_2.trigger)
    padded = bus_training_set(bus_2, scaling, 1.0)
    assert padded.pre.shape[1] > size
    rng = stream(0)
    layers = [(rng.normal(size=w.shape), b) for w, b in initial_layers(3 * padded.pre.shape[1], (8,), rng)]
    wide = forward(layers, scaled(padded.preprocessing.scaling, padded.pre[:20], padded.step[:20]))
    narrow = forward(
        without_padding(layers, size), scaled(scaling, bus_2.true.pre[:20], bus_2.true.step[:20])
    )
    assert np.asarray(wide) == pytest.approx(np.asarray(narrow), rel=1e-3, abs=0.05)


@pytest.mark.parametrize("gate_logit", [-5.0, 5.0])
def test_novelty_is_the_mahalanobis_distance_to_the_nearest_pattern(data, bus_2, gate_logit):
    samples = data[2]
    guard, scaling = fit_guard(bus_2, samples, stream(0)), scaling_for(bus_2, samples)
    layers = initial_layers(len(scaling.gain), (4,), stream(0))
    layers[-1][1][2] = gate_logit
    network, _ = open_graph(build_graph(scaling, layers, 1.0, guard).SerializeToString())
    rows = np.flatnonzero(samples.test & bus_2.seen)
    features = bus_2.features(rows)
    novelty = network(features.astype(np.float32))[3]

    distances = []
    for patterns in (guard.acting,) if gate_logit > 0 else (guard.acting, guard.calm):
        for mean, spread, factors in zip(patterns.mean, patterns.spread, patterns.factors, strict=True):
            precision = (np.eye(len(mean)) - factors @ factors.T) / np.outer(spread, spread)
            distances.append(np.einsum("ni,ij,nj->n", features - mean, precision, features - mean))
    assert novelty == pytest.approx(np.sqrt(np.min(distances, axis=0) / features.shape[1]), rel=0.01)
    assert novelty[samples.acts[rows]].max() < 2
    if gate_logit > 0:  # an open gate must not be vouched for by a harmless pattern
        assert np.median(novelty[samples.calm[rows]]) > 8


def test_the_linear_response_predicts_the_power_flow(data):
    study, dataset, samples = data
    sites, scenario = dataset.layout.meters.sites, dataset.scenarios[0]
    response = linearise(study, dataset, samples, sites)
    simulator = Simulator(study, scenario.contingency)
    event = simulator.event(scenario.kind, stream(0, "dataset", scenario, 5))
    best, at = event.solution, [site.index for site in sites]
    reserve, shed = best.reserve_mw * 0.97, best.shed_mw * 0.95
    actual = loading(carry_out(simulator.flow, event.pre, event.post, reserve, shed), study.limits).max()
    stress = (
        response.stress[5]
        + response.by_reserve[response.outage[5]] @ (reserve - best.reserve_mw)[at]
        + response.by_shed[response.outage[5]] @ (shed - best.shed_mw)[at]
    )
    assert actual > 0.995  # from 0.98 at the optimum
    assert stress.max() == pytest.approx(actual, abs=0.1 * (actual - 0.98))


def test_most_varying_takes_the_load_buses_whose_price_spreads_most(data):
    study, dataset, samples = data
    rows, loads = samples.train & samples.outage, dataset.layout.meters.sites[1:]
    spread = {site.number: site_samples(dataset, site).alpha[rows].std() for site in loads}
    chosen = {site.number for site in chosen_sites(study, dataset, samples)}
    assert chosen == set(sorted(spread, key=spread.get)[-3:])
