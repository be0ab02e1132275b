import json
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pytest

from gridshed_agent.core.rule import reserve_at, shed_at
from gridshed_trainer.grid.powerflow import carry_out
from gridshed_trainer.grid.readers import load_case
from gridshed_trainer.grid.state import CollapseError
from gridshed_trainer.ols import solver as solver_module
from gridshed_trainer.ols.dispatch import case_dispatch
from gridshed_trainer.ols.offers import offers
from gridshed_trainer.ols.problem import Limits
from gridshed_trainer.ols.security import flow_mva, is_secure, loading
from tests.support.grids import Grid, grid

REFERENCE = Path(__file__).parents[3] / "shared" / "reference" / "ieee118_ols.json"
PAPER118 = [(107,), (104,), (8,), (38, 127), (51, 102), (38, 51, 107)]


def assert_rule_gives_the_decisions(event, solution):
    reserve, shed = offers(event.network, event.prices)
    pg_mw = event.network.starting_output(event.pre, event.post)
    assert reserve_at(reserve, solution.alpha, pg_mw) == pytest.approx(solution.reserve_mw, abs=0.01)
    assert shed_at(shed, solution.alpha_shed, event.post.pd_mw) == pytest.approx(solution.shed_mw, abs=0.01)


def carried_out(event, solution):
    return carry_out(event.flow, event.pre, event.post, solution.reserve_mw, solution.shed_mw)


def insecure_events(name, seed, every=1):
    for row in range(1, len(grid(name).case.branches) + 1, every):
        try:
            event = grid(name).event(row, seed=seed)
        except CollapseError:
            continue
        if not is_secure(event.post, event.limits):
            yield event


@pytest.mark.skipif(not REFERENCE.exists(), reason="the reference solutions are not here")
@pytest.mark.parametrize("method", ["solve", "solve_ipopt"])
def test_the_reference_solutions(method):
    reference, ieee118 = json.loads(REFERENCE.read_text()), grid("case118_ieee")
    assert ieee118.dispatch.cost_per_hour == pytest.approx(reference["dispatch_cost_per_hour"], rel=1e-5)
    for outage in reference["outages"]:
        event = ieee118.event(*outage["branches"])
        solution = getattr(event.solver(), method)(event.pre, event.post)
        assert loading(event.post, event.limits).max() == pytest.approx(
            outage["max_loading_before"], abs=1e-3
        )
        assert solution.cost_per_hour == pytest.approx(outage["cost_per_hour"], rel=1e-4)
        for bus in outage["largest_sheds"]:
            for name in ("shed_mw", "alpha", "alpha_shed"):
                assert getattr(solution, name)[bus["bus"] - 1] == pytest.approx(bus[name], abs=0.05)


@pytest.mark.parametrize(
    ("name", "seed", "every"),
    [
        ("oddities", 0, 1),
        ("case30_ieee", 0, 1),
        ("case57_ieee", 0, 1),
        ("case118_ieee", 0, 1),
        ("case300_ieee", None, 9),
    ],
)
def test_the_rule_gives_the_decisions_and_they_relieve_the_grid(name, seed, every):
    solved = 0
    for event in insecure_events(name, seed, every):
        solution = event.solver().solve(event.pre, event.post)
        assert solution.method == "newton"
        if solution.status == "optimal":
            solved += 1
            assert_rule_gives_the_decisions(event, solution)
            state = carried_out(event, solution)
            assert loading(state, event.limits).max() < 1.001
            assert state.vm_pu == pytest.approx(solution.vm_pu, abs=1e-5)
    assert solved


@pytest.mark.parametrize("outage", PAPER118)
def test_the_fast_path_agrees_with_ipopt(outage):
    event = grid("case118_ieee").event(*outage, seed=3)
    solver = event.solver(margin=0.02)
    fast = solver.solve(event.pre, event.post)
    assert (fast.status, fast.method) == ("optimal", "newton")
    anchored = event.solver(margin=0.02, anchored=True).solve(event.pre, event.post)
    assert anchored.alpha == pytest.approx(fast.alpha, abs=1e-3)
    for warm in (False, True):
        reference = solver.solve_ipopt(event.pre, event.post, warm)
        assert reference.method == "ipopt"
        assert fast.cost_per_hour == pytest.approx(reference.cost_per_hour, rel=1e-4)
        assert fast.shed_mw == pytest.approx(reference.shed_mw, abs=0.01)
        assert_rule_gives_the_decisions(event, reference)


