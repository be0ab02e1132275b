"""Unit trips, islands out of balance and outages with no power flow, mostly on cases with a closed form."""

import json

import numpy as np
import pytest

from gridshed_trainer.cli import main
from gridshed_trainer.evaluation.baselines import uniform_shed
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.powerflow import carry_out
from gridshed_trainer.grid.state import CollapseError
from gridshed_trainer.ols.restore import restore
from gridshed_trainer.ols.security import is_secure, loading
from gridshed_trainer.study.study import load_study
from tests.support.grids import grid
from tests.support.studies import write_study


@pytest.fixture
def write(tmp_path):
    """Lossless. Loads are {bus: MW}, units (bus, MW, Pmin, Pmax), and lines (from, to, x, rating)."""

    def write(loads, units, lines, **keys):
        kinds = {unit[0]: 2 for unit in units} | {units[0][0]: 3}
        tables = {
            "bus": [f"{bus} {kinds.get(bus, 1)} {mw} 0 0 0 1 1 0 230 1 1.1 0.9" for bus, mw in loads.items()],
            "gen": [f"{bus} {mw} 0 500 -500 1 100 1 {pmax} {pmin}" for bus, mw, pmin, pmax in units],
            "branch": [f"{a} {b} 0 {x} 0 {rating} 0 0 0 0 1 -360 360" for a, b, x, rating in lines],
        }
        text = "".join(f"mpc.{name} = [\n{';'.join(rows)};\n];\n" for name, rows in tables.items())
        (tmp_path / "grid.m").write_text(
            f"function mpc = grid\nmpc.version = '2';\nmpc.baseMVA = 100;\n{text}"
        )
        return write_study(
            tmp_path, case="grid.m", dispatch="case", contingencies=[{"branches": [1]}], **keys
        )

    return write


def solve(capsys, path, *options):
    """The exit status, the JSON and the lines of text."""
    status = main(["solve", str(path), "--json", *options])
    result = json.loads(capsys.readouterr().out)
    assert main(["solve", str(path), *options]) == status
    return status, result, capsys.readouterr().out.splitlines()


def restored(path, *branches, generators=()):
    study = load_study(path)
    flow = study.power_flow(Contingency(branches, generators))
    return restore(flow, study.solver(flow.network), study.nominal)


def two_areas(write, pmin=0, pmax=60, load=80, rating=0):
    """Branch 3 ties buses 1 and 20 to bus 30, which has a load and a unit of its own."""
    units = [(1, 60 + load, 0, 400), (30, 60, pmin, pmax)]
    lines = [(1, 20, 1e-3, rating), (1, 20, 1e-3, rating), (20, 30, 0.05, 0)]
    return write({1: 0, 20: 120, 30: load}, units, lines)


@pytest.mark.parametrize(("rating", "shed_mw"), [(201, 0), (199.9, 0.1), (190, 10)])
@pytest.mark.parametrize("outage", [("--generators", "2"), ("--branches", "2")])
def test_lost_generation_costs_only_the_overload(write, capsys, outage, rating, shed_mw):
    units, lines = [(1, 120, 0, 300), (3, 80, 10, 80)], [(1, 2, 1e-3, rating), (2, 3, 1e-3, 0)]
    path = write({1: 0, 2: 200, 3: 0}, units, lines, limits={"margin": 0})
    _, result, _ = solve(capsys, path, *outage)
    assert result["total_shed_mw"] == pytest.approx(shed_mw, abs=0.01)
    assert result["buses"][0]["reserve_mw"] == pytest.approx(-shed_mw, abs=0.01)
    assert (result["worst_branch"], result["acts_in_time"]) == (1, "steady_state")


def test_a_unit_that_the_pickup_drove_to_pmax_has_no_reserve_left(write):
    units = [(1, 100, 0, 300), (2, 45, 0, 50), (2, 55, 0, 60)]
    path = write({1: 0, 2: 200}, units, [(1, 2, 1e-3, 140)], limits={"margin": 0})
    solution = restored(path, generators=(3,)).solution
    assert solution.reserve_mw == pytest.approx([-10, 0], abs=0.01)
    assert solution.shed_mw == pytest.approx([0, 10], abs=0.01)


