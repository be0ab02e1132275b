"""An MQTT client that records what agents publish, and can publish itself.

It holds every setpoint and advice to the shipped JSON Schema, and fails its test at the end if one broke it.
"""

import json
import threading
import time
from dataclasses import dataclass
from importlib.resources import files

from jsonschema import Draft202012Validator
from paho.mqtt import client as paho

from tests.support.waiting import TIMEOUT_S, wait_for

SETPOINT_SCHEMA = json.loads((files("gridshed_agent") / "setpoint.schema.json").read_text())
# The shipped schema leaves room for later fields; this release must send none that it does not list.
SETPOINTS = Draft202012Validator(SETPOINT_SCHEMA | {"additionalProperties": False})


@dataclass(frozen=True)
class Message:
    topic: str
    body: dict
    retained: bool
    received_s: float  # monotonic


class Subscriber:
    def __init__(self, port):
        self.messages = []
        self._port, self._own = port, set()
        self._subscribed = threading.Event()
        topics = [(f"gridshed/+/{leaf}", 0) for leaf in ("setpoint", "advice", "status")]
        client = self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.reconnect_delay_set(1, 1)
        client.on_connect = lambda *_: client.subscribe(topics)
        client.on_subscribe = lambda *_: self._subscribed.set()
        client.on_message = self._record

    def _record(self, _client, _user, sent):
        if sent.topic.endswith(("/setpoint", "/advice", "/status")) and sent.payload not in self._own:
            self.messages.append(Message(sent.topic, json.loads(sent.payload), sent.retain, time.monotonic()))

    def bodies(self, topic, since=0):
        """`since` is an earlier value of `mark()`."""
        return [message.body for message in self.messages[since:] if message.topic == topic]

    def mark(self):
        return len(self.messages)

    def wait(self, topic, test=lambda body: True, since=0, **fields):
        """The first body on the topic that has these fields and passes the test."""

        def first():
            bodies = self.bodies(topic, since)
            return next((body for body in bodies if fields.items() <= body.items() and test(body)), None)

        return wait_for(first, f"{fields or 'a message'} on {topic}")

    def publish(self, topic, payload, retain=False):
        """A dict goes as JSON. A retained message is with the broker on return."""
        payload = json.dumps(payload) if isinstance(payload, dict) else payload
        if topic.endswith(("/setpoint", "/advice")):
            self._own.add(payload.encode() if isinstance(payload, str) else payload)
        sending = self._client.publish(topic, payload, qos=int(retain), retain=retain)
        if retain:
            sending.wait_for_publish(TIMEOUT_S)

    def __enter__(self):
        self._client.connect("127.0.0.1", self._port)
        self._client.loop_start()
        assert self._subscribed.wait(TIMEOUT_S)
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()
        for message in self.messages:
            if not message.topic.endswith("/status"):
                json.dumps(message.body, allow_nan=False)  # Python reads NaN, which is no JSON
                SETPOINTS.validate(message.body)


class Feed:
    """Publishes `values`, which a test may replace, as measurements. While they are None it is silent."""

    def __init__(self, subscriber, topic, values, rate_hz=30):
        self.values = values
        self._subscriber, self._topic, self._period_s = subscriber, topic, 1 / rate_hz
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def _run(self):
        while not self._stopping.wait(self._period_s):
            if values := self.values:
                self._subscriber.publish(self._topic, {"ts": time.time(), **values})

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()
