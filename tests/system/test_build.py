"""`build` on a small study, and what the agent makes of its models."""

import json
import shutil

import pytest

from gridshed_agent.core.card import Release
from gridshed_agent.model import load_model
from gridshed_trainer.cli import main
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.study.study import load_study
from tests.support.agent_process import run_agent, write_config
from tests.support.snapshots import snapshots
from tests.support.studies import write_study
from tests.support.waiting import free_port

KEYS = {
    "samples": 300,
    "training": {"hidden": [16, 16], "epochs": 200},
    "evaluation": {"samples": 30, "unseen_pairs": 10, "quiet_hours": 0.01, "quiet_buses": 2}
    | {"timed_overloading": 5, "timed_harmless": 10, "timed_disturbances": 1},
    "gate": {"relieved_pct_min": 80, "needless_shed_pct_max": 0, "quiet_sheds_max": 0},
}

# For the tests that are not about the scores: every kind of trial, but few of each.
BRIEF = KEYS["evaluation"] | {"samples": 2, "unseen_pairs": 2, "timed_overloading": 2, "timed_harmless": 2}


def trainer(command, study, out, workers=1):
    return main([command, str(study), "--out", str(out), "--workers", str(workers)])


def models(out):
    return {path.name: path.read_bytes() for path in out.glob("*.onnx")}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("built")
    study = write_study(folder, **KEYS)
    assert trainer("build", study, folder / "out") == 0
    return study, folder / "out"


@pytest.fixture
def copy(built, tmp_path):
    return shutil.copytree(built[1], tmp_path / "out")


def test_every_bus_gets_a_cleared_model(built):
    study, out = built
    sites = Meters(load_study(study).case, watching=True).sites
    assert set(models(out)) == {f"bus_{site.number}.onnx" for site in sites}
    for site in sites:
        card = load_model(out / f"bus_{site.number}.onnx").card
        assert (card.bus, card.signal_names, card.release) == (site.number, site.signals, Release.CLEARED)
        assert card.scores["relieved_pct"] >= 80


def test_the_report_sets_the_agents_beside_the_other_strategies(built):
    report = json.loads((built[1] / "report.json").read_text())
    assert 0 < report["alpha_error_pct"] < 5
    assert 0 < report["shed_mae_mw"] < 0.3
    scores = report["closed_loop"]["groups"]["branch_outages"]["strategies"]
    relieved = {name: figures["relieved_pct"] for name, figures in scores.items()}
    assert (relieved["no_action"], relieved["optimum"], relieved["uniform"]) == (0, 100, 100)
    assert relieved["agents"] > relieved["agents_20pct_dead"]
    assert 1 < scores["agents"]["shed_ratio"] < 1.25
    assert report["quiet"]["frames"] == 2 * 40 * 30
    assert report["quiet"]["armed_pct"] > 90
    assert set(report["accuracy"]["no_action_shed_pct"].values()) == {0}


def test_decide_sheds_for_the_overload_and_for_nothing_else(built):
    study, out = load_study(built[0]), built[1]
    overload, optimum = snapshots(study, 5, 2)
    harmless, _ = snapshots(study, 5, 20)
    reversed_sign = {
        "pre": overload["pre"],
        "post": {**overload["post"], "pd_mw": -overload["post"]["pd_mw"]},
    }
    untrained, _ = snapshots(study, 5, 8)
    lines = "".join(json.dumps(case) + "\n" for case in (overload, harmless, reversed_sign, untrained))
    done = run_agent("decide", "--model", out / "bus_5.onnx", stdin=lines)
    acted, *others = map(json.loads, done.stdout.splitlines())
    assert (acted["reason"], acted["shed_mw"]) == ("act", pytest.approx(optimum, rel=0.1))
    assert [decision["shed_mw"] for decision in others] == [0, 0, 0]
    assert [decision["reason"] for decision in others] == ["no_event", "unfamiliar", "unfamiliar"]


def test_the_same_seed_gives_the_same_models_with_any_number_of_workers(copy, tmp_path):
    training = KEYS["training"] | {"buses": [2, 5, 7, 8], "epochs": 50}
    study = write_study(tmp_path, **KEYS | {"training": training, "evaluation": BRIEF, "gate": {}})
    assert trainer("build", study, copy) == 0
    by_one_worker = models(copy)
    assert len(by_one_worker) == 4
    assert trainer("train", study, copy, workers=2) == 0
    assert load_model(copy / "bus_5.onnx").card.release is Release.NOT_EVALUATED
    assert not list(copy.glob("report.*"))
    assert trainer("evaluate", study, copy, workers=2) == 0
    assert models(copy) == by_one_worker


def test_a_missed_gate_exits_1_and_an_active_agent_refuses_the_models(copy, tmp_path, capsys):
    strict = write_study(tmp_path, **KEYS | {"evaluation": BRIEF, "gate": {"shed_ratio_max": 1.0}})
    assert trainer("evaluate", strict, copy) == 1
    assert "gate.shed_ratio_max is 1" in capsys.readouterr().err
    assert not json.loads((copy / "report.json").read_text())["gate"]["cleared"]
    config = write_config(tmp_path, copy / "bus_5.onnx", free_port(), [{"type": "mqtt", "topic": "meters"}])
    done = run_agent("run", "--config", config)
    assert done.returncode == 2
    assert "gate.shed_ratio_max" in done.stderr


def test_evaluate_refuses_a_model_of_another_bus(built, copy, capsys):
    shutil.copy(copy / "bus_7.onnx", copy / "bus_5.onnx")
    before = models(copy)
    assert trainer("evaluate", built[0], copy) == 2
    assert "bus_5.onnx: not a model of bus 5" in capsys.readouterr().err
    assert models(copy) == before


@pytest.mark.parametrize("options", [{"loss": "squared"}, {"loss": "threshold", "cvar": 0.5}])
def test_other_losses_learn_too_and_leave_no_model_of_an_earlier_run(copy, tmp_path, options):
    study = write_study(
        tmp_path, **KEYS | {"training": {"hidden": [16], "epochs": 200, "buses": [5], **options}, "gate": {}}
    )
    assert trainer("build", study, copy) == 0
    assert list(models(copy)) == ["bus_5.onnx"]
    assert json.loads((copy / "report.json").read_text())["alpha_error_pct"] < 5


def test_evaluate_refuses_the_models_of_another_study(copy, tmp_path, capsys):
    assert trainer("evaluate", write_study(tmp_path, **KEYS, name="other"), copy) == 2
    assert "a model of another study (study)" in capsys.readouterr().err


def test_a_damaged_list_of_models_is_named(built, copy, capsys):
    (copy / "training.json").write_text('{"format_version": 1}')
    assert trainer("evaluate", built[0], copy) == 2
    assert "training.json: is damaged" in capsys.readouterr().err
