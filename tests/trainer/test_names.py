"""The case's names: taken in place of numbers, and shown beside them."""

import csv
import io
import json
from dataclasses import replace

import pytest
import yaml

from gridshed_agent.commands.init import first_config
from gridshed_agent.core.card import ModelCard
from gridshed_agent.errors import InputError
from gridshed_trainer.cli import main
from gridshed_trainer.data.fingerprint import fingerprint
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.readers import load_case
from gridshed_trainer.learning.export import format_2_fields
from gridshed_trainer.study.listing import listing
from gridshed_trainer.study.lookup import Lookup
from gridshed_trainer.study.outage_list import read_outages
from gridshed_trainer.study.study import load_study
from tests.support.named_grid import FORMULA, named_study, write_case
from tests.support.raw_case import write_raw
from tests.support.tiny_model import tiny_card


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return load_case(str(write_case(tmp_path_factory.mktemp("named"))))


@pytest.mark.parametrize(
    ("kind", "typed", "number"),
    [
        ("bus", " north,  HILL ", 10),
        ("bus", "Quay 115", 40),
        ("bus", "QUAY        230.00", 30),
        ("bus", "Quay 115 kV", 40),
        ("bus", "name:010", 50),
        ("bus", "20", 20),
        ("branch", "Mill-Race to North, Hill, circuit 2", 2),
        ("branch", "North, Hill-Mill-Race-1", 1),
        ("branch", "Mill-Race - Quay", 3),
        ("branch", "Quay to Quay", 4),
        ("branch", "bus 40 to bus 50", 5),
        ("generator", "coal 2", 2),
        ("generator", FORMULA, 3),
        ("generator", "North, Hill unit 2", 2),
        ("generator", "bus 10:1", 1),
    ],
)
def test_a_name_gives_its_number(case, kind, typed, number):
    assert getattr(Lookup(case), kind)(typed) == (number,)


@pytest.mark.parametrize(
    ("kind", "typed", "cause"),
    [
        ("bus", "Quay", r"ambiguous: it may be bus 30 \(230 kV\) or bus 40 \(115 kV\)"),
        ("bus", "Mill Rase", "unknown bus: .*did you mean 'Mill-Race'"),
        ("bus", "Quay 400", "unknown bus"),
        ("branch", "North, Hill to Mill-Race", "ambiguous: it may be branch 1 .* or branch 2"),
        ("branch", "North, Hill to Mill-Race ckt 3", "unknown branch"),
        ("branch", "20-30", "unknown branch"),
        ("generator", "North, Hill", r"ambiguous: it may be generator 1 \(Coal 1\)"),
        ("generator", "Peeker", "did you mean 'Peaker'"),
    ],
)
def test_an_ambiguous_or_unknown_name_is_refused(case, kind, typed, cause):
    with pytest.raises(ValueError, match=cause):
        getattr(Lookup(case), kind)(typed)


def test_a_number_wins_over_a_name_that_looks_like_it_but_not_in_silence(case, caplog):
    assert Lookup(case).bus("010") == (10,)
    assert "taken as bus 10; for bus 50 (115 kV), which has this name, write name:010" in caplog.text


def test_what_is_shown_can_be_typed(case, tmp_path):
    raw = Lookup(load_case(str(write_raw(tmp_path))))
    for lookup, branches, units in ((Lookup(case), 6, 3), (raw, 8, 4)):
        assert all(lookup.branch(lookup.labels.branch(row)) == (row,) for row in range(1, branches + 1))
        assert all(lookup.generator(lookup.labels.unit(row)) == (row,) for row in range(1, units + 1))
    assert raw.branch("G to C to E") == (9, 10, 11)


def test_a_study_by_names_is_the_study_by_numbers(tmp_path):
    def study(costs, forecast, outages, **keys):
        for name, text in (("costs", costs), ("forecast", forecast), ("outages", outages)):
            (tmp_path / f"{name}.csv").write_text(text)
        keys["contingencies"].append({"file": "outages.csv"})
        tables = {"costs": {"table": "costs.csv"}, "loads": {"forecast": "forecast.csv"}}
        return load_study(named_study(tmp_path, **tables, **keys))

    by_number = study(
        "bus,shed_price\n20,50\n50,60\n40,70\n",
        "bus,pd_mw\n20,95\n40,25\n",
        "branch,generator\n2,\n,3\n",
        contingencies=[{"branches": [3, 1], "generators": [2]}],
        training={"buses": [20, 40]},
    )
    by_name = study(
        "bus,shed_price\nmill-race,50\n'010,60\n40.0,70\n",
        "Bus name,pd_mw\nMill-Race,95\nQuay 115,25\n",
        'from_bus,to_bus,circuit,generator\n"North, Hill",20,2,\n,,,Peaker\n',
        contingencies=[{"branches": ["Mill-Race to Quay", "1"], "generators": ["Coal 2"]}],
        training={"buses": ["Mill-Race", "Quay 115"]},
    )
    assert by_name.settings == by_number.settings
    assert fingerprint(by_name) == fingerprint(by_number)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"training": {"buses": [20, "Quay"]}}, r"study.yaml:\d+: training.buses\[1\]: 'Quay' is ambiguous"),
        (
            {"contingencies": [{"generators": ["Gas"]}]},
            r"study.yaml:4: contingencies\[0\].generators\[0\]: unk",
        ),
        ({"contingencies": [{"generators": ["Peaker", 3]}]}, "study.yaml:3: .*lists a row twice"),
        ({"costs": {"table": "costs.csv"}}, "costs.csv:3: column 'bus': 'Quay' is ambiguous"),
    ],
)
def test_a_bad_name_is_refused_at_its_place(tmp_path, keys, message):
    (tmp_path / "costs.csv").write_text("bus,shed_price\n20,40\nQuay,50\n")
    with pytest.raises(InputError, match=message):
        load_study(named_study(tmp_path, **keys))


