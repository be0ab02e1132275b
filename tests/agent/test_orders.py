"""Commands with `ts` and `event_id`: an old one never drops a live shed."""

import json
import time

import pytest

from gridshed_agent.cli import main
from gridshed_agent.config.site import load_site
from gridshed_agent.core.latch import Setpoint
from gridshed_agent.daemon._orders import LatchScreen, OrderError, OrderScreen, parse_order
from tests.support.broker import MOSQUITTO, Broker
from tests.support.relay import Relay
from tests.support.subscriber import Subscriber
from tests.support.tiny_model import stepped, write_tiny_model
from tests.support.tiny_site import COMMAND, SETPOINT, STATUS, trip
from tests.support.waiting import wait_for

EPOCH = 1.8e9  # the wall clock when the agent started


class Judge:
    """Event 3 is latched 97 s after the start."""

    def __init__(self, strict=False):
        self.screen, self.latch = OrderScreen(strict, 10, 0), LatchScreen(Setpoint())
        self.latch.follow(Setpoint(3, 10.0), 97)

    def __call__(self, command="reset", sent_s=None, now_s=100, stepped_s=0, **fields):
        if sent_s is not None:
            fields["ts"] = EPOCH + sent_s + stepped_s
        payload = json.dumps({"command": command, **fields}) if fields else command
        try:
            order = parse_order(payload.encode(), now_s, EPOCH + now_s + stepped_s)
            self.screen.admit(order, now_s)
            self.latch.admit(order)
        except OrderError as error:
            return error.why
        return "obeyed"


@pytest.mark.parametrize("command", ["reset", "restore", "force_restore"])
@pytest.mark.parametrize(
    ("fields", "lax", "strict"),
    [
        ({}, "obeyed", "incomplete"),
        ({"sent_s": 99}, "obeyed", "incomplete"),
        ({"event_id": 3}, "obeyed", "incomplete"),
        ({"sent_s": 96}, "old", "incomplete"),
        ({"event_id": 2}, "other_event", "incomplete"),
        ({"sent_s": 99, "event_id": 3}, "obeyed", "obeyed"),
        ({"sent_s": 96, "event_id": 3}, "obeyed", "obeyed"),  # a slow clock: its sender has seen the event
        ({"sent_s": 104, "event_id": 3}, "obeyed", "obeyed"),
        ({"sent_s": 89, "event_id": 3}, "old", "old"),
        ({"sent_s": 106, "event_id": 3}, "future", "future"),
        ({"ts": EPOCH * 1000, "event_id": 3}, "future", "future"),
        *(({"sent_s": 99, "event_id": other}, "other_event", "other_event") for other in (0, 2, 4, None)),
        *(({"ts": odd, "event_id": 3}, "malformed", "malformed") for odd in ("now", True, float("nan"))),
        *(({"sent_s": 99, "event_id": odd}, "malformed", "malformed") for odd in ("3", 3.5, True, 10**400)),
    ],
)
def test_what_may_release_a_shed(command, fields, lax, strict):
    assert [Judge()(command, **fields), Judge(strict=True)(command, **fields)] == [lax, strict]


def test_block_and_arm_need_a_time_and_no_event():
    judge = Judge(strict=True)
    assert [judge("block"), judge("block", 89), judge("block", 95)] == ["incomplete", "old", "obeyed"]
    assert [judge("arm", 96, event_id=2), judge("arm", 97, event_id=None)] == ["other_event", "obeyed"]


def test_repeats_and_overtaken_commands_are_ignored():
    judge = Judge()
    assert [judge("block", 98), judge("block", 98), judge("arm", 98)] == ["obeyed", "duplicate", "obeyed"]
    assert [judge("block", 99), judge("arm", 98)] == ["obeyed", "replayed"]
    assert {judge("block", 99, now_s=100 + n / 10) for n in range(300)} == {"duplicate", "old"}


def test_a_command_from_before_a_restart_is_old():
    assert [Judge()("arm", sent_s, now_s=2) for sent_s in (-1, 1)] == ["old", "obeyed"]


def test_a_wrong_clock_locks_nobody_out():
    judge = Judge()
    assert [judge("block", 4000), judge("block", 99)] == ["future", "obeyed"]
    assert judge("arm", 110, now_s=110, stepped_s=-3600) == "obeyed"


def test_a_correction_outdates_a_reset_and_a_stage_of_restoration_does_not():
    for shed_mw, verdict in ((12.0, "old"), (5.0, "obeyed")):
        judge = Judge()
        judge.latch.follow(Setpoint(3, shed_mw), 99)
        assert judge(sent_s=98) == verdict


