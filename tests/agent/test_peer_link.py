"""Agents as processes, which share their limits through a real broker."""

import json
import time

import pytest

from gridshed_agent.cli import main
from gridshed_agent.config.site import load_site
from gridshed_agent.core.factors import Factors
from gridshed_agent.core.reports import Report, Violation
from gridshed_agent.peers.message import seal, sender_of
from tests.support.agent_process import AgentProcess, run_agent, write_config
from tests.support.broker import Broker
from tests.support.subscriber import Feed, Subscriber
from tests.support.tiny_model import QUIET, tiny_card, write_tiny_model
from tests.support.tiny_pair import CORRECTS, importing, write_pair_model
from tests.support.tiny_site import BRISK
from tests.support.waiting import wait_for

KEY = b"0123456789abcdef" * 2
PLAN = {"mode": "peers", "round_s": 1.5, "peer_share": 0.5}
MESSAGES, FROM_7 = "gridshed_peer_messages_total", "gridshed/peers/active/7"


class Tap(Subscriber):
    """Keeps what peers send."""

    def __enter__(self):
        super().__enter__()
        self.sent = []
        self._client.message_callback_add("gridshed/peers/#", lambda _c, _u, m: self.sent.append(m))
        self._client.subscribe("gridshed/peers/#")
        return self


@pytest.fixture
def agent(tmp_path, running, broker):
    def start(bus, peers=None, card=None, **keys):
        (folder := tmp_path / str(bus)).mkdir()
        (folder / "key").write_bytes(KEY)
        settings = {"correction": PLAN, "peers": {"key_file": "key", "heartbeat_s": 0.5, **(peers or {})}}
        settings["timing"] = BRISK
        source = {"type": "mqtt", "topic": f"gridshed/{bus}/measurements"}
        config = write_config(
            folder, write_pair_model(folder, bus, **card or {}), broker.port, [source], **settings | keys
        )
        return running(AgentProcess(config))

    return start


@pytest.fixture
def feed(running, subscriber):
    return lambda bus, values: running(Feed(subscriber, f"gridshed/{bus}/measurements", values, 15))


def alarm(subscriber, bus, name, since=0, raised=True):
    topic = f"gridshed/{bus}/status"
    return subscriber.wait(topic, lambda body: body["online"] and (name in body["alarms"]) == raised, since)


def hears(*agents):
    wait_for(lambda: all(agent.metric("gridshed_peers_heard") for agent in agents), "the peers")


def from_7(price=100.0, key=KEY, age_s=0.0, study="tiny"):
    report = Report(7, (Violation(1, 1.2, 20.0, price, Factors((7, 8), (0.8, 0.4))),))
    return seal(key, sender_of(tiny_card(study=study, **CORRECTS), "active"), time.time() - age_s, report)


def test_a_peer_sheds_for_a_line_that_it_cannot_see_and_keeps_that_across_a_restart(
    tmp_path, running, broker, subscriber, agent, feed, capsys
):
    tap, line, _ = running(Tap(broker.port)), feed(7, importing(80)), feed(8, QUIET)
    near, far = agent(7), agent(8)
    hears(near, far)
    subscriber.wait("gridshed/7/status", state="armed")
    line.values = importing(125)
    alarm(subscriber, 7, "overload")
    assert near.metric("gridshed_line_loading_ratio", branch="1") == 1.25
    held = subscriber.wait("gridshed/8/setpoint", lambda body: body["shed_mw"] + body["reserve_mw"] > 0)
    near.kill()
    wait_for(lambda: far.metric("gridshed_correction_rounds_total", why="peer"))
    assert far.stop() == 0
    last, mark = subscriber.bodies("gridshed/8/setpoint")[-1], subscriber.mark()
    assert "peer_rejected" not in near.log + far.log

    recording = tmp_path / "8/state/bus_8.active.events/000001_correction.csv"
    assert main(["replay", "--model", str(tmp_path / "8/bus_8.onnx"), str(recording)]) == 0
    replayed = json.loads(capsys.readouterr().out.splitlines()[0])
    assert (replayed["why"], replayed["reserve_mw"]) == ("peer", pytest.approx(held["reserve_mw"]))

    far.start()
    assert subscriber.wait("gridshed/8/setpoint", since=mark)["alpha"] == last["alpha"] > 0
    alarm(subscriber, 8, "peers_down", mark)
    for message in [message for message in tap.sent if message.topic == FROM_7]:
        subscriber.publish(FROM_7, message.payload)
    alarm(subscriber, 8, "peer_rejected", mark)
    assert far.metric(MESSAGES, verdict="accepted") == 0


