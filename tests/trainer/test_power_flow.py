from dataclasses import astuple

import numpy as np
import pytest
from pypower.api import ppoption, runpf

from gridshed_trainer.grid._phasors import phasors
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.injection import fill_jacobian, powers
from gridshed_trainer.grid.lu import SuperLu, sparse_lu
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.pattern import block_pattern
from gridshed_trainer.grid.powerflow import carry_out
from gridshed_trainer.grid.sensitivity import sensitivities
from gridshed_trainer.grid.state import CollapseError
from gridshed_trainer.ols.dispatch import case_dispatch
from gridshed_trainer.ols.security import flow_mva
from tests.support.grids import Grid, case_named, edited, grid


def as_filed(case):
    return Grid(case, case_dispatch(case))


def pypower_flow(event):
    """PYPOWER's solution from a flat start, given our active outputs and our units on a Q limit."""
    network, state = event.network, event.post
    case, on = network.case, network.running
    buses, branches, at = case.buses, case.branches, case.generators.bus
    kind = np.where(network.energised, np.where(network.regulated & (state.q_limit == 0), 2, 1), 4)
    slack = np.flatnonzero(kind == 2)[0]
    kind[slack] = 3
    bus = np.zeros((len(buses), 13))
    bus[:, :6] = np.c_[buses.number, kind, state.pd_mw, state.qd_mvar, buses.gs_mw, buses.bs_mvar]
    bus[:, 6:8], bus[:, 8] = 1, np.degrees(state.va_rad[slack])
    units = np.maximum(np.bincount(at, on, len(buses)), 1)
    limit = np.where(state.q_limit > 0, network.qmax_mvar, network.qmin_mvar) * 1.0
    limit[kind != 1] = 0
    gen = np.zeros((len(at), 21))
    gen[:, :3] = np.c_[buses.number, state.pg_mw / units, limit / units][at]
    gen[:, 3], gen[:, 4], gen[:, 5], gen[:, 7] = 1e4, -1e4, network.dispatch.vset_pu, on
    branch = np.zeros((len(branches), 13))
    branch[:, :2] = buses.number[np.c_[branches.from_bus, branches.to_bus]]
    branch[:, 2:5] = np.c_[branches.r_pu, branches.x_pu, branches.b_pu]
    branch[:, 8:11] = np.c_[branches.tap, branches.shift_deg, network.in_service]
    tables = {"version": "2", "baseMVA": case.base_mva, "bus": bus, "gen": gen, "branch": branch}
    result, converged = runpf(tables, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
    assert converged
    return result


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    ("name", "branches", "generators"),
    [
        ("oddities", (), ()),
        ("oddities", (1, 8), (2,)),
        ("case30_ieee", (2,), ()),
        ("case118_ieee", (38, 127), ()),
        ("case300_ieee", (), ()),
    ],
)
def test_the_power_flow_matches_pypower(name, branches, generators):
    event = grid(name).event(*branches, generators=generators, seed=None if "300" in name else 1)
    theirs, state, live = pypower_flow(event), event.post, event.network.energised
    assert state.vm_pu[live] == pytest.approx(theirs["bus"][live, 7], abs=1e-7)
    assert np.degrees(state.va_rad[live]) == pytest.approx(theirs["bus"][live, 8], abs=1e-5)
    flows = np.c_[state.from_mva.real, state.from_mva.imag, state.to_mva.real, state.to_mva.imag]
    assert flows == pytest.approx(theirs["branch"][:, 13:17], abs=1e-4)
    at = event.network.case.generators.bus
    for ours, column in ((state.pg_mw, 1), (state.qg_mvar, 2)):
        assert ours == pytest.approx(np.bincount(at, theirs["gen"][:, column], len(live)), abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_unit_is_at_its_setpoint_or_on_a_q_limit_with_the_voltage_beyond(seed):
    event = grid("case118_ieee").event(8, seed=seed)
    network, light = event.network, np.where(np.arange(118) < 50, 1.0, 0.2)
    state = event.flow.solve(event.pre.pd_mw, event.pre.qd_mvar * light, start=event.post)
    rise = state.vm_pu - network.vset_pu
    held, high, low = (network.regulated & (state.q_limit == side) for side in (0, 1, -1))
    assert high.any()
    assert low.any()
    assert ((event.post.q_limit != 0) & held).any(), "no unit came back from a limit"
    assert rise[held] == pytest.approx(0, abs=1e-9)
    assert (state.qg_mvar <= network.qmax_mvar + 1e-5).all()
    assert (state.qg_mvar >= network.qmin_mvar - 1e-5).all()
    assert state.qg_mvar[high] == pytest.approx(network.qmax_mvar[high])
    assert state.qg_mvar[low] == pytest.approx(network.qmin_mvar[low])
    assert rise[high].max() < 1e-7
    assert rise[low].min() > -1e-7


def test_units_share_a_loss_by_pmax_within_their_limits_and_the_frequency_droops():
    event = grid("case118_ieee").event(generators=(12,))
    network, state = event.network, event.post
    pickup, generates = state.pg_mw - network.schedule_mw, network.pmax_mw > 0
    free = generates & (state.pg_mw < network.pmax_mw - 1e-6)
    assert 0 < free.sum() < generates.sum()
    assert np.ptp(pickup[free] / network.pmax_mw[free]) < 1e-9
    assert (state.pg_mw <= network.pmax_mw + 1e-6).all()
    assert pickup.sum() > 100
    assert state.freq_hz == pytest.approx(60 * (1 - 0.05 * pickup.sum() / network.pmax_mw.sum()))


def test_an_island_without_generation_is_lost_load():
    event = grid("oddities").event(8)
    assert event.network.splits
    assert not grid("oddities").event(1).network.splits
    assert event.post.energised.tolist() == [True] * 5 + [False] * 2
    assert (event.pre.lost_load_mw, event.post.lost_load_mw) == (0, 8)
    assert not np.any([event.post.vm_pu[6], event.post.freq_hz[6], event.post.pd_mw[6]])
    assert carry_out(event.flow, event.pre, event.post, np.zeros(7), np.zeros(7)).lost_load_mw == 8


def test_an_island_with_generation_has_its_own_frequency():
    post = as_filed(case_named("oddities")).event(3, 4, 6).post
    assert post.pg_mw[0] == pytest.approx(20)
    assert post.freq_hz[0] == pytest.approx(60 * (1 - 0.05 * (20 - 50) / 120))
    assert post.freq_hz[1] == pytest.approx(60 * (1 - 0.05 * (post.pg_mw[1] - 135) / 240))


def test_a_unit_that_must_run_trips_when_it_is_left_without_load():
    post = as_filed(edited(case_named("oddities"), "generators", pmax_mw={2: 400.0})).event(1, 2, 3).post
    assert not post.energised[1]
    assert post.lost_load_mw == 0
    assert post.pg_mw[0] > 188


def test_a_unit_that_was_on_a_q_limit_holds_the_voltage_of_its_new_island():
    event = grid("case118_ieee").event(134, seed=0)
    start = event.pre
    start.q_limit[86] = -1
    post = event.flow.solve(start.pd_mw, start.qd_mvar, start=start)
    assert post.vm_pu[86] == pytest.approx(event.network.vset_pu[86])


def test_a_collapse_names_its_cause():
    case = case_named("oddities")
    with pytest.raises(CollapseError, match="cannot cover the imbalance"):
        as_filed(case).event(generators=(1, 2))
    with pytest.raises(CollapseError, match="cannot cover the imbalance"):
        as_filed(edited(case, "generators", pmin_mw={2: 30.0})).event(3, 4, 6)
    with pytest.raises(CollapseError, match="does not converge"):
        as_filed(edited(case, "buses", qd_mvar={6: 300.0})).event()
    with pytest.raises(CollapseError, match="no generation is left"):
        as_filed(case).event(generators=(1, 2, 3))


def test_a_row_outside_the_case_is_refused():
    with pytest.raises(ValueError, match="no branch 0"):
        Network(grid("oddities").case, grid("oddities").dispatch, Contingency((0,)))


def test_the_files_dispatch_may_have_fixed_q_and_outputs_past_their_limits():
    case = edited(
        case_named("oddities"), "generators", in_service={3: True}, qg_mvar={3: 12.0}, pg_mw={2: 10, 3: 55.0}
    )
    pre = as_filed(edited(case, "buses", pd_mw={2: 150.0})).event().pre
    assert (pre.pg_mw[2], pre.qg_mvar[2]) == pytest.approx((55, 12))
    assert pre.vm_pu[:2] == pytest.approx([1.02, 1.03])


def test_a_bus_that_loses_one_unit_keeps_the_others_output():
    event = as_filed(case_named("oddities")).event(generators=(2,))
    pickup = event.pre.pg_mw[1] - 135
    assert abs(pickup) > 1
    assert event.network.surviving_output(event.pre)[1] == pytest.approx(90 + pickup * 160 / 240)


def test_load_is_shed_at_its_own_power_factor_and_a_negative_load_is_not():
    event = grid("oddities").event(1)
    state = carry_out(event.flow, event.pre, event.post, np.zeros(7), np.array([0, 0, 11, 0, 5, 0, 99.0]))
    assert state.pd_mw[[2, 4, 6]] == pytest.approx([99, -10, 0])
    assert state.qd_mvar[[2, 4, 6]] == pytest.approx([27, -2, 0])


def test_a_state_does_not_depend_on_earlier_solves():
    event = grid("case118_ieee").event(8, seed=1)
    with pytest.raises(CollapseError):
        event.flow.solve(event.pre.pd_mw, 9 * event.pre.qd_mvar)
    again = event.flow.solve(event.pre.pd_mw, event.pre.qd_mvar, start=event.pre)
    np.testing.assert_equal(astuple(again), astuple(event.post))


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("name", "outage"), [("oddities", 1), ("case118_ieee", 8)])
def test_the_block_factors_solve_as_a_general_sparse_lu_does(name, outage, transposed):
    event = grid(name).event(outage)
    network, state = event.network, event.post
    y, vm = network.admittances, np.where(network.energised, state.vm_pu, 1.0)
    pattern, held = block_pattern(y, 2), network.regulated & (state.q_limit == 0)
    values, general = np.zeros(len(pattern.indices)), SuperLu(pattern)
    at_end, cross = powers(y, state.va_rad, vm)[1:]
    fill_jacobian(values, pattern.slots, y, vm, at_end, cross, held, network.island, network.references)
    assert general.factor(values)
    sides = np.random.default_rng(0).normal(size=(3, 2 * len(vm)))
    expected = general.solve(sides.copy(), transposed=transposed)
    assert event.flow.linearised(state).solve(sides, transposed=transposed) == pytest.approx(expected)


