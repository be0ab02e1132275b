"""Today's code opens what release 9e1367e wrote."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

from gridshed_agent.cli import main as agent
from gridshed_agent.core.card import METADATA_KEY, Release
from gridshed_agent.core.decision import REASONS
from gridshed_agent.daemon.store import Store
from gridshed_agent.model import load_model, open_graph
from gridshed_trainer.cli import main as trainer
from gridshed_trainer.data.store import open_dataset
from gridshed_trainer.study.study import load_study
from tests.support.agent_process import AgentProcess, write_config

HERE = Path(__file__).parent
STUDY, BUILD = HERE / "study.yaml", HERE / "build"
CASES = [json.loads(line) for line in (HERE / "decisions.jsonl").read_text().splitlines()]
STATE = json.loads((HERE / "state/bus_4.active.json").read_text())
FIGURES = ("shed_mw", "reserve_mw", "alpha", "alpha_shed")


@pytest.fixture
def build(tmp_path):
    return shutil.copytree(BUILD, tmp_path / "build")


@pytest.mark.parametrize("bus", range(1, 6))
def test_a_model_keeps_its_card_and_decides_as_it_did(bus):
    path = BUILD / f"bus_{bus}.onnx"
    decider, cases = load_model(path).decider, [case for case in CASES if case["bus"] == bus]
    assert decider.card.to_json() == open_graph(path.read_bytes())[1][METADATA_KEY]
    pre, post = (np.array([decider.snapshot(case[key]) for case in cases]) for key in ("pre", "post"))
    many = decider.decide_many(pre, post)
    assert len(cases) == 9
    for row, case in enumerate(cases):
        then = pytest.approx(case["decision"], abs=0.01)
        assert asdict(decider.decide(pre[row], post[row])) == then
        assert {key: getattr(many, key)[row] for key in FIGURES} | {
            "reason": REASONS[many.reason[row]]
        } == then


def test_the_state_file_is_read_whole(tmp_path):
    store = Store(shutil.copytree(HERE / "state", tmp_path / "state"), 4, "active")
    store.close()
    read = json.loads(json.dumps(asdict(store.memory)))
    for key in STATE.keys() - {"version", "seq"}:
        assert read[key] == (read[key] | STATE[key] if isinstance(STATE[key], dict) else STATE[key])


def test_an_agent_resumes_the_latched_shed(tmp_path, running, broker, subscriber):
    shutil.copytree(HERE / "state", tmp_path / "state")
    source = {"type": "mqtt", "topic": "gridshed/4/measurements"}
    running(AgentProcess(write_config(tmp_path, BUILD / "bus_4.onnx", broker.port, [source])))
    first = subscriber.wait("gridshed/4/setpoint")
    assert (first["state"], first["event_id"], first["feeders"]) == ("latched", 1, ["north", "south"])
    assert (first["shed_mw"], first["reserve_mw"]) == (pytest.approx(144.865, abs=0.001), 10)
    assert first["seq"] > STATE["seq"]


def test_the_event_record_replays(capsys):
    recording = HERE / "state/bus_4.active.events/000001_act.csv"
    record = json.loads(recording.with_suffix(".json").read_text())
    assert agent(["replay", "--model", str(BUILD / "bus_4.onnx"), str(recording)]) == 0
    line = json.loads(capsys.readouterr().out)
    assert (line["model"], line["feeders"]) == (record["model"], ["north", "south"])
    assert [line[key] for key in FIGURES] == pytest.approx([record["setpoint"][k] for k in FIGURES], abs=0.01)


def test_the_dataset_opens_with_every_value(build):
    dataset = open_dataset(load_study(STUDY), build)
    stored = np.hstack([np.load(path) for path in sorted(build.glob("dataset/*/chunk_*.npy"))])
    np.testing.assert_array_equal(dataset.read(slice(0, len(stored))), stored.T)


def test_the_report_is_drawn_again(build):
    assert trainer(["report", str(STUDY), "--out", str(build)]) == 0
    assert "case5_pjm" in (build / "report.html").read_text()
    assert (build / "report.json").read_bytes() == (BUILD / "report.json").read_bytes()


def test_the_models_are_evaluated_again_and_stay_format_1(build):
    then = json.loads((BUILD / "report.json").read_text())
    (build / "report.json").unlink()
    assert trainer(["evaluate", str(STUDY), "--out", str(build), "--workers", "1"]) == 0
    now = json.loads((build / "report.json").read_text())
    for key in ("alpha_error_pct", "shed_mae_mw"):
        assert now[key] == pytest.approx(then[key], rel=0.2)
    card = load_model(build / "bus_4.onnx").card
    assert card.format_version == 1
    assert card.release is not Release.NOT_EVALUATED


def test_a_new_model_is_trained_on_the_dataset(build):
    study = build.parent / "study.yaml"
    study.write_text(STUDY.read_text() + "training: {buses: [4], hidden: [8], epochs: 2, loss: absolute}\n")
    assert trainer(["train", str(study), "--out", str(build), "--workers", "1"]) == 0
    new, old = (load_model(folder / "bus_4.onnx") for folder in (build, BUILD))
    assert (new.card.signal_names, new.sha256 != old.sha256) == (old.card.signal_names, True)