@pytest.mark.parametrize(
    ("name", "branches", "generators"),
    [("case24_ieee_rts", (), (23,)), ("case118_ieee", (), (21,)), ("case118_ieee", (9,), ())],
)
def test_the_optimum_after_lost_generation_is_secure_and_beats_a_common_share(name, branches, generators):
    event = grid(name).event(*branches, generators=generators)
    states, solver = (event.flow, event.pre, event.post), event.solver(margin=0.02)
    fast, reference = solver.solve(event.pre, event.post), solver.solve_ipopt(event.pre, event.post)
    assert (fast.status, fast.method) == ("optimal", "newton")
    assert fast.shed_mw == pytest.approx(reference.shed_mw, abs=0.01)
    assert loading(carry_out(*states, fast.reserve_mw, fast.shed_mw), event.limits).max() == pytest.approx(
        0.98
    )
    assert fast.shed_mw.sum() < uniform_shed(*states, event.prices.shed_share, event.limits).sum()


def test_no_action_leaves_the_governors_outputs_and_frequency():
    event = grid("case24_ieee_rts").event(generators=(23,), seed=1)
    state = carry_out(event.flow, event.pre, event.post, np.zeros(24), np.zeros(24))
    assert event.post.freq_hz.max() < 59.8
    assert state.freq_hz == pytest.approx(event.post.freq_hz)
    assert state.pg_mw == pytest.approx(event.post.pg_mw)


def test_a_branch_outage_that_splits_nothing_counts_from_the_output_before():
    event = grid("case30_ieee").event(2, seed=0)
    assert abs(event.post.pg_mw - event.pre.pg_mw).max() > 1
    assert event.network.starting_output(event.pre, event.post) == pytest.approx(event.pre.pg_mw)


def test_an_island_in_deficit_sheds_its_deficit(write, capsys):
    status, result, text = solve(capsys, two_areas(write), "--branches", "3")
    assert (status, result["status"], result["acts_in_time"]) == (0, "optimal", "under_frequency")
    assert [bus["shed_mw"] for bus in result["buses"]] == pytest.approx([0, 0, 20], abs=0.01)
    assert [(island["buses"], island["status"]) for island in result["islands"]] == [
        ([1, 20], "secure"),
        ([30], "optimal"),
    ]
    assert any("20.00 MW short, so only under-frequency relays" in line for line in text)


def test_a_grid_in_deficit_is_restored_with_its_units_at_pmax(write):
    path = write({1: 50, 2: 150}, [(1, 100, 0, 170), (2, 100, 0, 100)], [(1, 2, 0.05, 0)])
    (island,) = restored(path, generators=(2,)).islands
    assert (island.defence, island.unaided) == ("under_frequency", None)
    assert island.deficit_mw == pytest.approx(30)
    assert island.solution.shed_mw == pytest.approx([7.5, 22.5], abs=0.01)
    assert island.restored.pg_mw == pytest.approx([170, 0], abs=0.01)


@pytest.mark.parametrize(
    ("unit", "defence", "deficit_mw"),
    [({"load": 130}, "under_frequency", 70), ({"load": 30, "pmin": 45}, "over_frequency", -15)],
)
def test_a_hopeless_island_hides_nothing_of_the_other(write, capsys, unit, defence, deficit_mw):
    status, result, text = solve(capsys, two_areas(write, rating=100, **unit), "--branches", "1,3")
    assert (status, result["status"], result["acts_in_time"]) == (1, "infeasible", defence)
    assert [bus["shed_mw"] for bus in result["buses"]] == [0, pytest.approx(22, abs=0.01), None]
    assert (result["worst_branch"], result["max_loading_before"]) == (2, pytest.approx(1.2, abs=1e-3))
    assert result["islands"][1]["deficit_mw"] == pytest.approx(deficit_mw)
    assert "island of buses 1, 20: optimal" in text


def test_the_islands_that_survive_have_a_state_and_a_solution(write):
    study = load_study(two_areas(write, load=130, rating=100))
    whole, pre = study.power_flow(Contingency((1, 3))), study.nominal
    flow, post = whole.solve_surviving(pre.pd_mw, pre.qd_mvar, start=pre)
    assert (post.energised.tolist(), post.lost_load_mw) == ([True, True, False], 130)
    solution = study.solver(whole.network).on(flow.network).solve(pre, post)
    assert solution.shed_mw == pytest.approx([0, 22, 0], abs=0.01)
    assert is_secure(carry_out(flow, pre, post, solution.reserve_mw, solution.shed_mw), study.limits)
    assert whole.solve_surviving(pre.pd_mw / 3, pre.qd_mvar)[0] is whole
    with pytest.raises(CollapseError):
        whole.solve_surviving(pre.pd_mw * 9, pre.qd_mvar)


