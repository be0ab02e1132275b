"""A broker that denies the setpoints is an alarm, and one that only hides them from the agent is not."""

import getpass
import json
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack

import pytest

from gridshed_agent.cli import main
from gridshed_agent.config.network import Broker as Address
from gridshed_agent.daemon._delivery import DeliveryWatch
from gridshed_agent.daemon._uplink import Uplink
from tests.support.agent_process import write_config
from tests.support.broker import MOSQUITTO, Broker
from tests.support.relay import PUBLISH, SUBSCRIBE, Relay, is_mqtt_5
from tests.support.subscriber import Subscriber
from tests.support.tiny_model import write_tiny_model
from tests.support.tiny_site import ADVICE, MQTT, SETPOINT, STATUS, wait_for_alarm
from tests.support.waiting import free_port, is_listening, wait_for

pytestmark = pytest.mark.skipif(not MOSQUITTO, reason="needs Mosquitto")

AMQTT = """
import asyncio, sys
from amqtt.broker import Broker

async def serve():
    users = {"denied": ["gridshed/7/status"], "writer": ["#"], "free": ["#"]}
    await Broker({
        "listeners": {"default": {"type": "tcp", "bind": "127.0.0.1:" + sys.argv[1]}},
        "plugins": {
            "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True},
            "amqtt.plugins.topic_checking.TopicAccessControlListPlugin": {
                "publish_acl": users, "acl": {"denied": ["#"], "writer": ["none"], "free": ["#"]},
            },
        },
    }).start()
    await asyncio.Event().wait()

asyncio.run(serve())
"""


def with_rules(tmp_path, **users):
    """Anonymous clients may do anything."""
    rules = "".join("\ntopic ".join([f"user {user}", *topics]) + "\n" for user, topics in users.items())
    (tmp_path / "acl").write_text(f"topic readwrite #\n{rules}")
    return Broker(tmp_path, access=f"allow_anonymous true\nuser {getpass.getuser()}\nacl_file {tmp_path}/acl")


class Sender:
    """The agent's connection without the agent, so that many brokers can be tried at once."""

    def __init__(self, name, port, user=None):
        self.verdicts, self.sent, self._stopping = [], 0, threading.Event()
        self._link = Uplink(Address(port=port, username=user), name, SETPOINT, (STATUS, "{}"), None, self._up)
        self._name, self._thread = name, threading.Thread(target=self._run)

    def _up(self, fault):
        if not fault:
            self._link.send_status("{}")
            self._send()

    def _send(self):
        self.sent += 1
        self._link.send_setpoint(json.dumps([self._name, self.sent]), is_repeat=True)

    def _run(self):
        while not self._stopping.wait(0.5):
            self._send()
            self.verdicts.append(self._link.verdict()[0])

    def __enter__(self):
        self._link.start()
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()
        self._link.stop()


@pytest.fixture(scope="module")
def stack():
    with ExitStack() as opened:
        yield opened


@pytest.fixture(scope="module")
def trials(tmp_path_factory, stack):
    """They gather their verdicts while the test of the whole agent waits for its own."""
    tmp_path, running = tmp_path_factory.mktemp("trials"), stack.enter_context
    users = {"denied": [f"readwrite {STATUS}", f"read {SETPOINT}"], "mute": ["read other"]}
    users |= {"writer": ["write #"], "half": [f"write {SETPOINT}", f"readwrite {STATUS}"]}
    broker = running(with_rules(tmp_path, **users))
    port, amqtt_port = broker.port, free_port()
    amqtt = subprocess.Popen([sys.executable, "-W", "ignore", "-c", AMQTT, str(amqtt_port)])
    stack.callback(lambda: (amqtt.kill(), amqtt.wait()))
    wait_for(lambda: is_listening(amqtt_port), "amqtt")
    old = running(Relay(port, is_mqtt_5)).port
    no_write = running(Relay(port, lambda kind, body: kind == PUBLISH and SETPOINT.encode() in body)).port
    no_read = running(Relay(port, lambda kind, _: kind == SUBSCRIBE)).port
    cases = {
        (port, None): "echoed",
        (port, "denied"): "denied",
        (port, "mute"): "denied",
        (port, "writer"): "acknowledged",
        (port, "half"): "acknowledged",
        (amqtt_port, "free"): "echoed",
        (amqtt_port, "denied"): "denied",
        (amqtt_port, "writer"): "unproven",
        (old, "denied"): "denied",
        (old, "writer"): "unproven",
        (no_write, None): "denied",
        (no_read, None): "acknowledged",
    }
    senders = {case: running(Sender(f"agent{n}", *case)) for n, case in enumerate(cases)}
    return tmp_path, broker, cases, senders


