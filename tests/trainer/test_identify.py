"""Distribution factors, principal angles, separations, and the `identify` command."""

import json
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import subspace_angles

from gridshed_trainer.cli import main
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.data.noise import instruments
from gridshed_trainer.data.sampling import LoadSampler
from gridshed_trainer.grid.dc_factors import DcGrid
from gridshed_trainer.grid.readers import load_case
from gridshed_trainer.identify import outages
from gridshed_trainer.identify.analysis import identify
from gridshed_trainer.identify.geometry import SAME_ANGLE_DEG, bases, largest_angles_deg, separations
from gridshed_trainer.identify.pairs import line_signals
from gridshed_trainer.study.settings import LoadSettings, Noise
from tests.support.studies import small_study, write_study


def dc_flows(case, injection, lost=()):
    """A dense DC power flow, solved anew."""
    branches, n = case.branches, len(case.buses)
    susceptance = branches.in_service / (branches.x_pu * branches.tap)
    susceptance[list(lost)] = 0
    incidence = np.eye(n)[branches.from_bus] - np.eye(n)[branches.to_bus]
    shifted = susceptance * np.radians(branches.shift_deg)
    laplacian = incidence.T * susceptance @ incidence
    angles = np.linalg.lstsq(laplacian, injection + incidence.T @ shifted)[0]
    return susceptance * (incidence @ angles) - shifted


def named(*sets):
    return [{"branches": list(rows)} for rows in sets]


def with_settings(study, **keys):
    return replace(study, settings=replace(study.settings, **keys))


@pytest.fixture(scope="module")
def case118():
    """With a phase shifter, and with branch 183 open, which leaves bus 116 on its own."""
    case = load_case("pglib:case118_ieee")
    rows = np.arange(len(case.branches))
    return replace(
        case, branches=replace(case.branches, shift_deg=5.0 * (rows == 50), in_service=rows != 182)
    )


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    listed = [*named([2], [3], [20], [36], [1], [13], [18, 19], [37, 38]), {"generators": [2]}, {"pairs": 3}]
    return small_study(tmp_path_factory.mktemp("study"), contingencies=listed)


# Rows 8 and 51 have taps; 66 and 67 run in parallel.
@pytest.mark.parametrize("rows", [[8], [51], [66], [66, 67], [38, 127], [38, 51, 107]])
def test_outage_factors_match_a_dc_power_flow_solved_anew(case118, rows):
    lost, branches = [row - 1 for row in rows], case118.branches
    assert branches.tap[7] != 1 != branches.tap[50]
    assert (branches.from_bus[65], branches.to_bus[65]) == (branches.from_bus[66], branches.to_bus[66])
    injection = np.random.default_rng(0).normal(size=len(case118.buses))
    before, after = dc_flows(case118, injection), dc_flows(case118, injection, lost)
    assert DcGrid(case118).outage_factors(lost) @ before[lost] == pytest.approx(after - before, abs=1e-9)


def test_load_factors_match_a_dc_power_flow_with_a_shared_slack(case118):
    rng, connected = np.random.default_rng(0), case118.buses.number != 116
    load, pickup = rng.random((2, len(case118.buses)))
    supply = pickup * load[connected].sum() / pickup[connected].sum()
    change = dc_flows(case118, supply - load) - dc_flows(case118, 0 * load)
    assert DcGrid(case118).load_factors([7, 65], pickup) @ load == pytest.approx(change[[7, 65]], abs=1e-9)


def test_angles_match_scipy_for_subspaces_of_any_dimensions():
    rng, ranks = np.random.default_rng(0), [1, 3, 2, 1, 2, 3]
    spans = [rng.normal(size=(6, rank)) for rank in ranks]
    basis, rank = bases(np.array([span @ rng.normal(size=(span.shape[1], 3)) for span in spans]))
    assert rank.tolist() == ranks
    expected = [np.degrees(subspace_angles(a, b).max()) for a, b in combinations(spans, 2)]
    assert largest_angles_deg(basis, rank, *np.triu_indices(6, 1)) == pytest.approx(expected)


def test_a_subspace_is_not_told_from_one_that_holds_it_and_rounding_is_no_direction():
    plane, line = np.array([[1.0, 0], [0, 1], [-1, -1]]), np.array([[1.0, 0], [2, 0], [-3, 0]])
    basis, rank = bases(np.array([plane, line, 1e-15 * np.eye(3, 2), np.zeros((3, 2))]))
    assert rank.tolist() == [2, 1, 0, 0]
    assert largest_angles_deg(basis, rank, *np.triu_indices(4, 1)).max() < SAME_ANGLE_DEG


def test_separation_counts_standard_deviations_in_the_direction_of_the_gap():
    mean, covariance = np.array([[0.0, 0], [6, 0], [0, 6]]), np.tile(np.diag([4.0, 36]), (3, 1, 1))
    assert separations(mean, covariance, np.array([0, 0]), np.array([1, 2])) == pytest.approx([3, 1])


