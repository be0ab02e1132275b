"""`build --publish`, an agent that follows it, and the units that run it."""

import errno
import hashlib
import re
import shlex
import shutil
import subprocess

import pytest
from cryptography.hazmat.primitives import serialization as pem
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from gridshed_agent.core.card import Release
from gridshed_agent.errors import JobError
from gridshed_trainer import publish as module
from gridshed_trainer.cli import main
from gridshed_trainer.publish import publish, publishing, read_signer
from gridshed_trainer.stored import write_json
from gridshed_trainer.study.study import load_study
from tests.support.agent_process import AgentProcess, write_config
from tests.support.studies import ROOT, write_study
from tests.support.tiny_model import write_tiny_model

SERVICE, TIMER = (ROOT / f"systemd/gridshed-retrain@.{kind}" for kind in ("service", "timer"))
# One small network; these tests are not about its quality.
TINY = {
    "samples": 60,
    "training": {"buses": [5], "hidden": [4], "epochs": 1, "loss": "absolute"},
    "evaluation": {"samples": 2, "unseen_pairs": 0, "quiet_hours": 0},
    "gate": {"needless_shed_pct_max": 100},
}


def built(out, **card_changes):
    """An output folder with the tiny model. Returns that model's SHA-256."""
    out.mkdir(exist_ok=True)
    write_json(out / "training.json", {"dataset": "0", "test_share": 0.3, "buses": [{"bus": 7}]})
    for name in ("report.json", "report.html"):
        (out / name).write_text(name)
    return hashlib.sha256(write_tiny_model(out, **card_changes).read_bytes()).hexdigest()


def content(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def build(study, folder, *options):
    paths = ["--out", str(folder / "out"), "--publish", str(folder / "live")]
    return main(["build", str(study), *paths, "--workers", "1", *map(str, options)])


@pytest.fixture
def key(tmp_path):
    private = Ed25519PrivateKey.generate()
    public = private.public_key().public_bytes(pem.Encoding.PEM, pem.PublicFormat.SubjectPublicKeyInfo)
    (tmp_path / "models.pub").write_bytes(public)
    path = tmp_path / "models.key"
    path.write_bytes(private.private_bytes(pem.Encoding.PEM, pem.PrivateFormat.PKCS8, pem.NoEncryption()))
    return path


def test_the_units_command_publishes_only_what_passes_and_keeps_one_dataset(tmp_path, capsys):
    command = re.search(r"ExecStart=\S+ gridshed-trainer (.*)", SERVICE.read_text().replace("\\\n", ""))[1]
    places = {"/etc/gridshed/studies/%i": tmp_path / "study", "${CACHE_DIRECTORY}": tmp_path}
    for word, value in (
        places | {"${STATE_DIRECTORY}": tmp_path / "live", "$OPTIONS": "--workers 1"}
    ).items():
        command = command.replace(word, str(value))
    write_study(tmp_path, **TINY)
    assert main(shlex.split(command)) == 0
    published = content(tmp_path / "live/current")
    assert published["bus_5.onnx"] == (tmp_path / "build/bus_5.onnx").read_bytes()

    write_study(tmp_path, **TINY | {"seed": 1, "gate": {"alpha_error_pct_max": 0}})
    assert main(shlex.split(command)) == 1
    assert "not cleared" in capsys.readouterr().err
    assert content(tmp_path / "live/current") == published
    assert len(list(tmp_path.glob("build/dataset/*"))) == len(list(tmp_path.glob("live/sets/*"))) == 1


def test_the_previous_set_is_kept_and_older_ones_go(tmp_path):
    out, live, sets = tmp_path / "out", tmp_path / "live", []
    for study in "abc":
        built(out, study=study)
        publish(out, live)
        sets.append(content(out))
    assert [content(live / "previous"), content(live / "current")] == sets[1:]
    assert len(list(live.glob("sets/*"))) == 2


@pytest.mark.parametrize("fault", ["full disk", "not cleared"])
def test_a_failure_leaves_the_published_set(tmp_path, monkeypatch, fault):
    out, live = tmp_path / "out", tmp_path / "live"
    built(out)
    publish(out, live)
    before, write = content(live / "current"), module.write_atomically
    built(out, study="new", release=Release.CLEARED if fault == "full disk" else Release.NOT_CLEARED)

    def full_at_the_model(path, data):
        if path.suffix == ".onnx":
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, data)

    monkeypatch.setattr(module, "write_atomically", full_at_the_model)
    with pytest.raises(OSError if fault == "full disk" else JobError):
        publish(out, live)
    assert content(live / "current") == before
    assert len(list(live.glob("sets/*"))) == 1


def test_refusals_come_before_any_work(tmp_path, capsys, key):
    def refused(cause, *options, **keys):
        assert build(write_study(tmp_path, **TINY | keys), tmp_path, *options) == 2
        assert cause in capsys.readouterr().err
        assert not (tmp_path / "out").exists()

    refused("gate: states no threshold", gate={})
    refused("not an Ed25519 private key", "--sign", tmp_path / "models.pub")
    built(tmp_path / "earlier")
    publish(tmp_path / "earlier", tmp_path / "live", read_signer(key))
    refused("give --sign")
    (tmp_path / "live/previous").mkdir()
    refused("is in the way", "--sign", key)


def test_two_builds_do_not_share_a_folder(tmp_path, capsys):
    study = write_study(tmp_path, **TINY)
    built(tmp_path / "other")
    with publishing(load_study(study), tmp_path / "other", tmp_path / "live", None):
        assert build(study, tmp_path) == 1
    assert "another run" in capsys.readouterr().err


def test_a_running_agent_takes_each_signed_set(tmp_path, running, broker, subscriber, key):
    out, live = tmp_path / "out", tmp_path / "live"
    first = built(out)
    publish(out, live, read_signer(key))
    sources = [{"type": "mqtt", "topic": "t"}]
    config = write_config(tmp_path, "live/current/bus_7.onnx", broker.port, sources, model_key="models.pub")
    running(AgentProcess(config))
    subscriber.wait("gridshed/7/setpoint", model=first)
    second = built(out, study="later")
    publish(out, live, read_signer(key))
    subscriber.wait("gridshed/7/setpoint", model=second)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_the_units_verify_and_are_sandboxed():
    result = subprocess.run(["systemd-analyze", "verify", SERVICE, TIMER], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    report = subprocess.check_output(["systemd-analyze", "security", "--offline=true", SERVICE], text=True)
    assert float(re.search(r"Overall exposure level for \S+ (\S+)", report)[1]) <= 2.0
