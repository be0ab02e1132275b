from dataclasses import astuple, replace

import numpy as np
import pytest

from gridshed_trainer.grid.case import PiecewiseCost, PolynomialCost
from gridshed_trainer.ols.dispatch import Dispatcher, DispatchError, optimal_dispatch
from gridshed_trainer.ols.security import loading
from gridshed_trainer.points.units import with_running
from gridshed_trainer.points.variation import with_scaled_load
from tests.support.grids import case_named, edited, grid


def with_costs(case, cost):
    return replace(case, generators=replace(case.generators, cost=cost))


@pytest.mark.parametrize(
    ("name", "published"),
    [("case14_ieee", 2178.1), ("case30_ieee", 8208.5), ("case118_ieee", 97214), ("case300_ieee", 565220)],
)
def test_without_margins_the_cost_is_pglibs(name, published):
    dispatch = optimal_dispatch(case_named(name), line_share=1.0, voltage_margin_pu=0.0)
    assert dispatch.cost_per_hour == pytest.approx(published, rel=1e-4)


def test_the_power_flow_gives_the_dispatch_back_with_its_margins():
    event = grid("case118_ieee").event()
    assert event.pre.vm_pu == pytest.approx(event.network.dispatch.vm_pu, abs=1e-6)
    assert event.pre.freq_hz == pytest.approx(60.0, abs=1e-6)
    assert loading(event.pre, event.limits).max() == pytest.approx(0.95, abs=1e-5)
    assert event.pre.vm_pu.max() == pytest.approx(1.05, abs=1e-6)


def test_piecewise_and_polynomial_costs_add_up():
    dispatch = grid("oddities").dispatch
    first, second, third, out_of_service = dispatch.pg_mw
    piecewise = np.interp(third, [0, 60, 120], [0, 1320, 3000])
    assert third > 1
    assert out_of_service == 0
    assert dispatch.cost_per_hour == pytest.approx(
        0.02 * first**2 + 15 * first + 100 + 19 * second + piecewise
    )


def test_a_unit_stops_at_the_kink_of_its_cost():
    case = edited(case_named("oddities"), "branches", rate_mva=dict.fromkeys(range(10), 0.0))
    flat, kinked = PolynomialCost((20.0, 0.0)), PiecewiseCost(((0, 0), (60, 600), (120, 2400)))
    assert optimal_dispatch(with_costs(case, (flat, flat, kinked, flat))).pg_mw[2] == pytest.approx(
        60, abs=1e-3
    )


def test_an_angle_limit_binds():
    free = grid("oddities")
    ends = [free.case.branches.from_bus[0], free.case.branches.to_bus[0]]
    limit = 0.9 * np.degrees(-np.diff(free.dispatch.va_rad[ends])[0])
    limited = optimal_dispatch(edited(free.case, "branches", angle_max_deg={0: limit}))
    assert np.degrees(-np.diff(limited.va_rad[ends])[0]) == pytest.approx(limit, abs=1e-5)
    assert limited.cost_per_hour > free.dispatch.cost_per_hour


def test_a_dispatch_that_cannot_exist_names_its_cause():
    case = case_named("oddities")
    with pytest.raises(DispatchError, match="no generator costs"):
        optimal_dispatch(with_costs(case, None))
    with pytest.raises(DispatchError, match="within the limits"):
        optimal_dispatch(case, line_share=0.1)
    with pytest.raises(DispatchError, match="lies above its upper limit"):
        optimal_dispatch(edited(case, "generators", qmin_mvar={0: 500.0}))


@pytest.mark.parametrize("name", ["oddities", "case24_ieee_rts", "case118_ieee"])
def test_the_interior_point_method_finds_ipopts_dispatch_whatever_came_before(name, monkeypatch):
    case, rng = case_named(name), np.random.default_rng(0)
    running = case.generators.in_service & (np.arange(len(case.generators)) != 1)
    point = with_running(with_scaled_load(case, rng.uniform(0.8, 0.95, len(case.buses))), running)
    dispatcher, offers = Dispatcher(case, 0.95, 0.01), rng.uniform(0.8, 1.2, len(case.generators))
    expected = dispatcher.dispatch_ipopt(point, offers)

    monkeypatch.delattr(Dispatcher, "dispatch_ipopt")
    found = dispatcher.dispatch(point, offers)
    assert found.cost_per_hour == pytest.approx(expected.cost_per_hour, rel=1e-7)
    assert found.pg_mw == pytest.approx(expected.pg_mw, abs=0.05)  # linear costs leave the optimum flat
    assert found.vm_pu == pytest.approx(expected.vm_pu, abs=1e-3)
    dispatcher.dispatch(case)
    np.testing.assert_equal(astuple(dispatcher.dispatch(point, offers)), astuple(found))


def test_a_cubic_cost_is_dispatched_too():
    case = edited(case_named("oddities"), "branches", rate_mva=dict.fromkeys(range(10), 0.0))
    flat, cubic = PolynomialCost((20.0, 0.0)), PolynomialCost((20 / (3 * 50**2), 0.0, 0.0, 0.0))
    # The marginal costs meet at 50 MW, but for the losses.
    assert optimal_dispatch(with_costs(case, (flat, flat, cubic, flat))).pg_mw[2] == pytest.approx(
        50, rel=0.03
    )
