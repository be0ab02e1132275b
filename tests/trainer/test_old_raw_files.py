"""RAW versions 23 and 29 give the case that version 33 gives, or are refused by name."""

import numpy as np
import pytest

from gridshed_agent.errors import InputError
from gridshed_trainer.dynamics.nameplates import read_nameplates
from gridshed_trainer.grid.departure import departure
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.powerflow import PowerFlow
from gridshed_trainer.ols.dispatch import case_dispatch
from tests.support.old_raw import raw_23, raw_29
from tests.support.small_raw import DC_LINE, MULTI_TERMINAL, VSC_LINE, loaded, raw

TABLE = "1,0.9,0.8,1.1,1.2"
ANGLES = "1,-30,2,0,1,30,2"


def contents(case):
    tables = [vars(part) for part in (case.buses, case.branches, case.generators)]
    return [*tables, case.bus_names, case.branch_ids, case.generator_ids]


def solved_state(case):
    state = PowerFlow(Network(case, case_dispatch(case))).solve(case.buses.pd_mw, case.buses.qd_mvar)
    return list(zip(state.vm_pu.tolist(), np.degrees(state.va_rad).tolist(), strict=True))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (raw_23(), raw()),
        (raw_23().replace(",", " "), raw()),
        (raw_23().replace("0  100.0", "0,100,23"), raw()),
        (raw_23().replace("1,3,'T',0", "1,-3,'T',0"), raw()),
        (raw_23().partition("0 / end of table")[0], raw()),
        (raw_23(zone="0,'NONE'", owner="1,'US'\n0,'NONE'"), raw()),
        (raw_23(angle=-7), raw(tap="1.02,0,-7")),
        (raw_23(tab=1, table=TABLE), raw(tab=1, table=TABLE)),
        (raw_23(angle=6, tab=1, table=ANGLES), raw(tap="1.02,0,6", tab=1, table=ANGLES)),
        (raw_23(dc=DC_LINE), raw(dc=DC_LINE)),
        (raw_29(), raw()),
        (raw_29(rmpct="100,"), raw()),
        (raw_29(mtdc=MULTI_TERMINAL), raw(mtdc=MULTI_TERMINAL)),
    ],
    ids=range(13),
)
def test_the_case_is_that_of_version_33(tmp_path, old, new):
    np.testing.assert_equal(contents(loaded(tmp_path, old)), contents(loaded(tmp_path, new)))


@pytest.mark.parametrize(("text", "version"), [(raw_23(), 23), (raw_29(), 29)], ids=["23", "29"])
def test_a_version_without_rev_is_named_and_has_nameplates(tmp_path, text, version):
    assert loaded(tmp_path, text).warnings[0].endswith(f"read as version {version}")
    old = read_nameplates(tmp_path / "grid.raw")
    loaded(tmp_path, raw())
    assert old == read_nameplates(tmp_path / "grid.raw")


@pytest.mark.parametrize("b", [-0.2, 0.2])
@pytest.mark.parametrize("magnetising", [False, True])
def test_the_stored_state_tells_where_a_transformers_b_is(tmp_path, b, magnetising):
    meant = loaded(tmp_path, raw_23(shunts=f"0,{b},0,0") if magnetising else raw_23(b=b))
    case = loaded(tmp_path, raw_23(b=b, state=solved_state(meant)))
    assert case.branches.b_pu[3] == (0 if magnetising else b)
    assert departure(case, case_dispatch(case)) is None
    assert f"B is taken as {'a shunt' if magnetising else 'charging'}" in " ".join(case.warnings)


def test_without_a_state_b_is_charging_and_a_warning_says_so(tmp_path):
    assert "B is taken as charging, half at each end: branch 4" in " ".join(
        loaded(tmp_path, raw_23(b=0.1)).warnings
    )


def test_a_missing_table_is_named(tmp_path):
    assert "is missing, so none is applied: branch 4" in " ".join(loaded(tmp_path, raw_23(tab=2)).warnings)


REFUSALS = [
    *((raw_29().replace("E-29", f"E-{v}"), f":1: the file has version {v};") for v in (22, 24, 26, 28)),
    (raw_23().replace("'WEST'", "7"), ":1: .* an unknown layout"),
    (raw().replace("0,100,33", "0,100,23"), r":4: bus data: field 2 \(IDE\)"),
    (raw_23().replace("0,0,1.02,0", "0,0,-1.02,0"), ":13: .* RATIO cannot be negative"),
    (raw_23(adjustment="2,3,'1',3,1,1,1,1,0,1"), ":16: .* no transformer '1' for table 1"),
    (raw_23(mtdc=MULTI_TERMINAL), "multi-terminal DC line data is not read in version 23"),
    (raw_23(facts="1,2,0,1"), "FACTS device data is not read in version 23"),
    (raw_23().partition("0 / end of bank")[0], "cut off in its switched shunt data"),
    (raw_29(vsc=VSC_LINE), "VSC DC line data is not read in version 29"),
    (raw_29(facts="1,2,0,1"), "FACTS device data is not read in version 29"),
    (raw_29().replace("0,'',8", "0,8"), "must be the quoted RMIDNT"),
]


@pytest.mark.parametrize(("text", "message"), REFUSALS, ids=range(len(REFUSALS)))
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, text)
