"""A study's tables of costs, reserves, contingencies and forecast load."""

import pickle
import shutil
import time
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gridshed_agent.errors import InputError
from gridshed_trainer.commands.solve import solve_outage
from gridshed_trainer.data.fingerprint import fingerprint
from gridshed_trainer.data.plan import plan_scenarios
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.readers import load_case
from gridshed_trainer.grid.readers.element_ids import branch_ids
from gridshed_trainer.study.forecast import with_forecast
from gridshed_trainer.study.outage_list import read_outages
from gridshed_trainer.study.prices import bus_prices
from gridshed_trainer.study.settings import CostSettings, LoadSettings
from gridshed_trainer.study.study import load_study
from tests.support.studies import ROOT, small_study

EXAMPLES = ROOT / "configs/studies/tables"
IEEE30, IEEE118 = load_case("pglib:case30_ieee"), load_case("pglib:case118_ieee")
DAY = "time,pd_mw\n2027-01-18 16:00,260\n2027-01-18 17:00,270\n2027-01-18 18:00,290\n2027-01-18 19:00,264\n"
seeded = settings(
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@pytest.fixture
def table(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text)
        return tmp_path / "table.csv"

    return write


def forecast(path, **keys):
    return with_forecast(IEEE30, LoadSettings(forecast=path, **keys), redispatch=False)


def by_bus(study, key):
    result = solve_outage(study, Contingency((2,)))
    assert result["status"] == "optimal"
    return {bus["bus"]: bus[key] for bus in result["buses"]}


def test_the_example_sets_what_its_tables_say():
    study = load_study(EXAMPLES / "study.yaml")
    prices, at = study.prices, [4, 6, 7, 20, 29]
    assert prices.shed_price[at].tolist() == [35, 40, 32, 35, 35]
    assert prices.shed_price_full[at].tolist() == [165, 150, 56, 100, 100]
    assert prices.shed_share[at] == pytest.approx([0.3, 0.5, 0.5, 0, 0.5])
    assert prices.reserve_share[:3] == pytest.approx([0.04, 7.5 / 92, 0.05])
    assert prices.reserve_price[:3].tolist() == [30, 28, 30]
    outages = [(entry.branches, entry.generators) for entry in study.settings.contingencies]
    assert outages == [((2,), ()), ((6, 14), ()), ((), (6,))]
    assert study.nominal.pd_mw.sum() == pytest.approx((275.2 + 281.0) / 2)
    assert study.nominal.freq_hz == pytest.approx(60, abs=1e-4)


def test_the_fingerprint_follows_content_and_a_worker_needs_no_file(tmp_path):
    copy = shutil.copytree(EXAMPLES, tmp_path / "copy")
    original = fingerprint(load_study(EXAMPLES / "study.yaml"))
    sent, seen = pickle.dumps(load_study(copy / "study.yaml")), {original}
    for name, old, new in [
        ("costs", "70%", "60%"),
        ("reserves", "7.5", "7"),
        ("contingencies", "line,2", "line,3"),
        ("forecast", "281.0", "280"),
    ]:
        path = copy / f"{name}.csv"
        path.write_text(path.read_text().replace(old, new))
        seen.add(fingerprint(load_study(copy / "study.yaml")))
    assert len(seen) == 5
    shutil.rmtree(copy)
    assert fingerprint(pickle.loads(sent)) == original
    assert plan_scenarios(pickle.loads(sent))[1].contingency == Contingency((6, 14))


def test_critical_load_is_spared_and_priority_sheds_less(tmp_path, table):
    plain = by_bus(small_study(tmp_path), "shed_mw")
    first, second = sorted(plain, key=plain.get)[-2:]
    table(f"bus,critical_share,priority\n{first},100%,\n{second},,10\n")
    shed = by_bus(small_study(tmp_path, costs={"table": "table.csv"}), "shed_mw")
    assert shed[first] == pytest.approx(0, abs=1e-6)
    assert 0 < shed[second] < plain[second] / 2


@pytest.mark.parametrize("reserve_mw", [0, 2])
def test_a_reserve_in_mw_bounds_the_solution(tmp_path, table, reserve_mw):
    table(f"bus,reserve_mw\n1,0\n2,{reserve_mw}\n")
    reserves = by_bus(small_study(tmp_path, costs={"reserves": "table.csv"}), "reserve_mw")
    assert reserves[2] == pytest.approx(reserve_mw, abs=1e-3)
    assert reserves[1] < -1


def test_priorities_that_look_like_ranks_get_a_warning(table):
    _, warnings = bus_prices(CostSettings(table=table("bus,priority\n5,1\n7,2\n")), IEEE30)
    assert "a weight, not a rank" in warnings[0]


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("table", "bus,shed_price\n31,40", ":2: column 'bus': bus 31 is not in case30_ieee"),
        ("table", "bus,shed_price\n5,40\n\n5,41", ":4: duplicate bus, first given on line 2"),
        ("table", "bus,shed_prise\n5,40", ":1: unknown column 'shed_prise'; did you mean 'shed_price'"),
        ("table", "bus,Remarks\n5,40", ":1: the table sets nothing"),
        ("table", "bus,shed_price\n5,120", r":2: shed_price_full \(100\) must be above"),
        ("table", "bus,shed_price\n2,20", ":2: .*reserves go first"),
        ("table", "bus,critical_share\n5,20", ":2: .*share from 0 to 1"),
        ("table", "bus,priority\n5,high\n7,2", ":3: .*low, normal or high"),
        ("table", "bus,shed_price\n5,#N/A", ":2: .*expected a number"),
        ("reserves", "bus,reserve_mw\n3,1", ":2: .*bus 3 has no generator"),
        ("reserves", "bus,reserve_mw\n2,100", ":2: .*more than the 92 MW"),
        ("reserves", "bus,reserve_mw,reserve_share\n2,1,1%", ":2: .*not both"),
        ("reserves", "bus,reserve_price\n2,50", ":2: .*reserves go first"),
    ],
)
def test_a_bad_price_table(table, key, text, message):
    with pytest.raises(InputError, match="table.csv" + message):
        bus_prices(CostSettings(**{key: table(text)}), IEEE30)


