"""A local study from end to end: on a Dask cluster, killed in each stage, and then revised."""

import json
import shutil
from dataclasses import replace

import numpy as np
import onnx
import pytest

from gridshed_agent.model import load_model
from gridshed_trainer.data.generate import generate
from gridshed_trainer.data.store import open_dataset
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.local.waking import WakingSimulation
from gridshed_trainer.evaluation.runs import Runner
from gridshed_trainer.evaluation.timed import Event, occurrence_of
from gridshed_trainer.evaluation.trials import Origin
from gridshed_trainer.evaluation.variants import Variant
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.readers import case_path
from gridshed_trainer.models import read_models
from gridshed_trainer.parallel import Workers
from gridshed_trainer.pipeline import run_stages
from gridshed_trainer.study.study import load_study
from tests.support.cluster import cluster
from tests.support.studies import write_study
from tests.support.trainer_process import TrainerProcess
from tests.support.waiting import wait_for

CASE = case_path("pglib:case30_ieee").read_text()
KEYS = {
    "case": "grid.m",
    "operating_points": {"level": [0.9, 0.99], "regions": 0.01, "samples": 30, "local": True},
    "limits": {"margin": 0.03},
    "contingencies": [{"branches": [row]} for row in (2, 4, 7, 9, 12, 20, 23, 30, 33, 39)],
    "samples": 14,
    "audit_share": 0,
    "training": {"epochs": 150, "test_share": 0.1, "hidden": [16, 12]},
    "evaluation": {
        **{"points": 4, "unseen_pairs": 1, "quiet_hours": 0.003, "quiet_buses": 1},
        **{"timed_overloading": 5, "timed_harmless": 12, "timed_near_limit": 1, "timed_disturbances": 1},
    },
    "gate": {"peers_affordable_relieved_pct_min": 80, "needless_shed_pct_max": 10, "quiet_sheds_max": 0},
}
STORED = ("dataset/*/chunk_*.npz", "dataset/*/networks_*/task_*.json", "dataset/*/evaluation/trials_*.json")


def study_in(folder, case=CASE):
    (folder / "grid.m").write_text(case)
    return write_study(folder, **KEYS)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The folder, and the time of each file that was there when a run was killed."""
    folder, left = tmp_path_factory.mktemp("local"), {}
    with cluster(folder / "worker") as (address, _):
        command = ("build", study_in(folder), "--out", folder / "out", "--scheduler", address)
        for number, pattern in enumerate(STORED):
            with TrainerProcess(folder / f"run_{number}", *command) as run:
                wait_for(
                    lambda p=pattern, r=run: any((folder / "out").glob(p)) or r.process.poll(), pattern, 400
                )
                if number == 0:  # a chunk counts once its notes are there too
                    wait_for(lambda: len(list((folder / "out").glob(STORED[0]))) > 1, "a second chunk", 400)
                assert run.process.poll() is None
            first = min((folder / "out").glob(pattern), key=lambda path: path.stat().st_mtime_ns)
            left[first] = first.stat().st_mtime_ns
        with TrainerProcess(folder / "last_run", *command) as run:
            assert run.finish() == 0
    return folder, left


def test_a_killed_build_keeps_what_each_stage_had_finished(built):
    folder, left = built
    assert len(left) == len(STORED)
    assert {path: path.stat().st_mtime_ns for path in left} == left
    assert not list((folder / "worker").rglob("*.onnx"))


def test_the_report_weights_its_trials_back_and_clears_the_models(built):
    out = built[0] / "out"
    report = json.loads((out / "report.json").read_text())
    shares, lines = report["survey"]["groups"]["branch_outages"], report["survey"]["violations"]["affordable"]
    assert sum(shares.values()) == pytest.approx(100)
    assert 15 < shares["line"] < 45  # of the ten outages, two always overload a line, and two may
    assert lines["modes"]["peers"]["relieved"]["of"] == 5
    assert lines["modes"]["peers"]["relieved"]["pct"] == pytest.approx(
        report["headline"]["peers_curable_relieved_pct"]
    )
    assert len(list(out.glob("bus_*.onnx"))) == 30
    assert load_model(out / "bus_5.onnx").decider.card.release == "cleared"
    assert 'id="violations"' in (out / "report.html").read_text()


@pytest.mark.parametrize("row", [2, 7, 20])
def test_agents_that_sleep_until_they_see_something_act_as_those_that_never_do(built, row, monkeypatch):
    study = load_study(built[0] / "study.yaml")
    fleet = Fleet(study, read_models(built[0] / "out"), built[0])
    event = occurrence_of(study.at(1000), Event(Contingency((row,)), Origin(1000, 0)))

    def course():
        with Runner(fleet) as runner:
            return runner.run(event, Variant(correction="peers", networks=row != 7))

    with fleet.in_lock_step() as agents:
        assert isinstance(agents, WakingSimulation)
    sleeping = course()
    monkeypatch.setattr(type(study), "is_local", False)
    awake = course()
    assert bool(awake.acted) == (row != 20)
    assert (sleeping.acted, sleeping.result.secure) == (awake.acted, awake.result.secure)
    assert sleeping.result.shed_mw == pytest.approx(awake.result.shed_mw, rel=0.03)


def test_a_new_rating_retrains_the_buses_near_it_and_carries_the_others_over(built, tmp_path):
    out = shutil.copytree(built[0] / "out", tmp_path / "out")
    case = load_study(built[0] / "study.yaml").case
    row = 39  # the line from bus 29 to bus 30, at the edge of the grid
    lines = CASE.splitlines()
    at = lines.index("mpc.branch = [") + row
    lines[at] = lines[at].replace(f" {case.branches.rate_mva[row - 1]:g}", " 20")
    study = load_study(study_in(tmp_path, "\n".join(lines)))

    report = run_stages(study, out, Workers(1))
    revision = open_dataset(study, out).revision
    assert report["survey"]["changes"] == ["branch 39: its rating went from 28 to 20 MVA"]
    assert revision.buses == {29, 30}
    assert 0 < report["survey"]["carried_over"] < report["survey"]["trials"]
    assert report["gate"]["cleared"]
    old, new = (onnx.load(folder / "bus_5.onnx").graph for folder in (built[0] / "out", out))
    assert old == new
    old, new = (load_model(folder / "bus_30.onnx").decider.card for folder in (built[0] / "out", out))
    assert {line.row: line.rating_mva for line in new.lines}[row] == 20
    assert not np.array_equal(old.self_tests[0].pre, new.self_tests[0].pre)

    other_seed = replace(
        study.settings, evaluation=replace(study.settings.evaluation, seed=1, timed_overloading=1)
    )
    again = run_stages(replace(study, settings=other_seed), out, Workers(1), ("evaluate",))
    assert again["survey"]["carried_over"] == 0
    assert generate(study, out, Workers(1), full=True).revision is None