@pytest.mark.parametrize("factoriser", [sparse_lu, SuperLu])
def test_a_singular_matrix_is_reported_and_the_next_one_is_solved(factoriser):
    pattern = block_pattern(grid("oddities").event().network.admittances, 2)
    lu, values = factoriser(pattern), np.zeros(len(pattern.indices))
    assert not lu.factor(values)
    values[pattern.slots[:7, [0, 1], [0, 1]]] = 2.0
    assert lu.factor(values)
    assert lu.solve(np.ones((2, 14))) == pytest.approx(0.5)
    assert not lu.factor(0 * values, keep_pivots=True)


@pytest.mark.parametrize(
    ("name", "outage", "acting"),
    [("case118_ieee", (8,), (14, 58, 68)), ("oddities", (1,), (0, 1, 3)), ("oddities", (3, 4, 6), (0, 1, 2))],
)
def test_sensitivities_match_finite_differences(name, outage, acting):
    event = grid(name).event(*outage, seed=2)
    flow, state, step = event.flow, event.post, 1e-3
    branches, buses = np.arange(len(state.from_mva)), np.arange(len(state.vm_pu))
    found = sensitivities(flow, state, branches, buses)

    def check(by_flow, by_vm, kept, schedule):
        moved = flow.solve(state.pd_mw * kept, state.qd_mvar * kept, schedule_mw=schedule, start=state)
        assert by_flow == pytest.approx((flow_mva(moved) - flow_mva(state)) / step, abs=1e-3)
        assert by_vm == pytest.approx((moved.vm_pu - state.vm_pu) / step, abs=1e-6)

    schedule = event.network.schedule_mw
    for bus in acting:
        change = step * (buses == bus)
        if state.pd_mw[bus] > 0:
            check(
                found.flow_by_shed[:, bus], found.vm_by_shed[:, bus], 1 - change / state.pd_mw[bus], schedule
            )
        if event.network.pmin_mw[bus] < state.pg_mw[bus] < event.network.pmax_mw[bus]:
            check(found.flow_by_reserve[:, bus], found.vm_by_reserve[:, bus], 1.0, schedule + change)
    assert np.abs(found.flow_by_shed).max() > 0.1


