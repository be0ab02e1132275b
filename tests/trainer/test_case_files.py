"""Whole cases: what their tables mean, and what is refused."""

import re

import numpy as np
import pypower.api
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy.io import savemat

from gridshed_agent.errors import InputError
from gridshed_trainer.grid.case import PiecewiseCost, PolynomialCost
from gridshed_trainer.grid.readers import case_path, load_case
from tests.support.oddities import ODDITIES

TEXT = ODDITIES.read_text()
LAST_LINE = TEXT.count("\n") + 1


def load(folder, text):
    (folder / "a.m").write_text(text)
    return load_case("a.m", folder)


def line_with(fragment):
    return TEXT[: TEXT.index(fragment)].count("\n") + 1


def test_each_oddity_is_read():
    case = load_case(str(ODDITIES))
    buses, branches, units = case.buses, case.branches, case.generators
    assert (case.name, case.base_mva) == ("oddities", 100)
    assert buses.number.tolist() == [20, 101, 7, 4500, 33, 999, 61]
    assert (buses.number[buses.reference].tolist(), buses.number[buses.regulated].tolist()) == (
        [101],
        [20, 101],
    )
    assert (buses.gs_mw[3], buses.bs_mvar[3], buses.pd_mw[4], buses.qd_mvar[4]) == (2, 15, -10, -2)
    assert buses.number[~buses.in_service].tolist() == [999]
    assert (branches.from_bus[:2].tolist(), branches.to_bus[:2].tolist()) == ([1, 2], [2, 1])
    assert (branches.tap[3:6].tolist(), branches.shift_deg[3:6].tolist()) == ([1, 0.975, 1], [0, 0, 2])
    assert branches.angle_min_deg[1:4].tolist() == [-np.inf, -30, -np.inf]
    assert branches.angle_max_deg[1:4].tolist() == [np.inf, 30, np.inf]
    assert np.flatnonzero(~branches.in_service).tolist() == [8, 9]
    assert (units.bus.tolist(), units.in_service.tolist()) == ([1, 1, 0, 2], [True, True, True, False])
    assert (units.qmin_mvar[2], units.qmax_mvar[2]) == (-np.inf, np.inf)
    assert units.cost[:3] == (
        PolynomialCost((0.02, 15, 100)),
        PolynomialCost((19, 0)),
        PiecewiseCost(((0, 0), (60, 1320), (120, 3000))),
    )
    assert case.warnings == (
        "no rating (rateA), so nothing can overload there: branch 7",
        "negative load, which cannot be shed: bus 33",
        "5 MW of load is isolated and left out: bus 999",
    )


