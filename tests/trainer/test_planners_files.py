"""RAW of every version, RAWX, and the equipment and ratings that planners' files have."""

import hashlib
import math
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest

from gridshed_agent.core.signals import PG
from gridshed_agent.errors import InputError
from gridshed_trainer.data.fingerprint import _feed, fingerprint
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.dynamics.nameplates import read_nameplates
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.departure import departure
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.powerflow import PowerFlow, carry_out
from gridshed_trainer.grid.readers import load_case
from gridshed_trainer.grid.sensitivity import sensitivities
from gridshed_trainer.identify.pairs import line_signals
from gridshed_trainer.ols.dispatch import case_dispatch, optimal_dispatch
from gridshed_trainer.ols.lagrangian import residuals
from gridshed_trainer.ols.program import VM, Formulator
from gridshed_trainer.ols.security import flow_mva, loading
from gridshed_trainer.starter import first_study
from tests.support.grids import ODDITIES
from tests.support.raw_case import write_raw
from tests.support.small_raw import DC_LINE, DEVICES, MULTI_TERMINAL, VSC_LINE, loaded, raw, rawx
from tests.support.studies import small_study

LINE_A, LINE_B = Contingency((1,)), Contingency((2,))


def arrays(case):
    return [*map(vars, (case.buses, case.branches, case.generators)), case.rate_b_mva, case.rate_c_mva]


def names(case):
    return case.bus_names, case.branch_ids, case.generator_ids


def solved(case, outage=Contingency()):  # noqa: B008
    return PowerFlow(Network(case, case_dispatch(case), outage)).solve(case.buses.pd_mw, case.buses.qd_mvar)


def solved_raw(folder, case=None, **keys):
    """The text with the voltages that `case` has, or else its own, and the output that they take."""
    state = solved(case or loaded(folder, raw(**keys)))
    voltages = zip(state.vm_pu.round(6).tolist(), np.degrees(state.va_rad).round(5).tolist(), strict=True)
    return raw(state=list(voltages), **keys).replace("181,40", f"{state.pg_mw[0]:.3f},{state.qg_mvar[0]:.3f}")


def study_of(folder, text, **keys):
    (folder / "grid.raw").write_text(text)
    return small_study(folder, case="grid.raw", dispatch="case", contingencies=[{"branches": [1]}], **keys)


def event(study, outage=LINE_A):
    flow, pre = study.power_flow(outage), study.nominal
    return flow, pre, flow.solve(pre.pd_mw, pre.qd_mvar, start=pre)


def said(case, words):
    return [warning for warning in case.warnings if words in warning]


