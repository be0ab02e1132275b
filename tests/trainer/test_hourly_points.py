"""Operating points from hourly tables, and what is said of a bad table."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.io import savemat

from gridshed_agent.errors import InputError
from gridshed_trainer.cli import main
from gridshed_trainer.commands.arguments import study_at
from gridshed_trainer.data.fingerprint import fingerprint
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.readers import load_case
from gridshed_trainer.grid.readers.m_file import read_m_file
from gridshed_trainer.ols.security import is_secure, loading
from gridshed_trainer.points.adjusting import RECOMMITTED, REDISPATCHED, SUPPORTED
from gridshed_trainer.points.point import PointError
from gridshed_trainer.study.study import load_study
from gridshed_trainer.testbed.plant import Action, Plant
from tests.support.valley import CASE, GENERATION, LOADS, TIMES, changed, table, valley, write_valley

RTS = Path("/work/shared/rts-gmlc")
UNITS = "time,Coal 1,Gas 1,Condenser,Ridge Wind,Roofs"


def recorded(folder, *arguments, **keys):
    return valley(folder, *arguments, **{"loads": LOADS, "generation": GENERATION} | keys)


def warned(study, *parts):
    return any(all(part in warning for part in parts) for warning in study.case.warnings)


def test_names_areas_and_fuels_are_read_from_m_and_mat(tmp_path):
    (tmp_path / "valley.m").write_text(CASE)
    case, tables = load_case(str(tmp_path / "valley.m")), read_m_file(tmp_path / "valley.m")
    assert (case.bus_names[2], case.generator_names[3]) == ("St John's", "Ridge Wind")
    assert (case.bus_areas, case.resources) == ((1, 1, 1, 2, 2), ("", "", "", "wind", "solar"))
    fields = {
        "baseMVA": 100,
        "bus": tables.bus.values,
        "gen": tables.generator.values,
        "branch": tables.branch.values,
    }
    lists = {"bus_name": case.bus_names, "gentype": ("ST", "GT", "SC", "WT", "PV")}
    cells = {key: np.array(words, dtype=object)[:, None] for key, words in lists.items()}
    savemat(tmp_path / "valley.mat", {"mpc": fields | cells})
    saved = load_case(str(tmp_path / "valley.mat"))
    assert (saved.bus_names, saved.resources) == (case.bus_names, case.resources)


class TestAnHour:
    def test_it_has_the_tables_load_and_outputs_with_the_losses_scheduled(self, tmp_path):
        study = pickle.loads(pickle.dumps(recorded(tmp_path)))
        point = study.at(40)
        assert point.point_name == "2027-03-14 16:00 (generation.csv:42)"
        assert point.case.buses.pd_mw == pytest.approx([0, 54, 36, 90, 0])
        assert point.case.buses.qd_mvar == pytest.approx([0, 10.8, 9, 22.5, 0])
        losses_mw = (point.nominal.from_mva + point.nominal.to_mva).real.sum()
        assert losses_mw > 0.5
        assert point.dispatch.pg_mw == pytest.approx([120 + losses_mw, 0, 0, 50, 10], abs=1e-3)
        assert point.nominal.freq_hz == pytest.approx(60, abs=1e-5)
        assert point.case.generators.in_service.tolist() == [True, False, True, True, True]
        assert study.grid.generators.in_service.all()
        assert point.point_changes == ()

    @pytest.mark.parametrize(("points", "wind_rises"), [({}, False), ({"weather_bound": ["solar"]}, True)])
    def test_wind_picks_up_nothing(self, tmp_path, points, wind_rises):
        point = recorded(tmp_path, points=points).at(0)
        after = point.power_flow().solve(1.1 * point.nominal.pd_mw, point.nominal.qd_mvar)
        assert (after.pg_mw[4] > point.nominal.pg_mw[4] + 1e-6) == wind_rises

    def test_commitment_keeps_an_idle_unit_on_and_never_stops_a_condenser(self, tmp_path):
        point = recorded(tmp_path, commitment=table(UNITS, "1,on,0,1,1")).at(0)
        assert point.case.generators.in_service.all()
        assert point.nominal.vm_pu[1] == pytest.approx(1.02)  # not the placeholder of the roofs

    def test_units_without_a_column_take_up_the_rest(self, tmp_path):
        study = recorded(tmp_path, generation=table("time,Coal 1,Ridge Wind", "80,20"))
        assert study.at(0).dispatch.pg_mw == pytest.approx([80, 71, 0, 20, 0], abs=0.5)
        assert warned(study, "no column", "generator 2")

    def test_a_unit_starts_where_the_losses_have_no_room(self, tmp_path):
        point = recorded(
            tmp_path, loads=table("time,total", "250"), generation=table(UNITS, "250,0,0,0,0")
        ).at(0)
        assert point.point_changes == (RECOMMITTED,)
        assert point.dispatch.pg_mw[1] >= 30
        assert point.nominal.freq_hz == pytest.approx(60, abs=1e-5)

    def test_a_unit_starts_where_the_voltage_sags(self, tmp_path):
        weak = changed(
            CASE,
            ("2 2 60 12", "2 2 60 70"),
            ("1 2 0.01 0.06", "1 2 0.01 0.5"),
            ("2 4 0.01 0.08", "2 4 0.01 0.3"),
        )
        assert recorded(tmp_path, weak, {"redispatch": False}).at(0).nominal.vm_pu[1] < 0.925
        point = recorded(tmp_path, weak).at(0)
        assert point.point_changes == (SUPPORTED,)
        assert point.nominal.vm_pu[1] > 1

    @pytest.mark.parametrize(
        ("redispatch", "worst", "changes"), [(True, 0.95, (REDISPATCHED,)), (False, 1.1, ())]
    )
    def test_an_overload_is_redispatched_unless_the_study_says_no(self, tmp_path, redispatch, worst, changes):
        generation = table(UNITS, "60,0,0,110,0")
        point = recorded(tmp_path, points={"redispatch": redispatch}, generation=generation).at(0)
        assert loading(point.nominal, point.limits).max() == pytest.approx(worst, abs=1e-3)
        assert point.point_changes == changes
        assert point.case.generators.pmax_mw[3] == pytest.approx(100 * worst, abs=0.1)

    def test_a_bus_that_has_load_only_in_the_table_gets_meters(self, tmp_path):
        study = valley(tmp_path, loads=table("time,Ridge,2,3,4", "7,60,40,100"))
        assert 5 in Plant(study.at(0), Contingency()).sites


class TestVariation:
    def test_it_moves_load_wind_and_commitment_and_stays_balanced(self, tmp_path):
        study = recorded(tmp_path, points={"prior_outage_share": 0.5, "offers": 0.2})
        points = [study.at(0, np.random.default_rng(seed)) for seed in range(24)]
        levels = [point.case.buses.pd_mw.sum() / 170 for point in points]
        assert 0.93 < min(levels) < 0.98 < 1.02 < max(levels) < 1.08
        assert np.ptp([point.dispatch.pg_mw[3] for point in points]) > 40
        assert {bool(point.case.generators.in_service[1]) for point in points} == {True, False}
        assert {int(point.case.branches.in_service.sum()) for point in points} == {4, 5}
        for point in points:
            assert point.nominal.freq_hz == pytest.approx(60, abs=1e-4)
            assert point.case.generators.pmax_mw[3] == pytest.approx(point.dispatch.pg_mw[3])

    def test_it_owes_nothing_to_other_hours(self, tmp_path):
        outputs = []
        for others in ("110,0,0,0,60", "40,35,0,95,0"):
            generation = table(UNITS, lambda row, others=others: others if row else "170,0,0,0,0")
            study = recorded(tmp_path, generation=generation.replace("110,0,0,0,60", "145,0,0,0,25"))
            outputs.append([study.at(0, np.random.default_rng(seed)).dispatch.pg_mw for seed in range(8)])
        np.testing.assert_array_equal(*outputs)


class TestColumns:
    @pytest.mark.parametrize(
        ("header", "cells", "points", "pd_mw"),
        [
            ("Total (MW)", "100", {}, [0, 30, 20, 50, 0]),
            ("2,3.0,4E+00", "61,42,93", {}, [0, 61, 42, 93, 0]),
            ("Bus 4,mill,St. John's,total", "93,61,42,196", {}, [0, 61, 42, 93, 0]),
            ("1,2", "90,110", {}, [0, 54, 36, 110, 0]),
            ("1,2", "5,55", {}, [5, 55, 40, 100, 0]),
            ("1,2", "90,110", {"load_columns": "buses"}, [90, 110, 40, 100, 0]),
        ],
    )
    def test_of_load(self, tmp_path, header, cells, points, pd_mw):
        study = valley(
            tmp_path, points=points, study={"dispatch": "case"}, loads=table(f"time,{header}", cells)
        )
        assert study.at(0).case.buses.pd_mw == pytest.approx(pd_mw)
        assert warned(study, "load_columns") == (header == "1,2" and not points)

    @pytest.mark.parametrize(
        ("header", "points"),
        [
            ("COAL_1,gas 1,ridge-wind", {}),
            ("gen 1,G2,Generator 4", {}),
            ("bus 1,Mill,5", {}),
            ("1_1,2_1,5_1", {}),
            ("1,2,4", {"generation_columns": "rows"}),
        ],
    )
    def test_of_generation(self, tmp_path, header, points):
        point = recorded(tmp_path, points=points, generation=table(f"time,{header}", "90,35,45")).at(0)
        assert point.dispatch.pg_mw == pytest.approx([90, 35, 0, 45, 0], abs=1)

    @pytest.mark.parametrize(
        ("header", "form"),
        [
            ("Timestamp", "2027-03-{day}T{hour:02}:00+01:00"),
            ("", "2027-03-{day} {hour:02}:00:00"),
            ("Date,Hour", "2027-03-{day},{hour}"),
            ("Date,Hour", "3/{day}/2027,{ending}"),
            ("Date,Hour Ending", "{day}.03.2027,{ending}:00"),
            ("date,time", "2027-03-{day},{hour}:00"),
            ("Year,Month,Day,Period", "2027,3,{day},{ending}"),
            ("Year,Month,Day,Hour", "2027,3,{day},{hour}:00"),
        ],
    )
    def test_of_time(self, tmp_path, header, form):
        times = [form.format(day=d, hour=h, ending=h + 1) for d in (13, 14, 15) for h in range(24)]
        points = valley(
            tmp_path, study={"dispatch": "case"}, loads=table(f"{header},total", "150", times)
        ).points
        assert [points.group(i) for i in range(points.count)] == [0] * 24 + [1] * 24 + [2] * 24
        for typed in ("2027-03-14 16:00", "2027-03-14T16", "14 March 2027 4pm", "3/14/2027 4:00 PM"):
            assert points.find(typed) == 40

    def test_hours_may_just_be_counted(self, tmp_path):
        points = valley(tmp_path, loads=table("hour,total", "150", range(1, 73))).points
        assert (points.find("hour 25"), points.group(23), points.group(24)) == (24, 0, 1)


class TestBadTables:
    def test_a_gap_and_a_doubled_hour_are_named_and_passed_over(self, tmp_path):
        times = [*TIMES[:26], *TIMES[27:51], *TIMES[50:]]
        study = valley(tmp_path, loads=table("time,total", lambda row: 150 + row, times))
        assert warned(study, "loads.csv:28: a gap in the hours", "2027-03-14 02:00")
        assert warned(study, "loads.csv:52: 2027-03-15 02:00 is doubled", "line 51")
        assert study.points.count == 71
        assert study_at(study, "2027-03-15 02:00").case.buses.pd_mw.sum() == pytest.approx(199)

    @pytest.mark.parametrize(
        ("key", "old", "new", "place", "cause"),
        [
            ("loads", "80.5,90", "80.5,", "loads.csv:4", "column 'area 2': the cell is empty"),
            ("loads", "80.5,90", "#REF!,90", "loads.csv:4", "expected a number, found '#REF!'"),
            ("loads", "2027-03-13 02:00,80.5,90\n", "", "generation.csv:4", "loads.csv has no row"),
            ("generation", "110.5,0,0,50", "110.5,0,0,500", "generation.csv:4", "far above the unit's Pmax"),
            (
                "generation",
                "110.5,0,0,50",
                "0,0,0,0",
                "generation.csv:4",
                "give 10 MW, and the load is 170.5",
            ),
        ],
    )
    def test_one_bad_hour_is_named_and_the_others_stay(self, tmp_path, key, old, new, place, cause):
        text = {"loads": LOADS, "generation": GENERATION}[key]
        study = recorded(tmp_path, **{key: changed(text, (old, new))})
        assert warned(study, place, cause, "2027-03-13 02:00 is skipped")
        with pytest.raises(PointError, match=place):
            study.at(2)
        assert study.at(3).case.buses.pd_mw.sum() == pytest.approx(170.75)

    def test_more_imbalance_than_losses_explain_gets_a_warning(self, tmp_path):
        study = recorded(tmp_path, generation=changed(GENERATION, ("110.5,", "90,")))
        assert warned(study, "generation.csv: generation and load differ by over 6%", "line 4")

    def test_a_row_of_totals_is_left_out(self, tmp_path):
        study = valley(tmp_path, loads=LOADS + "Total,6399,6480\n")
        assert warned(study, "loads.csv:74", "'Total'", "left out")
        assert study.points.count == 72

    def test_an_hour_with_no_power_flow_is_named(self, tmp_path):
        loads = table("time,2,3,4,5", lambda row: "60,40,100,0" if row != 2 else "10,10,10,190")
        study = valley(
            tmp_path, changed(CASE, ("0.005 0.04", "0.005 0.4")), study={"dispatch": "case"}, loads=loads
        )
        with pytest.raises(PointError, match=r"02:00 \(loads.csv:4\): the intact grid has no power flow"):
            study.at(2)

    @pytest.mark.parametrize(
        ("keys", "message"),
        [
            (
                {"generation": GENERATION.replace("Gas 1", "Gaz 1")},
                r"generation.csv:1: .*'Gaz 1': unknown unit.*'Gas 1'",
            ),
            ({"generation": GENERATION.replace("Roofs", "bus 1")}, "'Coal 1' covers some of the same"),
            ({"generation": GENERATION.replace("2027", "2026")}, "no hour in common"),
            ({"generation": GENERATION.replace(":00,", ":00Z,")}, "only one .* gives a time zone"),
            (
                {"loads": LOADS.replace("area 2", "area 7")},
                "loads.csv:1: .*unknown area: valley has no area 7",
            ),
            ({"loads": table("time,2,3,9", "60,40,100")}, "unknown bus: valley has no bus 9"),
            ({"loads": table("time,total", "170000")}, "is it in MW"),
            ({"loads": table("time,total", "n/a")}, r"loads.csv:2: .*\(72 of the 72 hours cannot be used\)"),
            ({"loads": table("time,bus,mw", "2,60")}, "a column for each bus"),
            (
                {"loads": table("time,total", "170", [time[11:] for time in TIMES])},
                "72 rows have only 24 times",
            ),
            ({"loads": table("when,total", "170")}, "no column of time"),
            ({"generation": table(UNITS, "110,0,0,50,10", TIMES[:2])}, r"too few hours \(2\)"),
            ({"points": {"level": [0.7, 1]}}, "give one of level, loads and cases"),
            ({"points": {"loads": None}}, "generation: applies only with `loads`"),
        ],
    )
    def test_what_spoils_the_whole_table_is_refused(self, tmp_path, keys, message):
        with pytest.raises(InputError, match=message):
            recorded(tmp_path, **keys)


def test_a_single_day_is_held_out_in_blocks(tmp_path):
    study = valley(tmp_path, loads=table("time,total", "150", TIMES[:24]))
    assert [study.points.group(hour) for hour in range(24)] == np.repeat(range(8), 3).tolist()
    assert warned(study, "blocks of hours")


def test_a_dataset_depends_on_what_the_tables_say_and_not_on_where_they_lie(tmp_path):
    (tmp_path / "copy").mkdir()
    same = {fingerprint(recorded(folder)) for folder in (tmp_path, tmp_path / "copy")}
    assert len(same) == 1
    assert fingerprint(recorded(tmp_path, loads=changed(LOADS, ("80.5", "80.6")))) not in same


def test_init_testbed_and_identify_take_the_tables(tmp_path, capsys, monkeypatch):
    write_valley(tmp_path, loads=LOADS, generation=GENERATION)
    monkeypatch.chdir(tmp_path)
    tables = ["--loads", "loads.csv", "--generation", "generation.csv"]
    assert main(["init", "valley.m", *tables, "--out", "new.yaml"]) == 0
    written = yaml.safe_load(Path("new.yaml").read_text())
    assert (written["operating_points"]["loads"], written["training"]) == (
        "loads.csv",
        {"test_share": 0.2, "penalty": 1.5},
    )
    assert main(["identify", "new.yaml", "--at", "2027-03-14 16:00"]) == 0
    assert main(["testbed", "new.yaml", "--at", "2027-03-14 16:00", "--duration", "0.1"]) == 0
    assert "operating point: 2027-03-14 16:00 (generation.csv:42)" in capsys.readouterr().out
    assert main(["testbed", "new.yaml", "--at", "2027-03-16 16:00"]) == 2
    assert "the nearest is 2027-03-15 23:00" in capsys.readouterr().err


def test_a_bus_whose_units_are_off_still_serves_its_signals(tmp_path):
    plant = Plant(recorded(tmp_path, generation=table(UNITS, "170,0,0,0,0")).at(0), Contingency((1,)))
    plant.act(0.0, {2: Action(shed_mw=8, reserve_mw=5)})
    site = plant.sites[2]
    values = dict(zip(site.signals, plant.true_values(0.0)[site.span], strict=True))
    assert (values["pd_mw"], values["pg_mw"]) == pytest.approx((40, 0))


@pytest.mark.skipif(not RTS.is_dir(), reason="needs the public files of RTS-GMLC")
def test_rts_gmlc_runs_from_its_public_files(tmp_path):
    files = {"loads": "DAY_AHEAD_regional_Load.csv"}
    files |= {key: f"PLEXOS_DA_solution_{key}.csv" for key in ("generation", "commitment")}
    points = {key: str(RTS / name) for key, name in files.items()}
    keys = {"case": str(RTS / "RTS_GMLC.m"), "dispatch": "case", "operating_points": points}
    (path := tmp_path / "study.yaml").write_text(yaml.safe_dump(keys))
    study = load_study(path)
    assert (study.points.count, study.points.group(335)) == (336, 13)
    for hour in range(0, 336, 29):
        point = study.at(hour)
        assert is_secure(point.nominal, point.limits)
        assert loading(point.nominal, point.limits).max() <= 0.99
        assert point.nominal.freq_hz == pytest.approx(60, abs=1e-4)
