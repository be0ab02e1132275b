"""A new model file under a running agent, and signatures."""

import hashlib
import re
import shutil
import signal
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from gridshed_agent.config.site import load_site
from gridshed_agent.core.card import Release
from gridshed_agent.core.rule import ShedOffer
from gridshed_agent.errors import InputError
from gridshed_agent.files.atomic import write_atomically
from tests.support.agent_process import write_config
from tests.support.tiny_model import stepped, tiny_card, tiny_model, write_tiny_model
from tests.support.tiny_site import BRISK, MQTT, SETPOINT, STATUS, trip, wait_for_alarm
from tests.support.waiting import wait_for

HALVED = tiny_model(shed=ShedOffer(a2=2.0, b2=35.0, share=0.5))
needs_openssl = pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")


def sha256(content):
    return hashlib.sha256(content).hexdigest()


def run_documented(folder, verb):
    """The manual's own openssl command."""
    manual = (Path(__file__).parents[2] / "docs/reference/deployment.md").read_text()
    command = re.search(rf"^openssl {verb} .*$", manual, re.MULTILINE)[0].replace("bus_59", "bus_7")
    subprocess.run(command.split(), cwd=folder, check=True)


@pytest.fixture
def signed(tmp_path):
    pytest.importorskip("cryptography")
    model = write_tiny_model(tmp_path)
    for verb in ("genpkey", "pkey", "pkeyutl"):
        run_documented(tmp_path, verb)
    return model


def test_a_model_that_comes_in_mid_event_waits_for_its_end(tmp_path, start, subscriber, feed):
    agent = start(timing=BRISK | {"window_s": 2.5})
    old = subscriber.wait(SETPOINT, state="armed")["model"]
    feed.values = stepped(p=20)
    subscriber.wait(STATUS, phase="settling")
    write_atomically(tmp_path / "bus_7.onnx", HALVED)
    agent.process.send_signal(signal.SIGHUP)
    latched = subscriber.wait(SETPOINT, state="latched")
    assert (latched["model"], latched["shed_mw"]) == (old, 10)
    subscriber.wait(STATUS, model=sha256(HALVED), phase="armed")
    feed.values = stepped(p=40)
    assert subscriber.wait(SETPOINT, event_id=2)["shed_mw"] == 15
    agent.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "the model file is unchanged" in agent.log)


def test_the_old_model_outlasts_bad_ones_and_a_restart(tmp_path, start, subscriber, feed):
    agent, path, card = start(), tmp_path / "bus_7.onnx", tiny_card()
    old = subscriber.wait(SETPOINT)["model"]
    renamed = (*card.signals[:-1], replace(card.signals[-1], name="branch_2_q_mvar"))
    for content, cause in (
        (HALVED[:200], "not a readable ONNX model"),
        (tiny_model({"gridshed": '{"format_version": 3}'}), "format version 3"),
        (tiny_model(self_tests=(replace(card.self_tests[0], outputs=(1, 2, 3, 4)),)), "fails its self-test"),
        (tiny_model(release=Release.NOT_CLEARED), "active mode needs a cleared model"),
        (tiny_model(signals=renamed), "its signals differ"),
        (tiny_model(bus=8), "a model of bus 8"),
    ):
        path.write_bytes(content)
        wait_for(lambda: cause in agent.log, cause)  # noqa: B023
    assert trip(subscriber, feed)["model"] == old
    agent.kill()
    subscriber.wait(STATUS, online=False)
    mark = subscriber.mark()
    agent.start()
    assert {"model": old, "shed_mw": 10}.items() <= subscriber.wait(SETPOINT, since=mark).items()
    wait_for_alarm(subscriber, "model_rejected", mark)
    expired, mark = tiny_model(valid_until=1.0), subscriber.mark()
    path.write_bytes(expired)
    subscriber.wait(STATUS, since=mark, model=sha256(expired), alarms=["model_expired", "outside_range"])
    wait_for(lambda: not list((tmp_path / "state").glob("*.onnx")))


@needs_openssl
def test_a_signed_update_is_taken_without_disarming(tmp_path, signed, start, subscriber, feed):
    agent = start(model=signed, model_key="models.pub")
    subscriber.wait(STATUS, phase="armed")
    mark = subscriber.mark()
    signed.write_bytes(HALVED)
    wait_for_alarm(subscriber, "model_rejected")
    assert "its signature does not match" in agent.log
    run_documented(tmp_path, "pkeyutl")
    subscriber.wait(STATUS, model=sha256(HALVED), alarms=[])
    assert {body["phase"] for body in subscriber.bodies(STATUS, mark)} == {"armed"}
    assert trip(subscriber, feed)["shed_mw"] == 5


@needs_openssl
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda folder: (folder / "bus_7.onnx.sig").unlink(), "onnx.sig: cannot read the signature"),
        (lambda folder: (folder / "bus_7.onnx.sig").write_text("AAAA"), "not a raw Ed25519 signature"),
        (
            lambda folder: shutil.copy(folder / "models.key", folder / "models.pub"),
            "not an Ed25519 public key",
        ),
        (lambda folder: [run_documented(folder, verb) for verb in ("genpkey", "pkey")], "does not match"),
    ],
    ids=["none", "malformed", "the private key", "another key"],
)
def test_a_start_needs_a_sound_signature(tmp_path, signed, spoil, message):
    config = write_config(tmp_path, signed, 1883, [MQTT], model_key="models.pub")
    assert load_site(config).model.sha256 == sha256(signed.read_bytes())
    spoil(tmp_path)
    with pytest.raises(InputError, match=message):
        load_site(config)