class TestVersions:
    @pytest.mark.parametrize("version", [30, 31, 32, 34, 35])
    def test_every_version_gives_one_case(self, tmp_path, version):
        keys = {"dc": DC_LINE, "vsc": VSC_LINE, "facts": DEVICES["facts"], "tab": 1}
        pairs, triples = "1,0.9,0.8,1.1,1.2", DEVICES["table"]
        case = loaded(tmp_path, raw(version, table=triples if version >= 34 else pairs, **keys))
        usual = loaded(tmp_path, raw(33, table=pairs, **keys))
        np.testing.assert_equal(arrays(case), arrays(usual))
        assert names(case) == names(usual)
        assert case.buses.bs_mvar.tolist() == [0, 8, 12]
        assert (case.rate_b_mva.tolist(), case.rate_c_mva.tolist()) == ([100] * 3 + [0], [110] * 3 + [0])

    @pytest.mark.parametrize("first_line", ["0, 100.0 / PSS/E-30.0 MON, JAN 05 2009", "0 100.0"])
    def test_version_30_need_not_state_itself(self, tmp_path, first_line):
        case = loaded(tmp_path, raw(30).replace("0,100,30,0,0,60", first_line))
        assert (case.buses.bs_mvar[2], case.nominal_hz) == (12, None)
        assert said(case, "read as version 30")

    def test_the_system_wide_section_may_be_left_out(self, tmp_path):
        assert len(loaded(tmp_path, raw(34).replace("0 / end of system\n", "")).buses) == 3

    @pytest.mark.parametrize("indent", [None, 1])
    def test_rawx_is_version_35(self, tmp_path, indent):
        case, usual = loaded(tmp_path, rawx(True, indent), "a.RAWX"), loaded(tmp_path, raw(35, **DEVICES))
        np.testing.assert_equal(arrays(case), arrays(usual))
        assert (names(case), case.warnings) == (names(usual), usual.warnings)
        assert read_nameplates(tmp_path / "a.RAWX") == [(400, 0, 0.25)]

    @pytest.mark.parametrize(
        ("old", "new", "message"),
        [
            ("110, 30]", '"much", 30]', ":4: load data: field 'pl' is 'much', not a number"),
            ("110, 30]", "true, 30]", ":4: load data: field 'pl' must be a number"),
            ("110, 30]", "110, 30, 5]", ":4: load: a row must be a list of at most 4"),
            ('[[2, "1", 110', '[[9, "1", 110', ":4: load at bus 9: bus 9 is not in the bus data"),
            ('"xpu"', '"x"', ":7: branch data: field 'xpu' is missing"),
            ('"fixshunt"', '"load"', ": the key 'load' is given twice"),
            ("[35,", "[36,", ":2: the file has version 36"),
            ('"network"', '"grid"', ": not a RAWX file"),
            ("8]]}}}", "8]", ":9: not JSON, or cut off"),
        ],
    )
    def test_a_rawx_fault_has_its_line(self, tmp_path, old, new, message):
        text = rawx(indent=None).replace('{"caseid', '{\n"caseid').replace("}, ", "},\n")
        assert text.count(old) == 1
        with pytest.raises(InputError, match="a.rawx" + message):
            loaded(tmp_path, text.replace(old, new), "a.rawx")

    def test_a_rawx_converter_of_no_line_is_not_dropped(self, tmp_path):
        with pytest.raises(InputError, match="ntermdc has no line named 'Star'"):
            loaded(tmp_path, rawx(True, None).replace('["STAR", 3', '["Star", 3'), "a.rawx")

    def test_a_misspelt_rawx_table_is_named(self, tmp_path):
        assert said(loaded(tmp_path, rawx().replace("fixshunt", "fixshunts"), "a.rawx"), "mean 'fixshunt'")

    def test_a_file_marked_as_changes_counts_as_whole_only_if_it_is_solved(self, tmp_path):
        text = "1" + solved_raw(tmp_path)[1:]
        assert said(loaded(tmp_path, text), "taken as whole")
        with pytest.raises(InputError, match="IC is not 0"):
            loaded(tmp_path, text.replace("2,'1',1,1,1,110,30\n", ""))

    def test_parallel_circuits_that_share_an_id_are_told_apart(self, tmp_path):
        case = loaded(tmp_path, raw().replace("2,1,'B'", "1,2,'A'"))
        assert [one.id for one in case.branch_ids[:2]] == ["A", "A#2"]
        assert said(case, "parallel circuit: branch 2")

    def test_a_fixed_shunt_of_zero_changes_nothing(self, tmp_path):
        np.testing.assert_equal(*(arrays(loaded(tmp_path, t)) for t in (raw(shunt="2,'1',1,0,0"), raw())))

    def test_the_base_frequency_reaches_the_first_study(self, tmp_path):
        assert said(study_of(tmp_path, raw(flags="0,0,50")).case, "BASFRQ is 50 Hz, but frequency_hz is 60")
        text, warnings = first_study(str(tmp_path / "grid.raw"), None, one_point=True)
        assert "\nfrequency_hz: 50 " in text
        assert not [warning for warning in warnings if "BASFRQ" in warning]

    def test_the_fingerprint_is_that_of_the_reader_built_on_pypowsybl(self, tmp_path):
        write_raw(tmp_path)
        case = load_case("grid.raw", tmp_path)
        digest = hashlib.sha256()
        _feed(digest, (case.buses, case.branches, case.generators))
        assert digest.hexdigest()[:16] == "1e013f0adedeace5"


