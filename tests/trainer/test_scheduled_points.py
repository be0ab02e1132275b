"""Points of which only the load is known: commitment, dispatch, and the cause where there is none."""

import re

import numpy as np
import pytest

from gridshed_agent.errors import InputError
from gridshed_trainer.cli import main
from gridshed_trainer.points.point import PointError
from gridshed_trainer.study.study import load_study
from tests.support.valley import CASE, changed, table, valley

NO_COSTS = re.sub(r"mpc\.gencost = \[.*?\];", "", CASE, flags=re.DOTALL)


@pytest.mark.parametrize(("case", "dispatch"), [(CASE, "optimal"), (NO_COSTS, "case")], ids=["costs", "none"])
def test_a_light_hour_stops_the_dearest_or_smallest_unit(tmp_path, case, dispatch):
    loads = table("time,total", lambda row: (60, 200, 30, 400)[row % 4])
    study = valley(tmp_path, case, study={"dispatch": dispatch}, loads=loads)
    light, usual = study.at(0), study.at(1)
    assert light.case.generators.in_service[:3].tolist() == [True, False, True]
    assert usual.case.generators.in_service[:3].all()
    assert light.nominal.freq_hz == pytest.approx(60, abs=1e-4)
    with pytest.raises(PointError, match="400 MW of load and 350 MW of Pmax") as caught:
        study.at(3)
    assert caught.value.cause == "the load is above the total Pmax of the units in service"
    with pytest.raises(PointError, match="30 MW of load and 40 MW of Pmin"):
        study.at(2)


def test_without_costs_the_outputs_move_by_their_room_and_by_the_offers(tmp_path):
    def outputs(offers):
        study = valley(tmp_path, NO_COSTS, {"level": [0.7, 0.7], "offers": offers}, {"dispatch": "case"})
        return np.array([study.at(index).dispatch.pg_mw[:2] for index in range(6)])

    coal_mw, gas_mw = outputs(0)[0]
    assert (150 - coal_mw) / (53 - gas_mw) == pytest.approx((150 - 40) / (53 - 30), rel=0.02)
    assert np.ptp(outputs(0.3)[:, 1]) > 5


def test_a_study_loads_though_the_cases_own_load_has_no_dispatch(tmp_path):
    study = valley(tmp_path, changed(CASE, ("4 2 100 25", "4 2 300 25")), loads=table("time,total", "150"))
    assert study.nominal.pd_mw.sum() == pytest.approx(150)
    assert study.grid.buses.pd_mw.sum() == 400
    assert "stands for the nominal point" in study.case.warnings[-1]


@pytest.mark.parametrize("dispatch", ["optimal", "case"])
@pytest.mark.parametrize(("load_mw", "limit"), [(55, "70 MW of Pmin"), (360, "350 MW of Pmax")])
def test_a_load_outside_the_units_range_is_named_as_the_cause(tmp_path, dispatch, load_mw, limit):
    (tmp_path / "forecast.csv").write_text(f"pd_mw\n{load_mw}\n")
    with pytest.raises(InputError, match=f"{load_mw} MW of load and {limit}") as caught:
        valley(tmp_path, study={"dispatch": dispatch, "loads": {"forecast": "forecast.csv"}})
    assert "margin" not in str(caught.value)


def test_init_narrows_a_range_in_which_many_points_have_no_dispatch(tmp_path, capsys):
    (tmp_path / "valley.m").write_text(changed(CASE, ("1 250 40", "1 250 172"), ("1 100 30", "1 100 0")))
    assert main(["init", str(tmp_path / "valley.m"), "--out", str(tmp_path / "study.yaml")]) == 0
    assert load_study(tmp_path / "study.yaml").settings.operating_points.level == (0.85, 1.0)
    assert "operating_points is narrowed" in capsys.readouterr().err