def test_the_separation_is_that_of_simulated_steps(study):
    """Against noisy DC flows at sampled loads, each solved anew."""
    case, rng, meters = study.case, np.random.default_rng(0), Meters(study.case)
    site = next(site for site in meters.sites if site.number == 5)
    lines, places = map(list, zip(*line_signals(site).items(), strict=True))
    leaving = np.where(case.branches.from_bus[lines] == site.index, 1, -1)
    pmax, sampler = study.power_flow().network.pmax_mw, LoadSampler(study)
    extra = np.array([sampler.loads(sampler.factors(rng))[0] - case.buses.pd_mw for _ in range(4000)])
    nominal, eye = (study.nominal.from_mva - study.nominal.to_mva).real / 2, np.eye(len(pmax))
    injected = (eye[case.branches.from_bus] - eye[case.branches.to_bus]).T @ nominal
    injections = injected + np.outer(extra.sum(axis=1), pmax / pmax.sum()) - extra
    clouds = []
    for lost in ([1], [2]):
        response = np.array([dc_flows(case, unit, lost) - dc_flows(case, unit) for unit in eye])
        pre = np.tile(meters.read(study.nominal)[site.span], (len(extra), 1))
        step = np.zeros_like(pre)
        step[:, places] = injections @ response[:, lines] * leaving
        clouds.append(
            instruments(site.signals, study.noise).measure(pre, step, rng.normal(size=(3, *pre.shape)))
        )
    a, b = (step[:, places] for _, step in clouds)
    gap = a.mean(axis=0) - b.mean(axis=0)
    simulated = np.sqrt(gap @ np.linalg.solve((np.cov(a.T) + np.cov(b.T)) / 2, gap))
    assert separation(study, 5, "branch 2", "branch 3") == pytest.approx(simulated, rel=0.05)


def separation(study, bus, *names):
    closest = identify(study, {bus}, in_detail=True)["buses"][0]["closest"]
    return next(pair["separation"] for pair in closest if pair["outages"] == list(names))


def test_noise_and_load_variation_each_bring_outages_closer(study):
    def apart(**keys):
        return separation(with_settings(study, **keys), 5, "branch 2", "branch 3")

    fixed, noise = LoadSettings(scale=(1, 1)), Noise()
    doubled = Noise(power_share=2 * noise.power_share, power_mva=2 * noise.power_mva, gain=2 * noise.gain)
    assert apart(loads=fixed) == pytest.approx(2 * apart(loads=fixed, noise=doubled), rel=1e-3)
    assert apart(loads=fixed) > 1.5 * apart()
    assert apart(noise="none") == apart()


def test_outages_without_factors_are_named_and_sampled_pairs_are_not_used(study):
    result = identify(study, {5})
    assert (result["outages"], result["pairs"]) == (6, 15)
    islanding = ["branch 13", "branches 37, 38"]
    assert result["left_out"] == {"islanding": islanding, "generators": ["generator 2"], "too_many": []}
    assert result["no_optimum"] == ["branch 1"]


def test_a_radial_bus_sees_nothing_and_confuses_outages_with_different_sheds(study):
    bus = identify(study, {26}, most_listed=1)["buses"][0]
    assert (bus["lines"], bus["identifiable"], bus["distinct_pairs"], bus["separated_pairs"]) == (
        1,
        False,
        0,
        0,
    )
    assert bus["costly_pairs"] > len(bus["costly"]) == 1
    assert abs(np.subtract(*bus["costly"][0]["shed_mw"])) > 0.5
    assert "branch 2" in [missed["outage"] for missed in identify(study, {26})["buses"][0]["unnoticed"]]


def test_the_verdict_is_by_bus_and_two_lines_give_one_dimension(tmp_path):
    study = small_study(tmp_path, contingencies=named([2], [6], [8]))
    result = identify(study, {2, 5}, in_detail=True)
    meshed, two_lines = result["buses"]
    assert (meshed["identifiable"], two_lines["identifiable"], result["identifiable"]) == (True, False, False)
    assert set(two_lines["dimensions"].values()) == {1}
    assert identify(study, {2})["identifiable"] is True


def test_too_many_pairs_drop_the_outages_that_carry_least(study, monkeypatch):
    monkeypatch.setattr(outages, "MOST_COMPARISONS", 13)
    result = identify(study, {5})
    assert (result["outages"], result["left_out"]["too_many"]) == (5, ["branch 20"])


@pytest.mark.parametrize("listed", [named([2]), named([13]), [{"pairs": 2}]])
def test_fewer_than_two_outages_give_no_verdict(tmp_path, capsys, listed):
    path = str(write_study(tmp_path, contingencies=listed))
    assert main(["identify", path, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["identifiable"] is None
    assert main(["identify", path]) == 0
    assert "nothing to tell apart" in capsys.readouterr().out


def test_the_command_gives_every_bus_or_one_pair_by_pair(study, capsys):
    assert main(["identify", str(study.path)]) == 0
    assert "of 22 buses" in capsys.readouterr().out
    assert main(["identify", str(study.path), "--bus", "26"]) == 0
    text = capsys.readouterr().out
    assert "branch 2 (0.9 MW) against branch 1 (no optimum): 0.0 σ" in text


@pytest.mark.parametrize(
    ("bus", "cause"), [(6, "has neither load nor generation"), (99, "is not in the case")]
)
def test_a_bus_without_an_agent_is_refused(study, capsys, bus, cause):
    assert main(["identify", str(study.path), "--bus", str(bus)]) == 2
    assert f"bus {bus} {cause}" in capsys.readouterr().err


def test_factors_on_2000_buses_conserve_power_at_every_bus():
    case = load_case("matpower:case_ACTIVSg2000")
    factors, branches = DcGrid(case).outage_factors([853, 873, 1224]), case.branches
    leaving = np.zeros((len(case.buses), 3))
    np.add.at(leaving, branches.from_bus, factors)
    np.subtract.at(leaving, branches.to_bus, factors)
    assert np.abs(leaving).max() < 1e-9
    assert (np.abs(factors) > 0.01).sum() > 30