def test_rows_shows_names_as_text_and_reads_back(case, tmp_path, capsys):
    assert main(["rows", str(write_case(tmp_path))]) == 0
    text = capsys.readouterr().out
    rows = list(csv.DictReader(io.StringIO(text)))
    assert (rows[0]["from_name"], rows[0]["to_name"]) == ("North, Hill", "Mill-Race")
    assert (rows[5]["from_name"], rows[5]["to_name"]) == ("'010", f"'{FORMULA}")
    assert (rows[7]["generator_bus_name"], rows[7]["generator_name"]) == ("North, Hill", "Coal 2")
    (tmp_path / "all.csv").write_text(text)
    singles = [Contingency((k,)) for k in range(1, 7)] + [Contingency((), (k,)) for k in range(1, 4)]
    assert read_outages(tmp_path / "all.csv", case) == singles
    (tmp_path / "one.csv").write_text(f"from_name,to_name\n'010,'{FORMULA}\n")
    assert read_outages(tmp_path / "one.csv", case) == [Contingency((6,))]


@pytest.mark.parametrize("name", ["1E5", "3-4", "MAR 1", "true", "@A", "-x", "+x", "'x", "1.10", "#N/A"])
def test_no_name_becomes_a_number_a_date_or_a_formula(case, name):
    _, first, *_ = listing(replace(case, bus_names=(name, "MARINE 1", *case.bus_names[2:])))
    assert first[9:11] == [f"'{name}", "MARINE 1"]


def test_solve_names_what_is_violated_before_and_after(tmp_path, capsys):
    path = named_study(tmp_path, mvar_at_20=60, limits={"voltage_pu": [0.989, 1.1]})
    options = ["solve", str(path), "--branches", "North, Hill to Mill-Race, circuit 1"]
    assert main([*options, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    (line,), voltage = result["violated_lines"], result["violated_voltages"][0]
    assert (line["branch"], line["limit_mva"]) == (2, 80)
    assert line["loading_before"] == pytest.approx(result["max_loading_before"])
    assert line["loading_after"] == pytest.approx(0.98, abs=1e-3)
    assert (voltage["bus"], voltage["name"], voltage["limit_pu"]) == (20, "Mill-Race", 0.989)
    assert voltage["vm_before_pu"] < 0.989 <= voltage["vm_after_pu"] + 1e-6
    assert main(options) == 0
    text = [" ".join(row.split()) for row in capsys.readouterr().out.splitlines()]
    assert text[1] == "tripped: branch 1, North, Hill to Mill-Race, circuit 1"
    assert (
        f"{line['loading_before']:.1%} 98.0% 80.0 MVA branch 2, North, Hill to Mill-Race, circuit 2" in text
    )
    assert any(row.endswith("0.989 pu voltage at bus 20 (Mill-Race)") for row in text)


def test_options_take_names_among_numbers(tmp_path, capsys):
    path = str(named_study(tmp_path, contingencies=[{"branches": [1]}, {"branches": [2]}]))
    main(["solve", path, "--branches", "North, Hill-Mill-Race 2,5", "--generators", "Peaker,1"])
    headline = capsys.readouterr().out.splitlines()[0]
    assert headline.startswith(f"branches 2, 5 and generators 1, 3: buses 50 (010), 60 ({FORMULA}) are dark")
    assert main(["identify", path, "--bus", "North, Hill"]) == 0
    assert "bus 10 (North, Hill)" in capsys.readouterr().out
    assert main(["identify", path, "--bus", "Quay"]) == 2
    assert "--bus: 'Quay' is ambiguous" in capsys.readouterr().err


def test_a_model_carries_the_names_at_its_bus(tmp_path):
    study = load_study(named_study(tmp_path))
    assert format_2_fields(study, Meters(study.grid).sites[0])["names"] == {
        "bus": "North, Hill",
        "units": "Coal 1, Coal 2",
        "branch_1": "Mill-Race, circuit 1",
        "branch_2": "Mill-Race, circuit 2",
    }


def test_the_agents_init_shows_names_only_as_comments():
    plain = tiny_card(format_version=2)
    row = next(name for name in plain.signal_names if name.startswith("branch")).split("_")[1]
    names = {"bus": "Quay\nmode: active", f"branch_{row}": "{Mill}\u2028x: 1, circuit 2"}
    text = first_config(ModelCard.from_json(replace(plain, names=names).to_json()), "model.onnx")
    assert f"# The agent of bus {plain.bus} (Quay mode: active)," in text
    assert "({Mill} x: 1, circuit 2), + leaving this bus" in text
    assert yaml.safe_load(text) == yaml.safe_load(first_config(plain, "model.onnx"))
    with pytest.raises(ValueError, match="names are not a mapping to text"):
        replace(plain, names={"bus": 7})