class TestCorrections:
    @pytest.mark.parametrize(
        ("keys", "factor"),
        [
            ({"table": "1,0.9,0.8,1.1,1.2,0,0"}, 1.04),
            ({"table": "1,0.9,0.8,1.0,1.3"}, 1.3),
            ({"table": "1,-30,1.6,0,1,30,1.3", "tap": "1.02,0,-10"}, 1.2),
            ({"table": "1,0.5,1,1.5,2", "tap": "1.02,0,1.25", "cod": -3}, 1.75),
            (
                {"table": "1,0.9,1,0,1.0,1,0\n1.04,1.2,0.02,0,0,0\n2,0.9,3,0,1.1,3,0", "version": 34},
                1.1 + 0.01j,
            ),
            ({"table": "2,0.9,3,1.1,3"}, 1.0),
        ],
    )
    def test_the_factor_is_taken_at_the_files_tap_or_angle(self, tmp_path, keys, factor):
        case = loaded(tmp_path, raw(tab=1, **keys))
        assert complex(case.branches.r_pu[3], case.branches.x_pu[3]) == pytest.approx((0.002 + 0.3j) * factor)
        assert bool(said(case, "table that it names is missing")) == (factor == 1)

    def test_it_applies_to_one_winding_of_three(self, tmp_path):
        table = "0 / END OF IMPEDANCE", "4,0.9,2,1.1,2\n0 /"
        plain = load_case(str(write_raw(tmp_path, table))).branches.x_pu
        winding = "95,0,0,0,0,1.1,0.9,1.1,0.9,33,"
        corrected = load_case(str(write_raw(tmp_path, table, (f"{winding}0", f"{winding}4")))).branches.x_pu
        assert corrected[8:] == pytest.approx(plain[8:] * [1, 2, 1])

    def test_a_table_out_of_order_is_refused(self, tmp_path):
        with pytest.raises(InputError, match=r"raw:\d+: .*table 1 needs points whose T rises"):
            loaded(tmp_path, raw(tab=1, table="1,1.1,1,0.9,1"))


class TestLineReactors:
    @pytest.mark.parametrize(("ends", "bus"), [("0.01,-0.3,0,0", 2), ("0,0,0.01,-0.3", 1)])
    def test_it_acts_at_its_end_and_trips_with_its_line(self, tmp_path, ends, bus):
        case = loaded(tmp_path, raw(ends=ends))
        state, on_bus = solved(case), solved(loaded(tmp_path, raw(shunt=f"{bus},'R',1,1,-30")))
        assert state.vm_pu == pytest.approx(on_bus.vm_pu, abs=1e-9)
        metered = "from_mva" if bus == 2 else "to_mva"
        drawn = (1 + 30j) * state.vm_pu[bus - 1] ** 2
        assert getattr(state, metered)[1] == pytest.approx(getattr(on_bus, metered)[1] + drawn)
        assert solved(case, LINE_B).vm_pu == pytest.approx(solved(loaded(tmp_path, raw()), LINE_B).vm_pu)