@pytest.mark.parametrize("outage", PAPER118)
def test_the_paper_formulation_has_one_price_and_costs_less(outage):
    event = grid("case118_ieee").event(*outage, seed=3)
    solver = event.solver("paper")
    solution = solver.solve(event.pre, event.post)
    assert (solution.status, solution.method) == ("optimal", "newton")
    assert (solution.alpha == solution.alpha_shed).all()
    assert_rule_gives_the_decisions(event, solution)
    assert (solution.flow_mva <= event.limits.rate_mva + 1e-3).all()
    assert solution.cost_per_hour < event.solver().solve(event.pre, event.post).cost_per_hour
    # Free voltages make local optima that lie up to 1% apart.
    reference = solver.solve_ipopt(event.pre, event.post, warm=True)
    assert solution.cost_per_hour == pytest.approx(reference.cost_per_hour, rel=0.01)


def test_alpha_is_the_cost_of_one_more_mw():
    event = grid("case118_ieee").event(107, seed=0)
    solver, bus, step = event.solver(), 9, 1e-3  # a bus with no load, so that no bound on the shed moves
    solution = solver.solve(event.pre, event.post)
    more = replace(event.post, pd_mw=event.post.pd_mw + step * (np.arange(118) == bus))
    slope = (solver.solve(event.pre, more).cost_per_hour - solution.cost_per_hour) / step
    assert solution.alpha[bus] == solution.alpha_shed[bus] == pytest.approx(slope, abs=0.01)


def test_a_secure_state_needs_no_action_whatever_the_margin():
    event = grid("case118_ieee").event()
    solution = event.solver(margin=0.1).solve(event.pre, event.post)
    assert (solution.status, solution.method, solution.cost_per_hour) == ("secure", "none", 0)
    assert not np.any([solution.shed_mw, solution.reserve_mw, solution.alpha, solution.alpha_shed])


def test_a_margin_is_a_number_or_one_for_each_branch():
    event = grid("case30_ieee").event(2)
    for margin in (0.03, 0.03 * (np.arange(41) == 0)):
        solution = event.solver(margin=margin).solve(event.pre, event.post)
        assert loading(carried_out(event, solution), event.limits)[0] == pytest.approx(0.97)


def test_a_low_voltage_is_raised_to_the_voltage_margin():
    event = grid("case30_ieee").event(38)
    floor = event.post.vm_pu.min() + 0.005
    solver = event.solver(limits=Limits(np.zeros(41), floor, 1.1), voltage_margin_pu=0.002)
    solution = solver.solve(event.pre, event.post)
    assert carried_out(event, solution).vm_pu.min() == pytest.approx(floor + 0.002)


def test_an_island_within_its_limits_is_left_alone():
    event = grid("case118_ieee").event(9)
    solution = event.solver().solve(event.pre, event.post)
    assert event.post.energised[9]
    assert solution.shed_mw.sum() > 100
    assert solution.alpha[9] == solution.reserve_mw[9] == 0


@pytest.mark.parametrize(("method", "by"), [("solve", "newton"), ("solve_ipopt", "ipopt")])
@pytest.mark.parametrize("formulation", ["deployable", "paper"])
def test_an_infeasible_sample_has_a_cause_and_no_label(method, by, formulation):
    event = grid("oddities").event(1)
    radial = Limits(3.0 * (np.arange(10) == 7), 0.9, 1.1)  # it feeds 8 MW, of which half may be shed
    solution = getattr(event.solver(formulation, radial), method)(event.pre, event.post)
    assert (solution.status, solution.method) == ("infeasible", by)
    assert "overloaded branch" in solution.cause
    assert np.isnan([solution.alpha, solution.alpha_shed, solution.shed_mw]).all()


def test_a_grid_far_from_feasible_is_found_out_early_and_without_ipopt(monkeypatch):
    case = load_case("matpower:case1354pegase")  # its own dispatch breaks the limits before any outage
    filed = Grid(case, case_dispatch(case))
    event = filed.event(int(flow_mva(filed.event().pre).argmax()) + 1)
    early, patient = event.solver(), event.solver()
    solution = early.solve(event.pre, event.post)
    assert (solution.status, solution.method) == ("infeasible", "newton")
    monkeypatch.setattr(solver_module, "_LARGEST_FOR_IPOPT", 2000)
    assert patient.solve_fast(event.pre, event.post).cause == solution.cause
    assert early._system.factorisations < patient._system.factorisations


