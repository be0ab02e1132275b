"""A .m file means what MATLAB would make of it, or is refused."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pypower import idx_brch, idx_bus, idx_cost, idx_gen

from gridshed_agent.errors import InputError
from gridshed_trainer.grid.readers import load_case
from gridshed_trainer.grid.readers.matpower_constants import INDEX_FUNCTIONS
from tests.support.files import anew
from tests.support.oddities import ODDITIES

TEXT = ODDITIES.read_text()
LAST_LINE = TEXT.count("\n") + 1
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("case") / "a.m"

    def load_text(text, encoding="utf-8", newline="\n"):
        anew(path).write_text(text, encoding=encoding, newline=newline)
        return load_case(str(path))

    return load_text


@pytest.mark.parametrize(
    ("row", "values"),
    [
        ("[1 -2]", [1, -2]),
        ("[1 - 2 3]", [-1, 3]),
        ("[1-2 3]", [-1, 3]),
        ("[1- 2, +3]", [-1, 3]),
        ("[(1 -2) (3)]", [-1, 3]),
        ("[pi (2)]", [np.pi, 2]),
        ("[-2^2 2^-1]", [-4, 0.5]),
        ("[2^3^2 8/4/2]", [64, 1]),
        ("[1+2*3 1d2]", [7, 100]),
        ("1./[2 4]", [0.5, 0.25]),
        ("[1 ... , 5\n 2]", [1, 2]),
        ("[1; 2]' * 3", [3, 6]),
        ("1+1:3", [2, 3]),
        ("mpc.bus(end, [1 3])", [61, 8]),
        ("find(mpc.bus(:, 3) > 50)", [3, 4]),
    ],
)
def test_expressions(load, row, values):
    assert_allclose(load(f"{TEXT}mpc.bus(1:2, 3) = {row};").buses.pd_mw[:2], values)


@pytest.mark.parametrize(
    ("statements", "first_load"),
    [
        ("define_constants\nmpc.bus(:, PD) = mpc.bus(:, PD) / 1e3;", 0.02),
        ("[~, b, COLUMN] = idx_bus; mpc.bus(1, COLUMN) = b", 2),
        ("mpc.bus(mpc.bus(:, 1) == 20 & mpc.bus(:, 2) ~= 1, 3) = 1;", 1),
        ("copy = mpc.bus; copy(1, 3) = 1;", 20),
        ("other.bus = 1;", 20),
        ("% mpc.bus(1, 3) = 1;", 20),
        ("%{\n%{\n%}\nmpc.bus(1, 3) = 1;\n%}", 20),
        ("%{ not a block\nmpc.bus(1, 3) = 1;\n%}", 1),
        ("note = 'it''s 5% [';  mpc.bus(1, 3) = 1;", 1),
        ("names = {'}', \"{\" % }\n}; mpc.bus(1, 3) = 1;", 1),
        ("if 0\n for k = 1:2, x(end) = f(k); end\n mpc.bus(1, 3) = 1;\nend", 20),
        ("if 0, x = 1; elseif 1, x = 2; else, x = 3; end, mpc.bus(1, 3) = x;", 2),
        ("if [1 0], x = 1; else x = 3; end, mpc.bus(1, 3) = x;\nend", 3),
        ("return\nmpc.bus(1, 3) = 1;", 20),
    ],
)
def test_statements(load, statements, first_load):
    assert load(TEXT + statements).buses.pd_mw[0] == first_load


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("mpc = scale_load(2, mpc);", "'scale_load' is neither set above nor a supported function"),
        ("mpc = 1;", "field by field"),
        ("convert_units", "expected '=' after 'convert_units'"),
        ("eval('mpc.baseMVA = 1');", "'eval' is neither"),
        ("for k = 1:7\n mpc.bus(k, 3) = 0;\nend", "'for' is not supported"),
        ("function mpc = other", "'function' is not supported"),
        ("mpc.bus(:, PD) = 0;", "'PD' is neither"),
        ("mpc.bus(8, 3) = 0;", "index 8 is not a whole number from 1 to 7"),
        ("mpc.bus(0, 3) = 0;", "index 0"),
        ("mpc.bus(15) = 0;", "(rows, columns)"),
        ("mpc.bus(1, :) = [];", "deleting rows"),
        ("mpc.bus(1:2:5, 3) = 0;", "a range with a step"),
        ("mpc.bus(:, 3) = [1 2];", "differ in size"),
        ("mpc.bus(:, 3) *= 2;", "expected '='"),
        ("mpc.bus.x = 1;", "mpc.bus is not a struct"),
        ("mpc.('baseMVA') = 1;", "expected '='"),
        ("x = [1 2; 3 4] * [1 2; 3 4];", "'*' as a matrix operation"),
        ("x = sqrt(-1);", "not a real number"),
        ("x = 2i;", "unexpected 'i'"),
        ("if 1", "has no 'end'"),
        ("end, mpc.baseMVA = 1;", "after the end of the function"),
        ("%{\nmpc.baseMVA = 1;", "never closed"),
        ("x = " + "(" * 1000, "limit of 32 levels"),
        ("x = 1:1e12;", "limit of 20000000 numbers"),
        ("x = 1:1e6;" + "x = x;" * 100, "limit of 100000000 numbers"),
        ("x" * 256 + " = 1;", "limit of 255 characters"),
    ],
    ids=lambda value: value[:30],
)
def test_a_statement_that_cannot_be_applied_is_refused_at_its_line(load, statement, message):
    with pytest.raises(InputError) as caught:
        load(TEXT + statement)
    assert message in caught.value.cause
    assert caught.value.line == LAST_LINE


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("", "row 5 has 12 values where other rows have 13"),
        ("0.9 75", "row 5 has 14 values"),
        ("0,975", "commas in its numbers"),
        ("0.9.75", "unexpected '.75'"),
        ("O.975", "'O' is neither"),
        ("−0.975", "'−'"),
        ("NaN", "ratio is nan"),
    ],
)
def test_a_mistyped_number_is_refused_at_its_line(load, typed, message):
    with pytest.raises(InputError, match=message) as caught:
        load(TEXT.replace("0.975", typed))
    assert caught.value.line == TEXT[: TEXT.index("0.975")].count("\n") + 1


def test_column_numbers_are_those_of_pypower():
    modules = {"idx_bus": idx_bus, "idx_gen": idx_gen, "idx_brch": idx_brch, "idx_cost": idx_cost}
    codes = ("PQ", "PV", "REF", "NONE", "PW_LINEAR", "POLYNOMIAL")  # not columns, which it counts from 0
    for function, module in modules.items():
        ours = INDEX_FUNCTIONS[function]
        assert ours == {name: getattr(module, name) + (name not in codes) for name in ours}


def test_a_file_cut_off_inside_a_table_is_refused(load):
    for table in ("bus = [", "gen = [", "branch = [", "gencost = ["):
        start = TEXT.index(table)
        for end in range(start, TEXT.index("\n];", start) + 2, 11):
            with pytest.raises(InputError):
                load(TEXT[:end])


@seeded
@given(
    loads=st.lists(st.floats(-1e6, 1e6), min_size=7, max_size=7),
    spelling=st.sampled_from(["{!r}", "{:.17e}", "{:+.17G}", "({!r})", "{!r}*1"]),
    gap=st.sampled_from([" ", "\t", ",", " , ", " ... note\n ", "\N{NO-BREAK SPACE}"]),
    row_end=st.sampled_from([";", "\n", ";\n\n", " % it's 1 2; ]\n", ";\n%{\n1 2\n%}\n", ",\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n"]),
)
def test_the_layout_of_a_table_does_not_change_it(load, loads, spelling, gap, row_end, encoding, newline):
    numbers = (20, 101, 7, 4500, 33, 999, 61)
    rows = [
        (number, 3, pd, -pd, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9)
        for number, pd in zip(numbers, loads, strict=True)
    ]
    table = "".join(gap.join(spelling.format(float(cell)) for cell in row) + row_end for row in rows)
    buses = load(f"{TEXT}mpc.bus = [{table}];", encoding, newline).buses
    assert_array_equal([buses.number, buses.pd_mw, -buses.qd_mvar], [numbers, loads, loads])


PIECES = ["mpc.bus", "mpc.gen", "x", "end", "if ", "else ", "Inf", "NaN", "1e308", "...", "find(", "%{\n"]
PIECES += [*"()[]{}:;,'\"=+-*/^~<&%. \n0129"]


@settings(seeded, max_examples=400)
@given(
    st.integers(0, len(TEXT)), st.integers(0, 6), st.lists(st.sampled_from(PIECES), max_size=6).map("".join)
)
def test_any_damage_gives_a_sound_case_or_one_error(load, start, removed, inserted):
    try:
        outcome = load(TEXT[:start] + inserted + TEXT[start + removed :])
    except InputError as error:
        outcome = error
    if isinstance(outcome, InputError):
        assert outcome.file.name == "a.m"
        assert "\n" not in str(outcome)
    else:
        assert np.isfinite([outcome.buses.pd_mw.sum(), outcome.generators.pmax_mw.max()]).all()
        assert outcome.branches.to_bus.max() < len(outcome.buses)