class TestFixedInjections:
    @pytest.mark.parametrize(
        ("order", "sent", "received"),
        [("1,10,60", 60, 60 - 10 * 0.198684**2), ("1,10,-60", 60.4, 60), ("2,10,200", 60.4, 60)],
    )
    def test_a_dc_line_by_power_or_current(self, tmp_path, order, sent, received):
        case = loaded(tmp_path, raw(dc=DC_LINE.replace("1,10,60", order)))
        assert case.buses.fixed_mva.real == pytest.approx([sent, 0, -received], abs=1e-4)
        assert case.buses.pd_mw.tolist() == [0, 110, 70]
        assert said(case, "DC line 'LINK' is taken as fixed injections")
        # The textbook's approximation: the power factor is the DC voltage over its value at no load.
        factor = 300 / (2 * 1.3505 * 230 * 0.52)
        assert case.buses.fixed_mva[2].imag == pytest.approx(received * math.tan(math.acos(factor)), rel=0.01)

    @pytest.mark.parametrize(
        ("keys", "drawn"),
        [
            ({"vsc": VSC_LINE}, [40.5811, 0, -40 - 30j]),
            ({"mtdc": MULTI_TERMINAL}, [10 + 5j, -6 + 3j, -4 + 2j]),
            ({"facts": "'UPFC',2,3,1,10,2"}, [0, 10 + 2j, -10 - 2j]),
            ({"facts": "'UPFC',2,3,0,10,2"}, [0, 0, 0]),
        ],
    )
    def test_other_devices_follow_their_schedules(self, tmp_path, keys, drawn):
        assert loaded(tmp_path, raw(**keys)).buses.fixed_mva == pytest.approx(drawn, abs=1e-3)

    def test_a_series_device_of_constant_impedance_is_a_branch(self, tmp_path):
        case = loaded(tmp_path, raw(facts="'TCSC',2,3,3" + ",0" * 12 + ",0.001,0.4"))
        assert (case.branches.x_pu[4], case.branch_ids[4].id) == (0.4, "TCSC")
        assert not case.buses.fixed_mva.any()

    def test_a_solved_state_gives_a_statcom_its_mvar(self, tmp_path):
        with_load = loaded(tmp_path, raw(load="3,'S',1,1,1,0,-37"))
        case = loaded(tmp_path, solved_raw(tmp_path, with_load, facts="'SVC',3,0,1"))
        assert case.buses.fixed_mva == pytest.approx([0, 0, -37j], abs=0.01)
        assert departure(case, case_dispatch(case)) is None

    @pytest.mark.parametrize(
        ("row", "received"), [("10 9 2 -3", 9), ("10 10 2 -3" + " 0" * 8 + " 1 0.05", 8.5)]
    )
    def test_a_matpower_dc_line_in_the_optimal_dispatch(self, tmp_path, row, received):
        case = loaded(tmp_path, f"{ODDITIES.read_text()}mpc.dcline = [7 33 1 {row}];\n", "a.m")
        drawn = dict(zip(case.buses.number.tolist(), case.buses.fixed_mva.tolist(), strict=True))
        assert (drawn[7], drawn[33]) == (10 - 2j, complex(-received, 3))
        buses, fixed = case.buses, case.buses.fixed_mva
        as_load = replace(buses, pd_mw=buses.pd_mw + fixed.real, qd_mvar=buses.qd_mvar + fixed.imag)
        same = replace(case, buses=replace(as_load, fixed_mva=0 * fixed))
        ours, theirs = (optimal_dispatch(each, 0.95, 0.0).pg_mw for each in (case, same))
        assert ours == pytest.approx(theirs, abs=1e-5)

    def test_it_is_neither_shed_nor_scaled_and_the_meters_balance(self, tmp_path):
        study = study_of(tmp_path, raw(dc="'EXPORT',1,0,25,300\n2\n1"), limits={"line": 1.4})
        flow, pre, post = event(study)
        solver = study.solver(flow.network)
        best = solver.solve(pre, post)
        assert best.shed_mw == pytest.approx(solver.solve_ipopt(pre, post).shed_mw, abs=1e-3)
        after = carry_out(flow, pre, post, best.reserve_mw, best.shed_mw)
        assert loading(after, study.limits).max() == pytest.approx(0.98, abs=1e-4)
        meters = Meters(study.case)
        for state in (after, flow.solve(0.5 * pre.pd_mw, 0.5 * pre.qd_mvar)):
            for site in meters.sites:
                read = dict(zip(site.signals, meters.read(state)[site.span], strict=True))
                leaving = sum(-v if name == PG else v for name, v in read.items() if name.endswith("_mw"))
                shunt = study.case.buses.gs_mw[site.index] * read["vm_pu"] ** 2
                assert leaving + shunt == pytest.approx(0, abs=1e-6)
                assert read.get("branch_6_p_mw") == (pytest.approx(25) if site.number == 2 else None)
                assert max(line_signals(site)) < 4

    def test_new_equipment_enters_the_fingerprint(self, tmp_path):
        texts = raw(), raw(dc=DC_LINE), raw(ends="0,-0.2,0,0"), raw(ends="0,0,0,-0.2")
        assert len({fingerprint(study_of(tmp_path, text)) for text in texts}) == 4

    @pytest.mark.skipif(not find_spec("andes"), reason="needs the dynamics extra")
    def test_the_time_domain_carries_links_and_reactors(self, tmp_path):
        from gridshed_trainer.dynamics.plant import Switching, TimeDomainPlant

        study, rng = study_of(tmp_path, raw(dc=DC_LINE, ends="0,-0.3,0,0")), np.random.default_rng(0)
        plant = TimeDomainPlant(study, study.nominal, [Switching(0.2, LINE_B)], rng, load_exponents=(0, 0))
        frames = [plant.step() for _ in range(30)]
        assert frames[2].from_mva == pytest.approx(study.nominal.from_mva, abs=1e-3)
        last = frames[-1]
        leaving = last.to_mva[0] + last.from_mva[2] + complex(last.pd_mw[1], last.qd_mvar[1])
        assert leaving == pytest.approx(8j * last.vm_pu[1] ** 2, abs=0.2)
        assert last.fixed_mva == pytest.approx(study.case.buses.fixed_mva)


