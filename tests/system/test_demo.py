"""`gridshed-trainer demo` with real processes, on a study cut down to its one outage."""

import re
import shutil
import signal
from xml.etree import ElementTree

import pytest
import yaml

from gridshed_agent.core.card import Release
from gridshed_trainer.cli import main
from gridshed_trainer.commands.demo import STUDY
from tests.support.tiny_model import tiny_model
from tests.support.trainer_process import TrainerProcess

AGENTS = 30


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A whole run, training included, and the folder that it kept."""
    folder = tmp_path_factory.mktemp("demo")
    study = yaml.safe_load(STUDY.read_text()) | {"contingencies": [{"branches": [2]}], "samples": 8}
    study["evaluation"] |= {"timed_overloading": 2, "quiet_hours": 0}
    study["training"]["epochs"] = 200
    study["gate"] = {"peers_curable_relieved_pct_min": 50}
    (folder / "study.yaml").write_text(yaml.safe_dump(study))
    out = folder / "out"
    options = ("--study", folder / "study.yaml", "--out", out, "--picture", out / "demo.svg")
    with TrainerProcess(folder, "demo", *options) as process:
        assert process.finish() == 0
    return process, out


@pytest.fixture
def two_models(finished, tmp_path):
    """Too few agents to relieve the line."""
    (tmp_path / "models").mkdir()
    for name in ("bus_5.onnx", "bus_7.onnx"):
        shutil.copy(finished[1] / "models" / name, tmp_path / "models")
    return tmp_path / "models"


@pytest.fixture
def idle_model(tmp_path):
    (tmp_path / "bus_2.onnx").write_bytes(tiny_model(bus=2))
    return tmp_path


def worst_line(process, when):
    return float(re.search(rf"{when}: +worst line (\S+)%", process.stdout)[1])


def test_the_correction_relieves_what_a_killed_agent_leaves_at_an_unseen_point(finished):
    process, out = finished
    assert "point 10000000" in process.stdout
    assert re.search(r"(?m)^ +5  Modbus +killed +0.00 +0.00 ", process.stdout)
    assert worst_line(process, "after the trip") > 150
    assert 105 < worst_line(process, "prediction alone") < 140
    assert 85 < worst_line(process, "after the agents") <= 100
    predicted_mw, shed_mw, optimum_mw = map(
        float, re.search(r"total +(\S+) +(\S+) +(\S+)", process.stdout).groups()
    )
    assert predicted_mw < optimum_mw < shed_mw < 1.5 * optimum_mw
    (key,) = out.glob("agents/state_*/peers.key")
    assert key.stat().st_mode & 0o077 == 0
    meters = re.findall(r"(?m)^ +\d+  (Modbus|MQTT) +act ", process.stdout)
    assert set(meters) == {"Modbus", "MQTT"}
    assert float(re.search(r"setpoints: +(\S+) to", process.stdout)[1]) > 0.5
    assert len(process.started) > AGENTS
    assert len(list(out.glob("agents/bus_*.log"))) == len(list(out.glob("models/bus_*.onnx"))) == AGENTS


def test_the_picture_shows_the_figures_of_the_run(finished):
    process, out = finished
    text = " ".join(ElementTree.parse(out / "demo.svg").getroot().itertext())
    before, after = worst_line(process, "after the trip"), worst_line(process, "after the agents")
    assert f"from {before}% to {after}%" in text


def test_it_fails_if_the_overload_stays_and_runs_without_mosquitto(running, tmp_path, two_models):
    options = ("--models", two_models, "--correction", "off")
    process = running(TrainerProcess(tmp_path, "demo", *options, env={"PATH": str(tmp_path)}))
    assert process.finish() == 1
    assert "2 agents on amqtt" in process.stdout
    assert 100 < worst_line(process, "after the agents") < worst_line(process, "after the trip") - 10
    assert "the overload was not relieved" in process.stderr


def test_an_interrupt_ends_the_training(running, tmp_path):
    process = running(TrainerProcess(tmp_path, "demo"))
    process.child("build")
    process.process.send_signal(signal.SIGINT)
    assert process.finish() == 130


def test_sigterm_ends_broker_and_agents(running, tmp_path, idle_model):
    process = running(TrainerProcess(tmp_path, "demo", "--models", idle_model))
    process.child("gridshed_agent")
    process.process.terminate()
    assert process.finish() == 130


def test_the_death_of_an_agent_fails_the_run(running, tmp_path, idle_model):
    process = running(TrainerProcess(tmp_path, "demo", "--models", idle_model))
    process.child("gridshed_agent").kill()
    assert process.finish() == 1
    assert "the agent of bus 2 ended with status -9" in process.stderr


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        ("--models {folder}", 2, "bus_2.onnx: not cleared"),
        ("--picture {folder}/none/demo.svg", 2, "does not exist"),
        ("--picture {folder}/demo.png", 2, "ends in .svg"),
        ("--out {folder}/bus_2.onnx", 2, "must name a folder"),
        ("--kill 31", 2, "has no bus 31"),
        ("--branches 41", 1, "nothing to relieve"),
    ],
)
def test_what_cannot_run_gets_one_message(tmp_path, capsys, options, status, cause):
    (tmp_path / "bus_2.onnx").write_bytes(tiny_model(bus=2, release=Release.NOT_CLEARED))
    assert main(["demo", *(word.format(folder=tmp_path) for word in options.split())]) == status
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message