def test_bad_messages_start_nothing_and_a_sound_one_is_heard_through_a_flood(subscriber, agent, feed):
    feed(8, QUIET)
    subscriber.publish(FROM_7, from_7(), retain=True)
    far = agent(8)
    alarm(subscriber, 8, "peer_rejected")
    wait_for(
        lambda: (
            subscriber.publish(FROM_7, from_7(0.0)) or time.sleep(0.2) or far.metric("gridshed_peers_heard")
        )
    )
    old = from_7()
    bad = {
        "forged": from_7(key=b"x" * 32),
        "stale": from_7(age_s=5),
        "foreign": from_7(study="other"),
        "oversized": from_7() + " " * 300_000,
        "replayed": old,
    }
    subscriber.publish(FROM_7, from_7(0.0))
    for payload in bad.values():
        subscriber.publish(FROM_7, payload)
    wait_for(lambda: all(far.metric(MESSAGES, verdict=kind) for kind in ("retained", *bad)), "each verdict")
    assert {body["reserve_mw"] for body in subscriber.bodies("gridshed/8/setpoint")} == {0}

    def heard_through_a_flood():
        for _ in range(500):
            subscriber.publish(FROM_7, bad["forged"])
        subscriber.publish(FROM_7, from_7())
        time.sleep(0.3)
        return subscriber.bodies("gridshed/8/setpoint")[-1]["shed_mw"]

    assert wait_for(heard_through_a_flood) == pytest.approx(2.5)
    assert far.log.count("as forged") == 1


def test_with_the_link_down_it_corrects_alone_and_sends_nothing_old_afterwards(
    tmp_path, running, subscriber, agent, feed
):
    hub, line = Broker(tmp_path), feed(7, importing(80))
    near = agent(7, {"broker": {"port": hub.port}})
    alarm(subscriber, 7, "peers_down")
    subscriber.wait("gridshed/7/status", state="armed")
    line.values = importing(125)
    assert subscriber.wait("gridshed/7/setpoint", state="latched")["shed_mw"] > 0
    assert near.metric("gridshed_peer_messages_sent_total") == 0
    up_ts = time.time()
    tap = running(Tap(running(hub).port))
    assert json.loads(wait_for(lambda: tap.sent)[0].payload.split(b"\n")[1])["ts"] > up_ts


def test_an_advisory_agent_moves_no_active_one(running, broker, subscriber, agent, feed):
    tap, line, _ = running(Tap(broker.port)), feed(7, importing(80)), feed(8, QUIET)
    advisor, far = agent(7, mode="advisory"), agent(8)
    hears(advisor)
    subscriber.wait("gridshed/7/status", state="armed")
    line.values = importing(125)
    subscriber.wait("gridshed/7/advice", state="latched")
    wait_for(lambda: any(b'"price"' in message.payload for message in tap.sent))
    assert (far.metric("gridshed_reserve_watts"), far.metric("gridshed_peers_heard")) == (0, 0)


def test_a_model_that_only_watches_runs_and_reports(running, broker, subscriber, agent, feed):
    tap, line = running(Tap(broker.port)), feed(7, importing(80))
    agent(7, card={"shed": None, "reserve": None})
    subscriber.wait("gridshed/7/status", state="armed")
    line.values = importing(125)
    wait_for(lambda: any(b'"reading":1.25' in message.payload for message in tap.sent), "its report")
    assert {body["event_id"] for body in subscriber.bodies("gridshed/7/setpoint")} == {None}


def test_without_the_setting_there_is_no_link_and_a_blocked_agent_still_raises_the_alarms(
    running, broker, subscriber, agent, feed
):
    tap, line = running(Tap(broker.port)), feed(7, importing(80))
    near = agent(7, correction="off", commands=True)
    subscriber.wait("gridshed/7/status", state="armed")
    subscriber.publish("gridshed/7/command", "block")
    line.values = importing(125) | {"vm_pu": 0.85}
    subscriber.wait(
        "gridshed/7/status", lambda body: {"overload", "voltage"} <= set(body["alarms"]), state="blocked"
    )
    wait_for(lambda: "overload (branch 1 is at 125.0%)" in near.log)
    assert (tap.sent, near.metric("gridshed_peers_up"), near.metric("gridshed_shed_watts")) == ([], None, 0)


def test_init_and_check_with_a_model_that_only_watches(tmp_path, broker, feed):
    feed(7, importing(80))
    model, config = write_pair_model(tmp_path, 7, shed=None, reserve=None), tmp_path / "agent.yaml"
    assert main(["init", "--model", str(model), "--out", str(config)]) == 0
    head, _, rest = config.read_text().replace("1883", str(broker.port)).partition("# correction:")
    section, gap, tail = f"# correction:{rest}".partition("\n\n")
    section = "\n".join(line[2:] for line in section.splitlines()).replace("mode: own", "mode: peers")
    config.write_text(head + section + gap + tail)
    (tmp_path / "peers.key").write_bytes(KEY)
    assert load_site(config).peer_keys == (KEY,)
    shown = run_agent("check", "--watch", 0.2, "--config", config).stdout
    assert "correct peers, after an event; this bus only watches\npeers   ok" in shown
    assert ("branch 1: 100 MVA, now at 80.0%" in shown, KEY.decode() in shown) == (True, False)

    write_tiny_model(tmp_path)
    result = run_agent("check", "--watch", 0.2, "--config", config)
    assert (result.returncode, "the model has format 1" in result.stdout) == (1, True)
    assert "peers: this model cannot correct" in result.stderr