class TestCurrentRatings:
    @pytest.mark.parametrize(
        ("flags", "currents"), [("0,1", [1, 1, 1, 0]), ("1,0", [0, 0, 0, 1]), ("-1,0", [0] * 4)]
    )
    def test_the_first_line_says_which_ratings_are_currents(self, tmp_path, flags, currents):
        study = study_of(tmp_path, raw(flags=flags))
        state, branches = event(study)[2], study.case.branches
        amperes = np.abs(
            [state.from_mva / state.vm_pu[branches.from_bus], state.to_mva / state.vm_pu[branches.to_bus]]
        )
        flows = np.where(currents, amperes, np.abs([state.from_mva, state.to_mva])).max(axis=0)
        assert loading(state, study.limits) == pytest.approx(flows / [90, 90, 90, 150])

    def test_both_solvers_shed_down_to_the_current(self, tmp_path):
        study = study_of(tmp_path, raw(flags="1,1").replace("-150,1.02", "-150,0.97"))
        flow, pre, post = event(study)
        solver = study.solver(flow.network)
        fast, slow = solver.solve(pre, post), solver.solve_ipopt(pre, post)
        assert (fast.method, slow.method) == ("newton", "ipopt")
        assert fast.alpha_shed == pytest.approx(slow.alpha_shed, abs=1e-3)
        after = carry_out(flow, pre, post, fast.reserve_mw, fast.shed_mw)
        assert abs(after.from_mva[1]) / after.vm_pu[1] == pytest.approx(0.98 * 90, rel=0.01)
        assert (flow_mva(after)[1], fast.flow_mva[1]) == pytest.approx((0.98 * 90,) * 2, abs=1e-3)

    def test_derivatives_against_finite_differences(self, tmp_path):
        study = study_of(tmp_path, raw(flags="1,1"))
        flow, pre, post = event(study)
        moved = carry_out(flow, pre, post, np.zeros(3), np.array([0, 1e-3, 0]))
        by_shed = sensitivities(flow, post, range(4), []).flow_by_shed[:, 1]
        assert by_shed == pytest.approx((flow_mva(moved) - flow_mva(post)) / 1e-3, abs=1e-4)
        formulator = Formulator(flow.network, study.prices, study.limits, "deployable", 0.0, 0.0)
        program, point = formulator.program(pre, post, post.energised), formulator.start(post)
        at = residuals(program, point)
        point.x[VM, 1] += 1e-7
        slope = (residuals(program, point).excess - at.excess)[1] / 1e-7
        assert at.excess_gradient[1, 1] == pytest.approx(slope, rel=1e-4)