@pytest.mark.usefixtures("trials")
def test_the_alarm_comes_before_any_event_and_follows_the_rules(tmp_path, running, start):
    broker = running(with_rules(tmp_path, bus7=[f"write {STATUS}", f"write {SETPOINT}", "read #"]))
    subscriber = running(Subscriber(broker.port))
    mqtt = {"port": broker.port, "username": "bus7"}
    agent = start(port=broker.port, mode="advisory", mqtt=mqtt)
    assert wait_for_alarm(subscriber, "setpoint_denied")["last_event"] is None
    assert agent.metric("gridshed_alarm", alarm="setpoint_denied") == 1
    assert agent.metric("gridshed_delivery", evidence="denied") == 1
    wait_for(lambda: f"messages on {ADVICE}: the broker answers 'Not authorized'" in agent.log)
    assert all(body["online"] for body in subscriber.bodies(STATUS))

    mark = subscriber.mark()
    with_rules(tmp_path, bus7=["write #"])
    broker._process.send_signal(signal.SIGHUP)
    assert wait_for_alarm(subscriber, "setpoint_denied", mark, raised=False)["delivery"] == "acknowledged"
    subscriber.wait(ADVICE, since=mark)

    agent.kill()
    subscriber.wait(STATUS, since=mark, online=False)


def test_each_kind_of_broker_and_rule(trials, request):
    tmp_path, broker, cases, senders = trials

    def found():
        return {case: sender.verdicts[-1:] for case, sender in senders.items()}

    request.addfinalizer(lambda: print(found()))
    wait_for(lambda: found() == {case: [verdict] for case, verdict in cases.items()}, "the verdicts", 60)
    assert all("denied" not in senders[case].verdicts for case in cases if cases[case] != "denied")

    # A connection that had changed to MQTT 5 begins again as 3.1.1.
    with_rules(tmp_path, denied=["readwrite #"])
    broker.stop()
    broker.start()
    wait_for(lambda: found()[broker.port, "denied"] == ["echoed"], "the new connection")


@pytest.mark.parametrize("broker_kind", ["refuses", "never answers", "3.1.1"])
@pytest.mark.parametrize("worked_s", [0, 100])
def test_a_denial_is_known_within_15_s_of_its_start(broker_kind, worked_s):
    watch = DeliveryWatch()
    watch.cannot_ask = broker_kind == "3.1.1"
    watch.connected(0)
    watch.subscribed(True)
    watch.heard_status()
    for now_s in range(worked_s + 13):
        asking = watch.should_ask(now_s) and not watch.cannot_ask
        watch.sent(b"%d" % now_s, now_s, asking)
        watch.heard(b"%d" % now_s if now_s < worked_s else b"from another agent")
        if asking and broker_kind == "refuses":
            watch.answered("Not authorized")
        assert now_s >= worked_s or watch.verdict(now_s)[0] == "echoed"
    assert watch.verdict(now_s)[0] == "denied"


def test_check_says_what_it_could_not_prove_and_publishes_nothing(tmp_path, running, broker, capfd):
    published = []
    relay = running(Relay(broker.port, lambda kind, body: kind == PUBLISH and published.append(body)))
    config = write_config(tmp_path, write_tiny_model(tmp_path), relay.port, [MQTT], commands=True)

    def shown():
        main(["check", "--config", str(config), "--wait", "0.3", "--watch", "0.1"])
        text, error = capfd.readouterr()
        assert "\nbroker " in text, error
        return text

    text = wait_for(lambda: "within 15 s" in (text := shown()) and text)
    assert f"not proven: that this login may write {SETPOINT}" in text
    assert "set `strict_commands: true`" in text
    assert not published
    relay.hangs_up = is_mqtt_5
    wait_for(lambda: f"only if its login may also read that topic and {STATUS}" in shown())
