"""The daemon as a process, with a real broker and a real Modbus server."""

import hashlib
import itertools
import shutil
import subprocess
import time

import pytest

from tests.support.broker import Broker
from tests.support.modbus_server import ModbusServer, float_words
from tests.support.subscriber import Feed, Subscriber
from tests.support.tiny_model import QUIET, P
from tests.support.tiny_site import ADVICE, COMMAND, MEASUREMENTS, MQTT, SETPOINT, STATUS, trip
from tests.support.waiting import wait_for


def assert_seq_rises(subscriber):
    assert all(a["seq"] < b["seq"] for a, b in itertools.pairwise(subscriber.bodies(SETPOINT)))


def test_a_step_becomes_a_setpoint_that_is_repeated_and_measured(tmp_path, start, subscriber, feed):
    agent = start(timing={})
    first = trip(subscriber, feed)
    sha256 = hashlib.sha256((tmp_path / "bus_7.onnx").read_bytes()).hexdigest()
    assert first == {
        "schema": 1,
        "bus": 7,
        "seq": first["seq"],
        "ts": pytest.approx(time.time(), abs=30),
        "valid_until": first["ts"] + 5,
        "state": "latched",
        "event_id": 1,
        "shed_mw": 10,
        "reserve_mw": 5,
        "alpha": 20,
        "alpha_shed": 55,
        "model": sha256,
    }
    subscriber.publish(COMMAND, "reset")  # commands are off
    feed.values = QUIET
    assert subscriber.wait(SETPOINT, lambda body: body["ts"] > first["ts"] + 0.9)["shed_mw"] == 10
    assert_seq_rises(subscriber)
    assert agent.metric("gridshed_shed_watts") == 10e6
    assert agent.metric("gridshed_alpha_dollars_per_joule") == pytest.approx(20 / 3.6e9)
    assert agent.metric("gridshed_state", state="latched") == 1
    assert agent.metric("gridshed_model_info", sha256=sha256) == 1
    assert agent.metric("gridshed_events_total", reason="act") == 1
    assert agent.metric("gridshed_decision_latency_seconds_count") >= 1
    assert 0 <= agent.metric("gridshed_signal_age_seconds", signal=P) < 30
    assert agent.stop() == 0
    assert "ERROR" not in agent.log
    subscriber.wait(STATUS, online=False)
    assert not subscriber.bodies(ADVICE)


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool")
def test_promtool_accepts_the_metrics(start):
    text = start().metrics_text()
    result = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True, text=True)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")
    assert 'gridshed_signal_age_seconds{signal="pd_mw"} +Inf' in text


def test_modbus_and_mqtt_make_one_snapshot_and_a_dead_meter_drops_nothing(running, start, subscriber, feed):
    server = running(ModbusServer(inputs=float_words([50e3])))
    signals = {P: {"address": 0, "function": 4, "scale": 1e-3}}
    meter = {
        "type": "modbus_tcp",
        "name": "meter",
        "host": "127.0.0.1",
        "port": server.port,
        "signals": signals,
    }
    agent = start([MQTT, meter])
    subscriber.wait(SETPOINT, state="armed")
    server.inputs = float_words([80e3])
    assert subscriber.wait(SETPOINT, state="latched")["shed_mw"] == 15
    mark = subscriber.mark()
    server.stop()
    subscriber.wait(STATUS, lambda body: {"missing_signal", "source_down"} <= set(body["alarms"]), mark)
    assert agent.metric("gridshed_source_up", source="meter") == 0
    wait_for(lambda: agent.metric("gridshed_source_up", source="mqtt_1") == 1)
    assert {body["shed_mw"] for body in subscriber.bodies(SETPOINT, mark)} == {15}


def test_after_a_kill_the_first_setpoint_is_the_latched_one(running, broker, start, subscriber, feed):
    agent = start()
    trip(subscriber, feed)
    agent.kill()
    subscriber.wait(STATUS, online=False)
    mark = subscriber.mark()
    late = running(Subscriber(broker.port))
    late.wait(STATUS, online=False)
    assert [(message.topic, message.retained) for message in late.messages] == [(STATUS, True)]
    agent.start()
    first = subscriber.wait(SETPOINT, since=mark)
    assert (first["state"], first["shed_mw"], first["reserve_mw"], first["event_id"]) == ("latched", 10, 5, 1)
    assert_seq_rises(subscriber)


def test_a_broker_may_be_absent_or_restart_and_nothing_old_is_replayed(broker, start, subscriber, feed):
    broker.stop()
    agent = start()
    wait_for(lambda: "cannot connect" in agent.log)
    broker.start()
    trip(subscriber, feed)
    broker.stop()
    wait_for(lambda: agent.metric("gridshed_alarm", alarm="missing_signal") == 1)
    assert agent.metric("gridshed_broker_up") == 0
    mark, back_ts = subscriber.mark(), time.time()
    broker.start()
    subscriber.wait(STATUS, since=mark, phase="armed", state="latched")
    subscriber.wait(SETPOINT, since=mark)
    assert all(body["ts"] > back_ts and body["shed_mw"] == 10 for body in subscriber.bodies(SETPOINT, mark))


def test_commands(start, subscriber, feed):
    subscriber.publish(COMMAND, "block", retain=True)
    agent = start(commands=True)
    trip(subscriber, feed)
    for junk in ("shed", b"\xff", '{"command": ["reset"]}'):
        subscriber.publish(COMMAND, junk)
    subscriber.publish(COMMAND, {"command": "block"})
    assert subscriber.wait(SETPOINT, state="blocked")["shed_mw"] == 10
    assert agent.metric("gridshed_commands_total", command="ignored") == 4
    mark = subscriber.mark()
    subscriber.publish(COMMAND, "reset")
    subscriber.wait(SETPOINT, since=mark, state="blocked", shed_mw=0, reserve_mw=0, event_id=None)
    subscriber.publish(COMMAND, "arm\n")
    subscriber.wait(SETPOINT, since=mark, state="arming")


def test_a_damaged_state_file_claims_no_setpoint_until_a_reset(tmp_path, start, subscriber):
    state = tmp_path / "state/bus_7.active.json"
    state.parent.mkdir()
    state.write_text('{"version": 1, "se')
    agent = start(commands=True)
    assert "state_lost" in subscriber.wait(STATUS, state="unknown")["alarms"]
    subscriber.publish(COMMAND, "arm")
    wait_for(lambda: "reset first" in agent.log)
    assert (subscriber.bodies(SETPOINT), agent.metric("gridshed_shed_watts")) == ([], None)
    assert state.read_text() == '{"version": 1, "se'
    subscriber.publish(COMMAND, "reset")
    assert subscriber.wait(SETPOINT)["state"] == "blocked"


def test_a_feed_too_slow_for_the_window_is_an_alarm(running, start, subscriber):
    start(timing={})
    running(Feed(subscriber, MEASUREMENTS, QUIET, rate_hz=0.4))
    assert subscriber.wait(STATUS, lambda body: "slow_signal" in body["alarms"])["online"]


def test_advisory_mode_on_amqtt(tmp_path, running, start):
    port = running(Broker(tmp_path, "amqtt")).port
    subscriber = running(Subscriber(port))
    subscriber.publish(COMMAND, "block", retain=True)
    agent = start(port=port, mode="advisory", commands=True, max_shed_mw=4)
    assert trip(subscriber, running(Feed(subscriber, MEASUREMENTS, QUIET)), ADVICE)["shed_mw"] == 4
    assert not subscriber.bodies(SETPOINT)
    agent.kill()
    subscriber.wait(STATUS, online=False)