@pytest.mark.parametrize(
    ("change", "row", "message"),
    [
        ("bus(3, 3) = NaN", "7     1     110", "bus 7: Pd is nan, not a finite number"),
        ("bus(7, 1) = 7", "61    1     8", "bus 7: duplicate bus number"),
        ("bus(7, 1) = 6.5", "61    1     8", "bus 6.5: a bus number must be a whole number"),
        ("bus(7, 2) = 5", "61    1     8", "bus 61: type is 5"),
        ("bus(7, 13) = 1.2", "61    1     8", "bus 61: Vmin 1.2 is above Vmax 1.1"),
        ("branch(5, 2) = 8", "0.975", "branch 5 (bus 7 to 8): bus 8 is not in the bus table"),
        ("branch(5, 2) = 7", "0.975", "both ends are at the same bus"),
        (
            "branch(5:6, 3:4) = 0",
            "0.975",
            "zero impedance; merge the two buses or give it a small x (and 1 more",
        ),
        ("branch(5, 6) = -1", "0.975", "rateA is -1"),
        ("branch(5, 9) = -1", "0.975", "ratio is -1"),
        ("branch(5, 11) = 2", "0.975", "status is 2"),
        ("branch(5, 12:13) = [9 8]", "0.975", "angmin 9 is above angmax 8"),
        ("gen(2, 1) = 8", "101  45", "generator 2 (at bus 8): bus 8 is not in the bus table"),
        ("gen(2, 10) = 81", "101  45", "generator 2 (at bus 101): Pmin 81 is above Pmax 80"),
        ("gen(2, 5) = 41", "101  45", "Qmin 41 is above Qmax 40"),
        ("gen(2, 9) = Inf", "101  45", "must be finite"),
        ("gen(2, 6) = 0", "101  45", "Vg is 0"),
        ("gen(2, [4 9 10]) = [0 0 -20]", "101  45", "dispatchable loads"),
        ("gencost(3, 1) = 3", "1320", "cost of generator 3: model is 3"),
        ("gencost(3, 4) = 4", "1320", "needs 8 values after it, but there are 6"),
        ("gencost(3, 7) = 0", "1320", "points that rise in MW"),
        ("gencost(3, 8) = 2000", "1320", "not convex: its slope falls at 60 MW"),
        ("gencost(3, 7) = 1e-320", "1320", "overflow"),
        ("gen(:, 8) = 0", None, "no generation"),
        ("branch(:, 11) = 0", None, "no branch in service"),
        ("gen = []", None, "gen is missing or empty"),
        ("gen = mpc.gen(:, 1:9)", "", "gen has 9 columns but needs 10"),
        ("gencost = mpc.gencost(1:3, :)", "", "3 rows for 4 generators"),
        ("baseMVA = 0", "", "baseMVA must be one number above 0"),
        ("version = '3'", "", "only versions 1 and 2"),
        ("dcline = [7 34 1 10 9 0 0]", "", "DC line 1: bus 34 is not in the bus table"),
        ("busdc = [1 2]", "", "DC grids are not supported"),
    ],
)
def test_a_bad_case_is_refused_with_its_line_and_element(tmp_path, change, row, message):
    with pytest.raises(InputError) as caught:
        load(tmp_path, f"{TEXT}mpc.{change};\n")
    assert message in caught.value.cause
    assert caught.value.file == tmp_path / "a.m"
    assert caught.value.line == (None if row is None else line_with(row) if row else LAST_LINE)


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ("branch(:, 6) = Inf", "no branch has a rating (rateA), so nothing can overload"),
        ("gencost = []", "no generator costs"),
        ("gencost = [mpc.gencost; mpc.gencost]", "costs of reactive power are ignored"),
        ("dcline = [7 33 1 0 0 0 0; 7 33 0 10 9 0 0]", "carrying no power, so left out: DC line 1"),
        ("gen(2, [4 5 9 10]) = [0 0 0 -20]", "dispatched as negative output: generator 2"),
        ("gen = [mpc.gen, [0 90 -9 9 -5 5; 0 * mpc.bus(2:4, 1:6)]]", "Qmin and Qmax: generator 1"),
        ("branch([3 4 6], 11) = 0", "2 separate islands"),
        ("Bus = [1 2]; mpc.if.map = [1 2]", "fields of the case are ignored: Bus, if"),
    ],
)
def test_what_is_left_out_is_said(tmp_path, change, warning):
    assert any(warning in text for text in load(tmp_path, f"{TEXT}mpc.{change};").warnings)


def test_an_island_without_generation_is_out_of_service(tmp_path):
    case = load(tmp_path, TEXT + "mpc.branch(5:6, 11) = 0;")
    assert case.buses.number[case.buses.in_service].tolist() == [20, 101, 7]
    assert np.flatnonzero(case.branches.in_service).tolist() == [0, 1, 2, 3]
    assert "no path to a generator, so taken as isolated: buses 4500, 33, 61" in case.warnings


def test_the_largest_unit_stands_in_for_a_missing_reference(tmp_path):
    case = load(tmp_path, TEXT + "mpc.bus(2, 2) = 2; mpc.gen(3, 9) = 200;")
    assert case.buses.number[case.buses.reference].tolist() == [20]


def test_elements_out_of_service_need_no_sensible_values(tmp_path):
    case = load(tmp_path, TEXT + "mpc.branch(9, 3:4) = 0; mpc.gen(4, 9) = Inf; mpc.gencost(4, 1) = 0;")
    assert np.isfinite(1 / (case.branches.r_pu + 1j * case.branches.x_pu)).all()
    assert case.generators.pmax_mw[3] == 0


def test_version_1_has_no_angle_limits(tmp_path):
    text = TEXT.replace("function mpc", "function [baseMVA, bus, gen, branch, areas, gencost]")
    case = load(tmp_path, text.replace("mpc.", ""))
    assert np.isinf(case.branches.angle_max_deg).all()
    assert (case.buses.pd_mw.sum(), len(case.generators.cost)) == (193, 4)


