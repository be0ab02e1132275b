"""The evaluation over operating points, the default gate, and what the report says of both."""

import json
from collections import Counter
from contextlib import redirect_stdout
from io import StringIO

import pytest

from gridshed_agent.core.card import Release
from gridshed_agent.model import load_model
from gridshed_trainer.cli import main
from gridshed_trainer.evaluation.gate import apply_gate
from gridshed_trainer.evaluation.schedule import Outages, batches
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.study.settings import Gate
from tests.support.studies import ROOT, small_study, write_study

RANGE = {"level": [0.85, 1.0], "prior_outage_share": 0.3}
GOOD = {
    "curable_relieved_pct": 80.0,
    "needless_shed_pct": 0.5,
    "untrained_needless_shed_pct": 3.0,
    "made_insecure_pct": 0.0,
    "disturbance_shed_pct": 0.0,
    "quiet_sheds": 0,
}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """One bus that has seen only harmful outages, and no gate. Without generator 1 there is no power flow."""
    out = tmp_path_factory.mktemp("built")
    study = write_study(
        out,
        operating_points=RANGE | {"samples": 8},
        contingencies=[{"branches": [2]}, {"branches": [1]}, {"generators": [1]}],
        samples=20,
        no_action_share=0,
        training={"buses": [5], "hidden": [4], "epochs": 1, "loss": "absolute"},
        evaluation={"samples": 8, "points": 12, "unseen_pairs": 0, "quiet_hours": 0},
    )
    with redirect_stdout(StringIO()) as text:
        status = main(["build", str(study), "--out", str(out), "--workers", "1"])
    return out, status, text.getvalue(), json.loads((out / "report.json").read_text())


def test_a_miss_of_the_default_gate_exits_0_and_clears_nothing(built):
    out, status, text, report = built
    assert (status, report["gate"]["default"], report["gate"]["cleared"]) == (0, True, False)
    assert load_model(out / "bus_5.onnx").card.release is Release.NOT_CLEARED
    assert "the default gate was used\nNOT CLEARED\n" in text
    assert "and the default gate's curable_relieved_pct_min is 60" in text
    assert "the default gate was used" in (out / "report.html").read_text()


def test_the_default_gate_is_measured_on_what_the_study_does_not_list(built):
    report = built[3]
    assert None not in [check["value"] for check in report["gate"]["checks"]]
    assert report["through_time"]["untrained_needless_shed"]["of"] >= 10
    assert report["through_time"]["disturbance_shed"]["of"] >= 10
    assert report["quiet"]["frames"] > 0


def test_the_report_names_its_range_and_accounts_for_every_point(built):
    out, _, text, report = built
    conditions, page = report["conditions"], (out / "report.html").read_text()
    assert conditions["range"].startswith("85% to 100% of the case's load")
    assert conditions["range"] in text
    assert 8 <= conditions["points"] + sum(bad["points"] for bad in conditions["bad_points"]) <= 12
    levels = [band["level_pct"] for band in report["closed_loop"]["by_load_level"]]
    assert 80 < levels[0][0] < levels[-1][1] - 5 < 100
    assert page.index("85% to 100% of the case") < page.index('id="load-level"') < page.index("<table")


def test_an_outage_with_no_power_flow_is_given_to_its_relays(built):
    out, _, _, report = built
    found = {entry["name"]: entry for entry in report["closed_loop"]["collapses"]}
    assert (found["generator 1"]["defence"], found["branch 1"]["defence"]) == (
        "under_frequency",
        "under_voltage",
    )
    assert found["branch 1"]["shed_mw"] > 10
    assert "for under-voltage relays; a shed of" in (out / "report.html").read_text()


def test_every_outage_gets_the_same_samples_at_points_that_no_dataset_has(tmp_path):
    study = small_study(tmp_path, operating_points=RANGE, evaluation={"samples": 7, "points": 9})
    outages = Outages([Contingency((row,)) for row in range(1, 20)], {})
    tasks = [task for batch in batches(study, outages, 0.1) for task in batch]
    assert len({task.point for task in tasks}) == 9
    assert min(task.point for task in tasks) >= 10_000_000
    drawn = [outage for task in tasks for outage in task.outages]
    assert len(set(drawn)) == len(drawn)
    assert Counter(contingency for contingency, _, _ in drawn) == dict.fromkeys(outages.named, 7)


@pytest.mark.parametrize(
    ("changed", "missed"),
    [
        ({}, []),
        ({"needless_shed_pct": None}, []),
        ({"untrained_needless_shed_pct": None}, []),
        ({"needless_shed_pct": None, "untrained_needless_shed_pct": None}, ["needless_shed_pct"]),
        ({"needless_shed_pct": None, "untrained_needless_shed_pct": 98.0}, ["untrained_needless_shed_pct"]),
        ({"curable_relieved_pct": None}, ["curable_relieved_pct"]),
        ({"disturbance_shed_pct": 30.0}, ["disturbance_shed_pct"]),
    ],
)
def test_the_default_gate_needs_relief_and_some_harmless_outages(changed, missed):
    verdict = apply_gate(Gate(), GOOD | changed)
    assert [miss.split()[0] for miss in verdict["misses"]] == missed


def test_a_stated_gate_replaces_the_default_one():
    verdict = apply_gate(Gate(quiet_sheds_max=0), GOOD | {"curable_relieved_pct": 0.0})
    assert (verdict["cleared"], verdict["default"], len(verdict["checks"])) == (True, False, 1)


def test_a_report_of_the_first_release_is_drawn_with_its_one_point(tmp_path):
    released = (ROOT / "models/ieee118/report.json").read_text()
    assert "through_time" not in released
    (tmp_path / "report.json").write_text(released)
    assert main(["report", str(ROOT / "configs/studies/ieee118.yaml"), "--out", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text()
    assert "<h2>Cleared" in page
    assert "one operating point only" in page
    assert "each load at 95% to 105%" in page
