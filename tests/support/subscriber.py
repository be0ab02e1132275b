"""An MQTT client that records what agents publish, and can publish itself."""

import json
import threading
import time
from dataclasses import dataclass

from paho.mqtt import client as paho

from tests.support.waiting import TIMEOUT_S, wait_for


@dataclass(frozen=True)
class Message:
    topic: str
    body: dict
    retained: bool
    received_s: float  # monotonic


class Subscriber:
    def __init__(self, port):
        self.messages = []
        self._port = port
        self._subscribed = threading.Event()
        topics = [(f"gridshed/+/{leaf}", 0) for leaf in ("setpoint", "advice", "status")]
        client = self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.reconnect_delay_set(1, 1)
        client.on_connect = lambda *_: client.subscribe(topics)
        client.on_subscribe = lambda *_: self._subscribed.set()
        client.on_message = self._record

    def _record(self, _client, _user, sent):
        if sent.topic.endswith(("/setpoint", "/advice", "/status")):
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
