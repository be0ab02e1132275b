"""Operating points from a folder of solved cases."""

import numpy as np
import pytest

from gridshed_agent.errors import InputError
from gridshed_trainer.cli import main
from gridshed_trainer.commands.arguments import study_at
from gridshed_trainer.study.study import load_study
from tests.support.raw_case import raw_text
from tests.support.valley import CASE, changed, table, valley, write_valley

FIRST_LINE = "1 2 0.01 0.06 0.02 200 0 0 0 0 1 -360 360;\n"
# Other loads, a shunt, a setpoint, wind in service, a row that has moved, and a tap at the other end.
EVENING = changed(
    CASE,
    ("3 1 40 10 0 0", "3 1 70 20 0 15"),
    ("-150 1.03", "-150 1.04"),
    ("5 0 0 0 0 1 100 0", "5 30 0 0 0 1 100 1"),
    (FIRST_LINE, ""),
    ("4 5 0.005", FIRST_LINE + "4 5 0.005"),
    ("3 4 0.002 0.06 0 200 0 0 1 0", "4 3 0.002 0.06 0 200 0 0 1.04 2"),
)
REPAIR = changed(CASE, (FIRST_LINE, ""))


def write_cases(folder, **cases):
    (folder / "solved [1]").mkdir(exist_ok=True)
    for name, text in ({"evening": EVENING, "noon": CASE, "repair": REPAIR} | cases).items():
        if text:
            (folder / "solved [1]" / f"{name}.m").write_text(text)


@pytest.mark.parametrize("pattern", ["solved [1]", "solved [1]/*.m"])
def test_each_case_gives_the_power_flow_that_it_gives_alone(tmp_path, pattern):
    write_cases(tmp_path)
    study = valley(tmp_path, points={"cases": pattern})
    point = study_at(study, "Evening")
    alone = valley(tmp_path, EVENING, study={"dispatch": "case"}).nominal
    assert point.nominal.vm_pu == pytest.approx(alone.vm_pu, abs=1e-4)
    assert point.nominal.to_mva[3] == pytest.approx(alone.from_mva[2], abs=0.5)
    assert point.case.generators.pmax_mw[3] == 30
    assert study.grid.generators.in_service[3]
    assert study_at(study, "repair.m").case.branches.in_service.tolist() == [False, True, True, True, True]
    assert [study.points.group(index) for index in range(study.points.count)] == [0, 1, 2]
    varied = study.at(0, np.random.default_rng(0))
    assert 0.1 < abs(varied.dispatch.pg_mw[3] - 30) < 48
    assert varied.nominal.freq_hz == pytest.approx(60, abs=1e-4)


@pytest.mark.parametrize(
    ("cases", "message"),
    [
        ({"other": CASE.replace("2 4 0.01", "1 4 0.01")}, "other.m: .*another grid: .*between buses 1 and 4"),
        (
            {"other": changed(CASE, ("5 1 0", "9 1 0"), ("\n5 0 0", "\n9 0 0"), ("4 5 ", "4 9 "))},
            "has no bus 9",
        ),
        ({"noon": None}, r"too few cases \(2\)"),
        (dict.fromkeys(("evening", "noon", "repair")), "no case file here"),
    ],
)
def test_what_cannot_be_a_set_of_points_is_refused(tmp_path, cases, message):
    write_cases(tmp_path, **cases)
    with pytest.raises(InputError, match=message):
        valley(tmp_path, points={"cases": "solved [1]"})


def test_init_skips_a_damaged_case_with_a_warning(tmp_path, capsys):
    write_cases(tmp_path, cut=CASE[:300])
    write_valley(tmp_path)
    arguments = [tmp_path / "valley.m", "--cases", tmp_path / "solved [1]", "--out", tmp_path / "new.yaml"]
    assert main(["init", *map(str, arguments)]) == 0
    assert "cut.m:" in capsys.readouterr().err
    assert load_study(tmp_path / "new.yaml").points.count == 3


def test_raw_cases_of_two_versions_are_matched_with_their_star_buses(tmp_path):
    for name, version in (("a", 33), ("b", 35), ("c", 33)):
        (tmp_path / f"{name}.raw").write_text(raw_text(version))
    (path := tmp_path / "study.yaml").write_text(
        "case: a.raw\ndispatch: case\noperating_points: {cases: '*.raw'}"
    )
    study = load_study(path)
    assert study.at(1).nominal.vm_pu == pytest.approx(study.nominal.vm_pu, abs=2e-3)
    assert all(study.case.bus_names[:8])


def test_a_table_can_run_a_unit_that_the_raw_file_has_out_of_service(tmp_path):
    (tmp_path / "grid.raw").write_text(raw_text())
    tables = {"loads": table("time,area 1", "190"), "generation": table("time,1_1,3_A,3_B,7_1", "70,0,60,60")}
    units = valley(tmp_path, study={"case": "grid.raw", "dispatch": "case"}, **tables).at(0).case.generators
    assert units.in_service.tolist() == [True, False, True, True]
    assert (units.pmax_mw[2], units.qmin_mvar[2]) == (80, -80)