@pytest.mark.parametrize("outage", [(107,), (104,), (8,)])
def test_the_linearised_optimum_brings_newton_home_with_no_interior_point(outage, monkeypatch):
    event = grid("case118_ieee").event(*outage, seed=3)
    expected = event.solver().solve_ipopt(event.pre, event.post)
    monkeypatch.delattr(solver_module, "solve_interior")
    assert event.solver().solve(event.pre, event.post).shed_mw == pytest.approx(expected.shed_mw, abs=0.01)


def test_the_effort_is_bounded_and_a_large_grid_does_not_wait_for_ipopt(monkeypatch):
    event = grid("case30_ieee").event(2, seed=0)
    monkeypatch.setattr(solver_module, "_FACTORISATIONS", 3)
    assert event.solver("paper").solve(event.pre, event.post).method == "ipopt"
    monkeypatch.setattr(solver_module, "_LARGEST_FOR_IPOPT", 29)
    solution = event.solver("paper").solve(event.pre, event.post)
    assert (solution.status, solution.cause) == ("infeasible", "the solver did not converge")


def test_a_setpoint_outside_the_limits_is_infeasible():
    event = grid("oddities").event(1)
    limits = Limits(np.zeros(10), 0.9, event.network.vset_pu[0] - 0.01)  # that unit has no Q limits
    for solve in (event.solver(limits=limits).solve, event.solver(limits=limits).solve_ipopt):
        assert "voltage" in solve(event.pre, event.post).cause


def test_a_lost_unit_is_made_up_by_the_governors():
    event = grid("case118_ieee").event(generators=(12,))
    solution = event.solver().solve(event.pre, event.post)
    lost = event.network.dispatch.pg_mw[11]
    assert abs((solution.reserve_mw + solution.shed_mw).sum()) < 0.1 * lost  # only the losses change
    assert_rule_gives_the_decisions(event, solution)
    assert carried_out(event, solution).freq_hz == pytest.approx(event.post.freq_hz, abs=1e-5)


@pytest.mark.parametrize(
    ("formulation", "anchored"), [("deployable", False), ("deployable", True), ("paper", True)]
)
def test_a_solution_does_not_depend_on_earlier_samples(formulation, anchored):
    events = [grid("case118_ieee").event(38, 51, 107, seed=seed) for seed in range(12)]
    forward, backward = (events[0].solver(formulation, anchored=anchored) for _ in range(2))
    first = [astuple(forward.solve(event.pre, event.post)) for event in events]
    second = [astuple(backward.solve(event.pre, event.post)) for event in reversed(events)]
    np.testing.assert_equal(first, second[::-1])


def test_a_result_that_fails_the_kkt_check_goes_to_ipopt(monkeypatch):
    event = grid("case30_ieee").event(2, seed=0)
    expected, interior = event.solver("paper").solve(event.pre, event.post), solver_module.solve_interior

    def with_wrong_prices(*arguments, **options):
        point = interior(*arguments, **options)
        return point._replace(price=1.1 * point.price)

    monkeypatch.setattr(solver_module, "solve_interior", with_wrong_prices)
    solution = event.solver("paper").solve(event.pre, event.post)
    assert (expected.method, solution.method) == ("newton", "ipopt")
    assert solution.alpha == pytest.approx(expected.alpha, abs=0.01)


def test_offers_have_the_marginal_costs_of_the_prices():
    event = grid("oddities").event()
    reserve, shed = offers(event.network, event.prices)
    assert 2 * reserve.a1[1] * 12 == pytest.approx(30)
    assert 2 * shed.a2[2] * 55 + shed.b2[2] == pytest.approx(100)
    dear = np.full(7, 1e4)
    assert reserve_at(reserve, dear, np.zeros(7)).tolist() == [6, 12, 0, 0, 0, 0, 0]
    assert shed_at(shed, dear, event.network.case.buses.pd_mw).tolist() == [10, 0, 55, 30, 0, 0, 4]