class TestStoredState:
    def left(self, folder, text):
        return said(study_of(folder, text).case, "stored state")

    def test_a_solved_case_and_a_flat_start_say_nothing(self, tmp_path):
        assert self.left(tmp_path, solved_raw(tmp_path)) == self.left(tmp_path, raw()) == []

    @pytest.mark.parametrize("stale", [False, True])
    def test_a_swing_unit_past_its_q_limit_keeps_the_files_state(self, tmp_path, stale):
        text = solved_raw(tmp_path)
        stated = next(line for line in text.split("\n") if "G1" in line).split(",")[3]
        study = study_of(tmp_path, text.replace(f"{stated},150,-150", f"{0 if stale else stated},10,-10"))
        assert study.nominal.vm_pu == pytest.approx(study.case.buses.vm_pu, abs=1e-5)
        assert said(
            study.case, f"generator 1 (unit 'G1' at the swing bus 1 WEST) gives {float(stated):.1f} Mvar"
        )

    @pytest.mark.parametrize(
        ("old", "new", "words"),
        [
            ("-150,1.02", "-150,1.04", "setpoint of generator 1 at bus 1 WEST is 1.0400 pu, but the file's"),
            ("70,15", "70,45", "leave 0.0 MW and 30.0 Mvar unbalanced at bus 3 EAST"),
        ],
    )
    def test_a_departure_has_its_size_place_and_cause(self, tmp_path, old, new, words):
        study = study_of(tmp_path, solved_raw(tmp_path).replace(old, new))
        (warning,) = said(study.case, "stored state")
        off_pu = np.abs(study.nominal.vm_pu - study.case.buses.vm_pu)
        assert f"by {off_pu.max():.4f} pu at bus 3 EAST" in warning
        assert words in warning

    def test_another_unit_past_its_q_limit_is_named(self, tmp_path):
        with_load = loaded(tmp_path, raw(load="3,'S',1,1,1,0,-40"))
        unit = f"3,'C',0,40,5,-5,{solved(with_load).vm_pu[2]:.6f},0,50,0,1,0,0,1,1,100,0,0"
        text = solved_raw(tmp_path, with_load, unit=unit).replace("'EAST',230,1", "'EAST',230,2")
        (warning,) = self.left(tmp_path, text)
        assert "needs 40.0 Mvar from generator 2 at bus 3 EAST, against the Q limits of -5 to 5" in warning

    def test_the_cause_joins_the_error_where_there_is_no_power_flow(self, tmp_path):
        with pytest.raises(InputError, match=r"no power flow.*Likely cause.* 900.0 Mvar unbalanced at bus 3"):
            study_of(tmp_path, solved_raw(tmp_path).replace("70,15", "70,915"))

    def test_the_ends_of_a_jumper_balance_together(self, tmp_path):
        text = solved_raw(tmp_path, loaded(tmp_path, raw(load="3,'S',1,1,1,0,-37")), facts="'SVC',4,0,1")
        east = next(line for line in text.split("\n") if "EAST" in line)
        text = text.replace(east, f"{east}\n4{east[1:]}").replace("0 / end of line", "3,4,'J',0,0\n0 /")
        assert loaded(tmp_path, text).buses.fixed_mva[3] == pytest.approx(-37j, abs=0.01)

    def test_init_checks_a_case_that_it_dispatches_anew(self):
        _, warnings = first_study("matpower:case14", None, one_point=True)
        assert any("`dispatch: case`" in line and "generator 1 at bus 1" in line for line in warnings)


def test_a_file_with_no_p_limits_at_all_gets_them_from_its_outputs(tmp_path):
    case = loaded(tmp_path, raw().replace("1,100,400,0", "1,100,0,0"))
    assert (case.generators.pmin_mw[0], case.generators.pmax_mw[0]) == (0, pytest.approx(1.2 * 181))
    assert any("PT and PB are 0 for every unit" in warning for warning in case.warnings)
    assert not any("every unit" in warning for warning in loaded(tmp_path, raw()).warnings)