@settings(seeded, max_examples=40)
@given(
    st.lists(st.frozensets(st.integers(1, 186), min_size=1, max_size=3), min_size=1, max_size=6, unique=True),
    st.randoms(),
)
def test_outages_come_back_however_they_are_named_and_ordered(table, outages, random):
    rows = []
    for name, outage in enumerate(outages):
        for row in outage:
            element = branch_ids(IEEE118)[row - 1]
            start, end = random.sample(element.buses, 2)
            ways = [f"{row},,,", f",{start},{end},{element.id}", f"{row},{start},{end},{element.id}"]
            rows.append(f"{random.choice(['n', 'N'])}{name},{random.choice(ways)}")
    random.shuffle(rows)
    found = read_outages(table("\n".join(["Name,Branch,From Bus,To Bus,CKT", *rows])), IEEE118)
    assert sorted(found) == sorted(Contingency(tuple(sorted(outage))) for outage in outages)


def test_parallel_circuits_count_in_the_files_order(table):
    found = read_outages(table("from_bus,to_bus,circuit\n49,42,2\n42,49,'1 '\n"), IEEE118)
    assert found == [Contingency((67,)), Contingency((66,))]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("branch\n187", ":2: .*at most 186"),
        ("branch\n38,127", ":2: .*(ambiguous|at most)"),
        ("branch\n5\n5", ":3: duplicate outage of branch 5, first given on line 2"),
        ("name,branch\na,5\na,5", ":3: branch 5 is in this outage already"),
        ("name,branch\na,5\n,6", ":3: .*name every row, or none"),
        ("name,branch\na,", ":2: names no element"),
        ("from_bus,to_bus\n1,118", ":2: the case has no branch between buses 1 and 118"),
        ("from_bus,to_bus\n1,", ":2: give both"),
        ("from_bus,to_bus\n42,49", ":2: give the circuit.*choose from 1, 2"),
        ("from_bus,to_bus,circuit\n1,2,2", ":2: there is no circuit '2'"),
        ("branch,from_bus,to_bus\n2,1,2", ":2: .*branch 2 is not the one at these buses, which is 1"),
        ("generator_bus\n2", ":2: the case has no generator at bus 2"),
        ("name,brnch\na,1", ":1: unknown column 'brnch'; did you mean 'branch'"),
    ],
)
def test_a_bad_contingency_table(table, text, message):
    with pytest.raises(InputError, match="table.csv" + message):
        read_outages(table(text), IEEE118)


def test_an_element_out_of_service_cannot_be_lost(table):
    case = replace(IEEE30, branches=replace(IEEE30.branches, in_service=np.arange(41) > 0))
    with pytest.raises(InputError, match=":2: branch 1 is already out of service"):
        read_outages(table("from_bus,to_bus\n2,1"), case)


def test_entries_after_a_table_keep_their_place_in_messages(tmp_path, table):
    table("generator\n3\n4\n")
    study = small_study(tmp_path, contingencies=[{"file": "table.csv", "samples": 7}, {"branches": [2]}])
    assert [entry.samples for entry in study.settings.contingencies] == [7, 7, None]
    assert study.entry_places == (0, 0, 1)