def test_init_demands_them(tmp_path):
    assert main(["init", "--model", str(write_tiny_model(tmp_path)), "--out", str(tmp_path / "a.yaml")]) == 0
    assert load_site(tmp_path / "a.yaml").config.strict_commands


def ignored(agent, reason):
    return agent.metric("gridshed_commands_ignored_total", reason=reason)


@pytest.mark.skipif(not MOSQUITTO, reason="needs Mosquitto")
def test_a_bridge_that_comes_back_drops_no_shed(tmp_path, running, start, broker, subscriber, feed, capsys):
    agent = start(commands=True, strict_commands=True, max_command_age_s=600)
    relay = running(Relay(broker.port))
    bridge = f"connection site\naddress 127.0.0.1:{relay.port}\nrestart_timeout 1\ncleansession false\n"
    topics = f"topic {COMMAND} out 1\ntopic {STATUS} in 0"
    hub = running(Broker(tmp_path, access=f"allow_anonymous true\n{bridge}{topics}"))
    control_room = running(Subscriber(hub.port))
    control_room.wait(STATUS, online=True)
    control_room.publish(COMMAND, {"command": "reset", "ts": time.time(), "event_id": None}, retain=True)
    control_room.wait(STATUS, lambda body: (body.get("last_command") or {}).get("verdict") == "obeyed")

    relay.cut, mark = True, control_room.mark()
    wait_for(lambda: "Client local." in hub._log.read_text(), "the loss of the bridge")
    for queued in ("reset", json.dumps({"command": "reset", "ts": time.time(), "event_id": None})):
        control_room._client.publish(COMMAND, queued, qos=1).wait_for_publish()
    trip(subscriber, feed)
    latched, relay.cut = subscriber.mark(), False
    wait_for(lambda: agent.metric("gridshed_commands_total", command="ignored") >= 3, "the old commands")
    wait_for(lambda: ignored(agent, "incomplete") and ignored(agent, "other_event"))
    assert ignored(agent, "replayed") + ignored(agent, "duplicate") >= 1
    assert "ignored the command reset as other_event: it names no event, and event 1 is latched" in agent.log

    control_room.wait(STATUS, since=mark, event_id=1)
    (tmp_path / "hub.yaml").write_text(f"mqtt: {{port: {hub.port}}}")
    send = ["command", "reset", "--config", str(tmp_path / "hub.yaml"), "--bus", "7", "--wait", "30"]
    assert main([*send, "--event-id", "2"]) == 1
    assert "did not obey reset: it names event 2, and event 1 is latched" in capsys.readouterr().err
    assert {body["shed_mw"] for body in subscriber.bodies(SETPOINT, latched)} == {10}
    assert (main(send), capsys.readouterr().out) == (0, "bus 7 obeyed reset for event 1\n")
    subscriber.wait(SETPOINT, since=latched, shed_mw=0, event_id=None)


def test_a_reset_does_not_abandon_an_event_that_its_sender_never_saw(
    tmp_path, start, subscriber, feed, capsys
):
    agent = start(commands=True)
    subscriber.wait(SETPOINT, state="armed")
    sent_ts, feed.values = time.time(), stepped(p=20)
    subscriber.wait(STATUS, phase="settling")
    subscriber.publish(COMMAND, {"command": "reset", "ts": sent_ts})
    assert subscriber.wait(STATUS, lambda body: body["last_command"])["event_id"] == 1
    assert (ignored(agent, "old"), agent.metric("gridshed_shed_watts")) == (1, 10e6)

    def send(word):
        return main(["command", word, "--config", str(tmp_path / "agent.yaml"), "--wait", "30"])

    assert [send("block"), send("restore")] == [0, 1]
    assert "did not obey restore: cannot restore while blocked" in capsys.readouterr().err
    agent.stop()
    subscriber.wait(STATUS, online=False)
    assert (send("reset"), "is offline, so nothing was sent" in capsys.readouterr().err) == (1, True)


def test_the_command_names_what_is_missing(tmp_path, broker, subscriber, capsys):
    (tmp_path / "room.yaml").write_text(f"mqtt: {{port: {broker.port}}}")

    def failure(*arguments):
        status = main(["command", *arguments, "--config", str(tmp_path / "room.yaml"), "--wait", "0.5"])
        return f"{status} {capsys.readouterr().err}"

    assert failure("arm").endswith("give the bus with --bus\n")
    # On a loaded machine, the broker itself may not answer in time.
    wait_for(
        lambda: "1 gridshed-agent: error: no status on gridshed/7/status" in failure("reset", "--bus", "7")
    )
    wait_for(lambda: "1 gridshed-agent: error: bus 7 did not answer arm" in failure("arm", "--bus", "7"))