@pytest.mark.parametrize("name", ["oddities", "case30_ieee", "case118_ieee"])
def test_a_sweep_gives_each_outage_the_state_of_its_own_power_flow(name):
    intact = grid(name).event(seed=1)
    outages = [Contingency((row + 1,)) for row in range(len(intact.network.in_service))]
    outages += [Contingency((), (1,)), Contingency((1, 4)), Contingency(), outages[-1]]
    for outage, swept in zip(outages, intact.flow.after_each(outages, intact.pre), strict=True):
        try:
            expected = grid(name).event(*outage.branches, generators=outage.generators, seed=1).post
        except CollapseError:
            assert swept is None
        else:
            np.testing.assert_equal(astuple(swept), astuple(expected))


def test_a_sweep_refuses_a_row_that_the_case_lacks_and_a_grid_that_is_not_intact():
    intact, outage = grid("case30_ieee").event(), grid("case30_ieee").event(2)
    for row in (0, 42):
        with pytest.raises(ValueError, match=f"there is no branch {row}"):
            next(intact.flow.after_each([Contingency((row,))], intact.pre))
    with pytest.raises(ValueError, match="not after branch 2"):
        next(outage.flow.after_each([Contingency((1,))], outage.pre))


@pytest.mark.parametrize("name", ["oddities", "case300_ieee"])
def test_a_branch_lies_in_a_loop_if_its_loss_splits_nothing(name):
    case = case_named(name)
    intact = Network(case, dispatch := case_dispatch(case))
    for branch, closed in enumerate(intact.in_service):
        splits = Network(case, dispatch, Contingency((branch + 1,))).splits
        assert intact.stays_whole(branch) == (closed and not splits)


def test_phasors_are_as_exact_as_the_c_library_makes_them():
    angles = np.append(np.random.default_rng(0).uniform(-50, 50, 10_000), np.arange(-16, 17) * np.pi / 4)
    assert np.abs(phasors(angles, np.full(len(angles), 2.0)) / 2 - np.exp(1j * angles)).max() < 3e-16
    assert np.isnan(phasors(np.array([np.nan, np.inf]), np.ones(2))).all()