@pytest.mark.parametrize(
    ("keys", "total_mw"),
    [
        ({}, 275),
        ({"hours": 2}, 265),
        ({"start": "2027-01-18 17:00"}, 270),
        ({"start": "2027-01-18 17:00", "hours": 1}, 270),
        ({"start": "18.01.2027 17:30", "hours": 1}, 280),
        ({"start": "2027-01-18 19:59"}, 264),
    ],
)
def test_the_centre_is_the_middle_of_the_span(table, keys, total_mw):
    buses = forecast(table(DAY), **keys).buses
    assert buses.pd_mw == pytest.approx(IEEE30.buses.pd_mw * total_mw / 283.4)
    assert buses.qd_mvar == pytest.approx(IEEE30.buses.qd_mvar * total_mw / 283.4)


def test_a_span_wider_than_the_sampling_gets_a_warning(table):
    assert "from 0.945 to 1.055" in forecast(table(DAY)).warnings[-1]
    assert forecast(table(DAY), scale=(0.9, 1.1)).warnings == IEEE30.warnings


def test_now_takes_the_row_in_force(table):
    now = int(time.time())
    path = table(f"time,pd_mw\n{now - 4000},250\n{now - 400},260\n{now + 3200},270\n")
    assert forecast(path, start="now").buses.pd_mw.sum() == pytest.approx(260)


def test_a_forecast_by_bus_and_time(table):
    rows = "Time,Bus,MW\n2027-01-18,7,20\n2027-01-19,5,47.1\n2027-01-19,7,22\n2027-01-18,5,47.1\n"
    case = forecast(table(rows))
    assert case.buses.pd_mw[[4, 6, 7]].tolist() == [47.1, 21, 30]
    assert case.buses.qd_mvar[4] == pytest.approx(19 / 2)
    assert "no forecast, so the case's load stays: buses 2, 3" in case.warnings[0]
    assert forecast(table("bus,pd_mw,qd_mvar\n5,90,-3")).buses.qd_mvar[4] == -3


def test_the_files_own_dispatch_follows_the_forecast(tmp_path, table):
    table("pd_mw\n240\n")
    keys = {"case": "matpower:case14", "dispatch": "case"}
    before, after = (
        small_study(tmp_path, **keys),
        small_study(tmp_path, loads={"forecast": "table.csv"}, **keys),
    )
    assert after.dispatch.pg_mw.sum() - before.dispatch.pg_mw.sum() == pytest.approx(240 - 259)
    assert after.nominal.freq_hz == pytest.approx(60, abs=0.01)  # 19 MW on the governors would be 0.07 Hz
    table("pd_mw\n900\n")
    with pytest.raises(InputError, match="the units can follow only"):
        small_study(tmp_path, loads={"forecast": "table.csv"}, **keys)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (DAY, {"start": "2027-01-18 20:00"}, "runs from 2027-01-18 16:00 to 2027-01-18 20:00"),
        (DAY, {"start": "2027-01-18 15:00"}, "asks for 2027-01-18 15:00"),
        (DAY, {"hours": 24}, "asks for 2027-01-18 16:00 to 2027-01-19 16:00"),
        (DAY, {"start": "2027-01-18T17:00Z"}, "has a time zone"),
        (DAY + "2027-01-18 19:00,1", {}, ":6: duplicate time"),
        ("pd_mw\n270", {"hours": 1}, "no column 'time'"),
        ("pd_mw\n270\n280", {}, ":3: duplicate total"),
        ("pd_mw\n270000", {}, "is it in MW"),
        ("time,pd_mw\n17,270", {}, ":2: .*not a date and time"),
        ("bus,pd_mw\n5,", {}, ":2: .*the cell is empty"),
        ("time,bus,pd_mw\n2027-01-18,5,9\n2027-01-19,7,9", {}, ":2: .*no row for 2027-01-19"),
    ],
)
def test_a_bad_forecast(table, text, keys, message):
    with pytest.raises(InputError, match=message):
        forecast(table(text), **keys)


@pytest.mark.parametrize(
    ("loads", "message"),
    [
        ({"hours": 1}, "loads.hours: applies only to a forecast"),
        ({"forecast": "table.csv", "start": "01/02/2027 10:00"}, "loads.start: .*ambiguous"),
        ({"forecast": "absent.csv"}, "absent.csv: no such file"),
    ],
)
def test_bad_forecast_keys(tmp_path, loads, message):
    with pytest.raises(InputError, match=message):
        small_study(tmp_path, loads=loads)