def weak_corridor(write, **keys):
    """One line of x = 0.4 carries P = V·√(1 − V²) / x: at most 125 MW, at V = 0.707."""
    return write({1: 0, 2: 150}, [(1, 150, 0, 300)], [(1, 2, 0.4, 0), (1, 2, 0.4, 0)], **keys)


def test_a_voltage_collapse_is_shed_back_to_the_voltage_limit(write, capsys):
    status, result, text = solve(capsys, weak_corridor(write), "--branches", "1")
    assert (status, result["status"], result["acts_in_time"]) == (0, "optimal", "under_voltage")
    assert result["total_shed_mw"] == pytest.approx(150 - 100 * 0.9 * np.sqrt(1 - 0.9**2) / 0.4, abs=0.01)
    assert (result["max_loading_before"], result["worst_branch"]) == (None, None)
    assert "only under-voltage relays" in text[1]


def test_an_optimum_on_the_nose_of_the_pv_curve_is_confirmed_by_a_power_flow(write):
    (island,) = restored(weak_corridor(write, limits={"voltage_pu": [0.6, 1.1]}), 1).islands
    assert 25 - 1e-4 < island.solution.shed_mw.sum() < 26
    assert island.restored.pd_mw.sum() == pytest.approx(150 - island.solution.shed_mw.sum())


def test_too_little_sheddable_load_may_still_bring_back_a_power_flow(write, capsys):
    status, result, _ = solve(capsys, weak_corridor(write, costs={"shed_share": 0.25}), "--branches", "1")
    assert (status, result["status"]) == (1, "infeasible")
    assert "voltage" in result["cause"]
    rescue = result["islands"][0]["outside_limits"]
    assert rescue == pytest.approx({"shed_mw": 25, "lowest_vm_pu": 0.707}, rel=0.04)


def test_a_unit_trip_with_no_power_flow_counts_from_the_governors_too(write):
    units = [(1, 40, 0, 200), (2, 110, 0, 120)]
    (island,) = restored(write({1: 0, 2: 150}, units, [(1, 2, 0.4, 0)]), generators=(2,)).islands
    assert island.defence == "under_voltage"
    assert island.solution.reserve_mw.sum() == pytest.approx(-island.solution.shed_mw.sum())
    assert island.restored.vm_pu[1] == pytest.approx(0.9)


def test_the_loads_after_the_event_may_differ_from_those_before(write):
    study = load_study(two_areas(write))
    flow, pre = study.power_flow(Contingency((3,))), study.nominal
    found = restore(flow, study.solver(flow.network), pre, 1.1 * pre.pd_mw, pre.qd_mvar)
    assert found.solution.shed_mw.sum() == pytest.approx(28, abs=0.01)


@pytest.mark.parametrize(
    ("near_load", "pmin", "dark", "rest"),
    [
        (25, 0, "bus 7 is", "the rest of the grid: within its limits"),
        (0, 0, "bus 7 is", "no load is left"),
        (0, 10, "buses 4, 7 are", "no load is left"),
    ],
)
def test_lost_load_is_named_first(write, capsys, near_load, pmin, dark, rest):
    path = write({4: near_load, 7: 65}, [(4, 65, pmin, 200)], [(4, 7, 0.05, 100)])
    _, result, text = solve(capsys, path, "--branches", "1")
    assert text == [f"branch 1: {dark} dark, and 65.00 MW of load is lost", rest]
    assert (result["lost_load_mw"], result["lost_buses"]) == (65, [4, 7] if pmin else [7])
    assert result["cause"] == ("no load is left" if pmin else None)


def test_solve_at_an_operating_point(tmp_path, capsys):
    path = write_study(tmp_path, operating_points={"level": [0.8, 0.85]})
    _, result, text = solve(capsys, path, "--branches", "2", "--at", "3")
    assert result["islands"][0]["load_mw"] == pytest.approx(0.825 * 283.4, rel=0.1)
    assert text[0] == f"branch 2 at {result['point']}: {result['status']}"
    assert main(["solve", str(write_study(tmp_path)), "--at", "3"]) == 2
    assert "operating_points" in capsys.readouterr().err
