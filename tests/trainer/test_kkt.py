"""The derivatives of the fast path against finite differences, at a point that is no solution."""

import numpy as np
import pytest

from gridshed_trainer.ols.interior import solve_interior
from gridshed_trainer.ols.kkt import KktSystem, Terms
from gridshed_trainer.ols.lagrangian import residuals
from gridshed_trainer.ols.outcome import is_optimal
from gridshed_trainer.ols.program import RESERVE, SHED, VA, VM, Formulator, Point
from tests.support.grids import grid

STEP = 1e-6


def formulated(formulation):
    event = grid("oddities").event(1, seed=0)
    formulator = Formulator(event.network, event.prices, event.limits, formulation, 0.0, 0.0)
    return formulator.program(event.pre, event.post, event.network.energised), formulator.start(event.post)


@pytest.fixture
def anywhere():
    (program, start), rng = formulated("deployable"), np.random.default_rng(0)
    x, price, bound_price = (rng.normal(0, 1, (rows, 7)) * program.live for rows in (5, 2, 5))
    return program, Point(start.x + 0.02 * x, price, bound_price, rng.uniform(0, 1, 20) * (program.rate > 0))


def test_stationarity_is_the_gradient_of_the_lagrangian(anywhere):
    program, point = anywhere

    def lagrangian(x):
        at = residuals(program, point._replace(x=x))
        cost = ((program.curvature * x / 2 + program.slope + point.bound_price) * x * program.live).sum()
        return cost + (point.price * at.balance).sum() + point.flow_price @ at.excess

    moves = STEP * np.eye(35).reshape(35, 5, 7)
    gradient = [(lagrangian(point.x + move) - lagrangian(point.x - move)) / (2 * STEP) for move in moves]
    assert residuals(program, point).stationarity.ravel() == pytest.approx(gradient, abs=1e-6)


def test_a_step_cancels_the_residuals_to_first_order(anywhere):
    program, point = anywhere
    rng, rated, at = np.random.default_rng(1), program.rate > 0, residuals(program, point)
    weight, shift = (Terms(rng.uniform(1, 9, (5, 7)), rng.uniform(1, 9, 20) * rated) for _ in range(2))
    system = KktSystem(program.y)
    system.factor(program, point, at, weight, 0.0)
    x, price, excess = system.step(program, at, shift)
    step = (x, price, shift.bound + weight.bound * x, shift.flow + weight.flow * excess)
    ahead, behind = (
        residuals(program, Point(*(value + h * change for value, change in zip(point, step, strict=True))))
        for h in (STEP, -STEP)
    )
    assert (ahead.stationarity - behind.stationarity) / (2 * STEP) == pytest.approx(
        -at.stationarity, abs=1e-5
    )
    assert (ahead.balance - behind.balance) / (2 * STEP) == pytest.approx(-at.balance, abs=1e-6)
    assert (ahead.excess - behind.excess) / (2 * STEP) == pytest.approx(excess, abs=1e-6)


@pytest.mark.parametrize(("curvature", "convex"), [(1e4, True), (-1e4, False)])
def test_the_pivots_tell_a_minimum_from_a_saddle(anywhere, curvature, convex):
    program, point = anywhere
    weight, system = Terms(np.ones((5, 7)), np.zeros(20)), KktSystem(program.y)
    weight.bound[VA], weight.bound[VM] = 1e4, curvature
    system.factor(program, point, residuals(program, point), weight, 0.0)
    assert system.is_convex() == convex


def test_the_kkt_check_refuses_each_kind_of_fault():
    program, start = formulated("paper")
    point = solve_interior(KktSystem(program.y), program, start)
    assert is_optimal(program, point)
    assert point.flow_price.max() > 0.01
    assert point.bound_price[SHED].min() < -0.01

    unbalanced = program._replace(injection=program.injection + 1e-5)
    overloaded = program._replace(rate=program.rate * np.where(point.flow_price < 1e-6, 0.2, 1.0))
    dearer = program._replace(slope=program.slope + 0.1 * (np.arange(5) == RESERVE)[:, None])
    slack_with_a_price = program._replace(lower=program.lower - 0.1 * (np.arange(5) == SHED)[:, None])
    for wrong in (unbalanced, overloaded, dearer, slack_with_a_price):
        assert not is_optimal(wrong, point)

    # Still stationary, but a lower bound now pulls.
    bus = (point.bound_price[SHED] * (program.upper[SHED] > 0)).argmin()
    pulled, slope = point.copy(), program.slope.copy()
    pulled.bound_price[SHED, bus] *= -1
    slope[SHED, bus] += 2 * point.bound_price[SHED, bus]
    assert not is_optimal(program._replace(slope=slope), pulled)
    assert not is_optimal(program, point._replace(price=point.price * np.nan))
