"""The correction's sensitivities, and the correction alone in closed loop with a power flow of IEEE 30."""

import numpy as np
import pytest

from gridshed_agent.core.card import Line, ModelCard, SelfTest, Signal
from gridshed_agent.core.decision import Decider
from gridshed_agent.core.feeders import SiteLimits
from gridshed_agent.core.pricing import with_lines_open
from gridshed_agent.core.reports import OpenLine
from gridshed_agent.core.rule import ReserveOffer, ShedOffer
from gridshed_agent.core.signals import PG, branch_row
from gridshed_agent.simulation import Simulation
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.powerflow import carry_out
from gridshed_trainer.learning.sensitivities import correction_fields
from gridshed_trainer.ols.security import loading
from tests.support.studies import small_study

OUTAGE = Contingency((2,))  # overloads branch 1, from bus 1 to bus 2


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("study"))


def row_of(study, bus, branch):
    return next(row for row in correction_fields(study)(bus)["sensitivities"] if row.branch == branch).factors


def after(study, contingency):
    flow, buses = study.power_flow(contingency), study.case.buses
    return flow, flow.solve(buses.pd_mw, buses.qd_mvar)


def test_factors_with_a_line_open_match_the_power_flow(study):
    buses, (flow, state) = study.case.buses, after(study, Contingency((7,)))
    opened = [(4, OpenLine(7, 6, row_of(study, 4, 7)))]
    factors = with_lines_open(row_of(study, 2, 6).dense(buses.number), buses.number, opened)
    for index in (3, 6, 20):
        shed = flow.solve(buses.pd_mw - np.eye(30)[index], buses.qd_mvar)
        assert factors[index] == pytest.approx((shed.from_mva - state.from_mva)[5].real, abs=0.06)
    assert row_of(study, 6, 6).at(21) == -row_of(study, 2, 6).at(21)


def test_a_circuit_gives_the_flow_at_the_far_end(study):
    state, branches = study.nominal, study.case.branches
    for bus in (1, 6, 9):
        for circuit in correction_fields(study)(bus)["circuits"]:
            ends = state.from_mva[circuit.branch - 1], state.to_mva[circuit.branch - 1]
            near, far = ends if branches.from_bus[circuit.branch - 1] == bus - 1 else ends[::-1]
            assert circuit.far_mva(near.real, near.imag, state.vm_pu[bus - 1]) == pytest.approx(
                abs(far), 1e-3
            )


def deciders(study, meters):
    """Every gate is open and every price absurd, which `networks=False` must keep out."""
    typical, (reserve, shed), buses = meters.read(study.nominal), study.model_offers, study.case.buses
    for site in meters.sites:
        i, values = site.index, tuple(typical[site.span].tolist())
        triggers = [{"vm_pu": 0.0015, "freq_hz": 0.02}.get(name, 0.5) for name in site.signals]
        signals = map(Signal, site.signals, triggers, *(np.add(values, d) for d in (-1, 1, 0)), site.far_bus)
        rows = sorted(set(filter(None, map(branch_row, site.signals))))
        card = ModelCard(
            "test", site.number, tuple(signals),
            ReserveOffer(*(x[i] for x in vars(reserve).values())) if PG in site.signals else None,
            ShedOffer(*(x[i] for x in vars(shed).values())) if shed.share[i] else None,
            0.5, 1e9, (SelfTest(values, values, (0, 0, 0, 0)),),
            shunt_mvar=buses.bs_mvar[i],
            format_version=2,
            lines=tuple(Line(row, study.limits.rate_mva[row - 1]) for row in rows),
            **correction_fields(study)(site.number),
        )  # fmt: skip
        yield Decider(card, lambda _: np.full((4, 1), 1e3))


def closed_loop(study, **options):
    """The worst loading and the shed by bus, 25 s after the outage, and the alarms."""
    meters, (flow, post) = Meters(study.case, watching=True), after(study, OUTAGE)
    agents = Simulation(deciders(study, meters), networks=False, **options)
    state, ordered = study.nominal, np.zeros((2, 30))
    for frame in range(280):
        values = meters.read(state := post if frame == 30 else state)
        changed = agents.step(frame / 10, {site.number: values[site.span] for site in meters.sites})
        if any(output.shed_mw or output.reserve_mw for output in changed.values()):
            ordered = np.array([(one.reserve_mw, one.shed_mw) for one in agents.outputs.values()]).T
            state = carry_out(flow, study.nominal, post, *ordered)
    alarmed = {bus for bus, output in agents.outputs.items() if "overload" in output.alarms}
    return loading(state, study.limits).max(), ordered[1], alarmed


@pytest.mark.parametrize("loss", [0.0, 0.2])
def test_peers_relieve_an_overload_at_close_to_the_optimal_shed(study, loss):
    flow, post = after(study, OUTAGE)
    best_mw = study.solver(flow.network).solve(study.nominal, post).shed_mw.sum()
    worst, shed_mw, alarmed = closed_loop(study, correction="peers", loss=loss, limits={5: SiteLimits(3.0)})
    assert (0.93 < worst < 1, alarmed, shed_mw[4]) == (True, set(), 3.0)
    assert shed_mw.sum() < 1.4 * best_mw


def test_own_acts_only_at_the_ends_of_the_line_and_so_do_peers_that_hear_nothing(study):
    unaided, nothing, alarmed = closed_loop(study, correction="off")
    worst, shed_mw, _ = closed_loop(study)
    assert (nothing.any(), {1, 2} <= alarmed, worst < unaided - 0.03) == (False, True, True)
    assert set(np.flatnonzero(shed_mw) + 1) <= alarmed
    assert closed_loop(study, correction="peers", loss=1.0)[1] == pytest.approx(shed_mw, abs=0.01)