def assert_same_network(case, other):
    for part in ("buses", "branches", "generators"):
        assert_equal(vars(getattr(case, part)), vars(getattr(other, part)))


@pytest.mark.parametrize("in_struct", [True, False])
def test_a_mat_file_of_pypowers_copy_equals_the_m_file(tmp_path, in_struct):
    fields = pypower.api.case30() | {"bus_name": np.array(["a", "b"], dtype=object), "dcline": []}
    savemat(tmp_path / "a.MAT", {"grid": fields} if in_struct else fields, False, do_compression=in_struct)
    assert_same_network(load_case("a.MAT", tmp_path), load_case("matpower:case30"))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:900], "damaged, cut off"),
        (lambda content: content.replace(b"\t\0\0\0\x08\0\0\0", b"\xf7\x77\0\0\x08\0\0\0"), "damaged"),
        (lambda content: b"MATLAB 7.3" + content, "-v7.3"),
        (lambda content: content + content[128:].replace(b"mpc", b"old"), r"several cases \(mpc, old\)"),
    ],
    ids=["cut", "type code", "hdf5", "two cases"],
)
def test_a_bad_mat_file_is_refused(tmp_path, damage, message):
    path = tmp_path / "a.mat"
    savemat(path, {"mpc": pypower.api.case9()})
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        load_case(str(path))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("pglib:case118_iee", "did you mean 'case118_ieee'"),
        ("pglib:case118", "did you mean 'case118_ieee'"),
        ("matpower:ACTIVSg2000", "did you mean 'case_ACTIVSg2000'"),
        ("pglb:case14_ieee", "did you mean 'pglib'"),
        ("absent.m", "absent.m: no such file"),
        ("grid.epc", "give a MATPOWER .m or .mat file"),
        ("matpower:case59", "Pmax inf must be finite"),
    ],
)
def test_a_source_that_cannot_be_used(tmp_path, source, message):
    with pytest.raises(InputError, match=message):
        load_case(source, tmp_path)


def test_library_names_may_be_file_names():
    assert load_case("pglib:pglib_opf_case14_ieee__api.m").name == "case14_ieee__api"
    assert load_case("matpower:CASE9q").name == "case9Q"


def test_unit_conversions_below_the_tables_are_applied():
    # Baran and Wu's feeder: 3715 kW and 2300 kvar; the first line is 0.0922 ohm at 12.66 kV and 10 MVA.
    feeder = load_case("matpower:case33bw")
    assert_allclose([feeder.buses.pd_mw.sum(), feeder.buses.qd_mvar.sum()], [3.715, 2.3])
    assert_allclose(feeder.branches.r_pu[0], 0.0922 / (12.66**2 / 10))
    buses = load_case("matpower:case141").buses  # given in kVA, at a power factor of 0.85
    assert_allclose(buses.pd_mw, 0.85 * np.hypot(buses.pd_mw, buses.qd_mvar))
    assert_allclose(load_case("matpower:case533mt_hi").buses.base_kv[:2], np.array([135, 12]) / 3**0.5)


def small_library_cases():
    folders = case_path("matpower:case9").parent, case_path("pglib:case14_ieee").parent
    files = [file for folder in folders for file in sorted(folder.glob("*case*.m"))]
    return [file for file in files if file.stat().st_size < 300_000 and file.stem != "case59"]


def literal_table(text, name):
    rows = re.search(rf"^mpc\.{name} = \[(.*?)^\s*\];", text, re.DOTALL | re.MULTILINE)[1]
    return np.loadtxt(rows.replace(";", " ").splitlines(), comments="%", ndmin=2)


def test_library_cases_load_and_agree_with_their_literal_tables():
    compared = 0
    for file in [*small_library_cases(), case_path("matpower:case_ACTIVSg2000")]:
        case, text = load_case(str(file)), file.read_text(errors="replace")
        if "mpc.bus(" not in text and "sqrt" not in text:
            bus, gen, branch = (literal_table(text, name) for name in ("bus", "gen", "branch"))
            assert_array_equal(case.buses.pd_mw, bus[:, 2], file.name)
            assert_array_equal(case.buses.number[case.generators.bus], gen[:, 0], file.name)
            assert_array_equal(case.buses.number[case.branches.to_bus], branch[:, 1], file.name)
            assert_array_equal(case.branches.x_pu, branch[:, 3], file.name)
            compared += 1
    assert compared > 40
