"""PSS/E RAW files, against hand-worked values and pypowsybl's own power flow."""

import csv
import io
import math
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gridshed_agent.errors import InputError
from gridshed_trainer.data.fingerprint import fingerprint
from gridshed_trainer.grid.readers import load_case
from tests.support.files import anew
from tests.support.raw_case import raw_text, solve_both, write_raw
from tests.support.studies import small_study

needs_psse = pytest.mark.skipif(not find_spec("pypowsybl"), reason="needs pypowsybl, which the dev extra has")
seeded = settings(
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
STAR = 8  # its position among the buses


def load(folder, *changes, version=33):
    return load_case(str(write_raw(folder, *changes, version=version)))


def arrays(case):
    return [vars(part) for part in (case.buses, case.branches, case.generators)]


def raw_study(folder, **keys):
    return small_study(folder, **{"case": "grid.raw", "contingencies": [{"branches": [1]}]} | keys)


def test_no_further_package_is_needed(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    assert len(load(tmp_path).branches) == 11


class TestConversion:
    @needs_psse
    @pytest.mark.parametrize("version", [33, 35])
    @pytest.mark.parametrize("state", [1, 2, 3, 4])
    def test_power_flow_matches_pypowsybl(self, tmp_path, version, state):
        # With winding 3 out, bus 7's unit would be an island of its own.
        changes = [("'T4',1", f"'T4',{state}"), *[("13.8,2", "13.8,4")] * (state == 3)]
        path = write_raw(tmp_path, *changes, version=version)
        ours, theirs = solve_both(path, load_case(str(path)))
        assert len(ours) >= 6
        assert np.abs(ours - theirs).max() < 1e-7

    @settings(seeded, max_examples=15)
    @given(
        codes=st.tuples(st.integers(1, 3), st.integers(1, 3), st.integers(1, 2)),
        ratios=st.tuples(st.floats(0.95, 1.05), st.floats(0.95, 1.05)),
        rating=st.floats(30, 300),
        nominal_kv=st.floats(220, 240),
    )
    def test_every_coding_of_one_transformer_gives_it_back(self, tmp_path, codes, ratios, rating, nominal_kv):
        (cw, cz, cm), (t1, t2), z, y = codes, ratios, 0.004 + 0.15j, 0.001 - 0.004j
        own_z, own_y = z * rating / 200, y * 200 / rating * (nominal_kv / 230) ** 2
        r, x = [(z.real, z.imag), (own_z.real, own_z.imag), (own_z.real * rating * 1e6, abs(own_z))][cz - 1]
        g, b = [(y.real, y.imag), (own_y.real * rating * 1e6, abs(own_y))][cm - 1]
        w1, w2 = [(t1, t2), (t1 * 230, t2 * 115), (t1 * 230 / nominal_kv, t2 * 115 / 110)][cw - 1]
        case = load(
            tmp_path,
            ("1,1,1,0.001,-0.004", f"{cw},{cz},{cm},{g},{b}"),
            ("0.004,0.15,100\n1.02,0,", f"{r},{x},{rating}\n{w1},{nominal_kv},"),
            ("\n0.99,0\n", f"\n{w2},110\n"),
        )
        branches = case.branches
        assert (branches.tap[5], branches.shift_deg[5]) == pytest.approx((t1 / t2, 3.0))
        assert complex(branches.r_pu[5], branches.x_pu[5]) == pytest.approx(z * t2**2)
        line_shunt = 0.001 + 0.01j
        assert complex(case.buses.gs_mw[1], case.buses.bs_mvar[1]) == pytest.approx(200 * (y + line_shunt))

    def test_both_versions_give_one_case(self, tmp_path):
        np.testing.assert_equal(arrays(load(tmp_path)), arrays(load(tmp_path, version=35)))

    def test_rows_keep_the_files_order_in_service_or_not(self, tmp_path):
        case = load(tmp_path)
        assert case.buses.number.tolist() == [*range(1, 9), 1_000_001]
        assert case.buses.pd_mw.tolist() == [0, 75, 0, 0, 70, 45, 0, 0, 0]
        assert np.flatnonzero(~case.buses.in_service).tolist() == [7]
        assert (case.buses.vmin_pu[0], case.buses.vmax_pu[0]) == (0.92, 1.08)
        assert case.branches.rate_mva.tolist() == [120, 110, 100, 100, 90, 80, 50, 40, 100, 95, 75]
        assert np.flatnonzero(~case.branches.in_service).tolist() == [3]
        assert case.branches.to_bus[8:].tolist() == [STAR] * 3
        assert case.generators.in_service.tolist() == [True, True, False, True]
        assert case.generators.pmax_mw[[0, 1, 3]].tolist() == [250, 80, 90]

    def test_equal_line_reactors_trip_with_their_line(self, tmp_path):
        case = load(tmp_path)
        assert case.branches.b_pu[1] == pytest.approx(0.03 - 0.1)
        assert (case.buses.gs_mw[0], case.buses.bs_mvar[0]) == (0, 0)

    def test_a_transformer_out_of_service_takes_its_star_bus_along(self, tmp_path):
        case = load(tmp_path, ("'T4',1", "'T4',0"))
        assert not case.branches.in_service[8:].any()
        assert not case.buses.in_service[STAR]

    def test_loads_of_every_kind_count_at_the_files_voltage(self, tmp_path):
        case = load(tmp_path, ("70.0,25.0,0,0,0,0,1,1", "70,25,10,4,20,-8,1,1,0,6,1,1"), version=35)
        assert case.buses.pd_mw[4] == pytest.approx(70 + 10 * 0.98 + 20 * 0.98**2 - 6)
        assert case.buses.qd_mvar[4] == pytest.approx(25 + 4 * 0.98 + 8 * 0.98**2 - 1)
        assert any("voltage-dependent load" in warning for warning in case.warnings)

    def test_a_switched_shunt_between_its_steps_is_not_rounded(self, tmp_path):
        assert load(tmp_path, ("'',10.0,", "'',7.3,")).buses.bs_mvar[5] == 7.3

    def test_switching_devices_and_jumpers_are_branches(self, tmp_path):
        breaker = "4,8,'@1',0.0002,300" + ",0" * 11 + ",1,1,1,2\n0 / END OF SYSTEM SW"
        changes = ("0 / END OF SYSTEM SW", breaker), ("230.0,4", "220.0,1"), ("0.02,0.16", "0,0")
        case = load(tmp_path, *changes, version=35)
        assert case.branches.x_pu[[0, 5]] == pytest.approx([1e-4, 2e-4])
        assert (case.branch_ids[5].id, case.branches.rate_mva[5]) == ("@1", 300)

    def test_units_that_do_not_simply_hold_their_own_bus(self, tmp_path):
        wind = "100,90,0,1,1.0" + ",0,1.0" * 3 + ",3,-0.8"
        changes = ("150,-150", "0,0"), ("-80,1.02,0,100,0,1,0,0,1,1", "-80,1.06,4,100,0,1,0,0,1,1")
        units = load(tmp_path, *changes, ("100,90,0,1,1.0", wind)).generators
        assert (units.qmin_mvar[0], units.qmax_mvar[0]) == (-math.inf, math.inf)
        assert units.vset_pu[1] == 1.02
        assert (units.qmin_mvar[3], units.qmax_mvar[3]) == pytest.approx((-45, -45))

    @pytest.mark.parametrize(
        "resave",
        [
            lambda text: text.replace("\n", "\r\n").encode("utf-16"),
            lambda text: text.replace("'C'", "'O'HARE'").replace("'D'", "'6'' D'").encode("cp1252"),
            lambda text: text.replace(",", " \t").encode(),
            lambda text: text.replace("\n1,2,'1 ',", "\n\n1,-2,,").replace("Q\n", "").encode("utf-8-sig"),
        ],
    )
    def test_other_ways_to_save_it(self, tmp_path, resave):
        (tmp_path / "other.RAW").write_bytes(resave(raw_text()))
        np.testing.assert_equal(arrays(load_case("other.RAW", tmp_path)), arrays(load(tmp_path)))


class TestRefusals:
    @pytest.mark.parametrize(
        ("old", "new", "message"),
        [
            (", 33,", ", 26,", ":1: the file has version 26"),
            ("0, 200.00", "1, 200.00", ":1: header: IC is not 0"),
            ("8,'H'", "7,'H'", ":11: bus: duplicate bus number 7"),
            ("5,'1 ',1,1,1,70.0", "9,'1 ',1,1,1,70.0", ":16: load at bus 9: bus 9 is not in the bus data"),
            ("70.0,25.0", "7O.0,25.0", r":16: load data: field 6 \(PL\) is '7O.0'"),
            ("100,250,10", "100,5,10", ":22: generator at bus 1: PB 10 is above PT 5"),
            ("'B2'", "'1'", ":28: branch at bus 2 to 1: duplicate id '1', first given on line 27"),
            ("'1 ',2,2,1", "'1 ',4,2,1", ":37: transformer at bus 3 to 6: CW is 4"),
            ("'F',69.0", "'F',0", ":37: .*bus 6 has no BASKV"),
            ("120000,0.08", "12000000,0.08", ":41: .*load loss"),
            ("0.004,0.15,100", "0,0,100", ":33: transformer at bus 2 to 5: X12 is 0"),
            ("0 / END OF TWO-T", "'DC',1,5,100,500\n2,1\n9,1\n0 /", ":52: DC line: bus 9 is not in"),
            ("0 / END OF FACTS", "'SVC',5,0,9\n0 /", ":60: FACTS device at bus 5: its mode is 9"),
            ("0 / END OF GNE", "'G','model',1,5\n0 /", ":63: GNE device: .* not supported"),
        ],
    )
    def test_the_message_has_line_and_cause(self, tmp_path, old, new, message):
        with pytest.raises(InputError, match="grid.raw" + message):
            load(tmp_path, (old, new))

    def test_a_blocked_dc_line_is_no_obstacle(self, tmp_path):
        assert load(tmp_path, ("0 / END OF TWO-T", "'DC',0,5,100,500\n2,1\n3,1\n0 /")).buses.bs_mvar[5] == 10

    def test_a_file_cut_off_anywhere_before_its_last_shunt(self, tmp_path):
        text = raw_text()
        for end in range(0, text.index("0 / END OF SWITCHED"), 23):
            anew(tmp_path / "cut.raw").write_text(text[:end], encoding="utf-8")
            with pytest.raises(InputError):
                load_case("cut.raw", tmp_path)

    @settings(seeded, max_examples=50)
    @given(st.data(), st.sampled_from(["", "0", "-1", "2", "3", "0.5", "1e-99", "1e14", "'", "x", "/", "Q"]))
    def test_a_damaged_field_loads_soundly_or_is_refused(self, tmp_path, data, junk):
        fields = raw_text(data.draw(st.sampled_from([33, 35]))).split(",")
        fields[data.draw(st.integers(0, len(fields) - 1))] = junk
        anew(tmp_path / "bad.raw").write_text(",".join(fields), encoding="utf-8")
        try:
            case = load_case("bad.raw", tmp_path)
        except InputError:
            return
        assert np.isfinite([case.branches.x_pu, case.branches.tap]).all()
        assert len(case.branch_ids) == len(case.branches)


class TestInAStudy:
    def test_the_missing_costs_lead_to_the_files_dispatch(self, tmp_path):
        write_raw(tmp_path)
        with pytest.raises(InputError, match=r"no generator costs.*`dispatch: case`"):
            raw_study(tmp_path)

    def test_outages_by_circuit_and_unit(self, tmp_path):
        write_raw(tmp_path)
        rows = "from,to,third bus,ckt,generator bus,unit\n1,2,0,b2\n7,3,5\n,,,,3,a\n"
        (tmp_path / "list.csv").write_text(rows)
        study = raw_study(tmp_path, dispatch="case", contingencies=[{"file": "list.csv"}])
        listed = [{"branches": [2]}, {"branches": [9, 10, 11]}, {"generators": [2]}]
        assert fingerprint(study) == fingerprint(raw_study(tmp_path, dispatch="case", contingencies=listed))

    def test_the_rows_can_be_listed(self, tmp_path):
        command = [sys.executable, "-m", "gridshed_trainer", "rows", write_raw(tmp_path)]
        result = subprocess.run(command, capture_output=True, text=True, check=True)
        rows = list(csv.reader(io.StringIO(result.stdout)))
        assert result.stderr == ""
        assert rows[2][:5] == ["2", "2", "1", "", "B2"]
        assert rows[10][:5] == ["10", "3", "5", "7", "T"]
        assert rows[14][5:9] == ["3", "3", "B", "out of service"]
