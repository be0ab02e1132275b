"""One connection to an MQTT broker, kept up by its own thread."""

import contextlib
import logging
import queue
import socket
import ssl
import sys
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from gridshed_agent._bounded_socket import BoundingContext
from gridshed_agent.config.credentials import Tls, read_password
from gridshed_agent.config.network import Broker

_log = logging.getLogger(__name__)

MAX_MESSAGE_BYTES = 64 * 1024
# Room for the longest topic, and for a payload that is still over the limit when it is cut.
_KEPT_BYTES = 3 * MAX_MESSAGE_BYTES
_RETRY_S = 1
_CONNECT_TIMEOUT_S = 2.0
_EXPIRY_S = 2
_NO_SUCH_VERSION = 132  # a reason code


@dataclass(frozen=True)
class Subscription:
    """A payload over MAX_MESSAGE_BYTES may arrive cut short, though never to that size or less."""

    topic: str
    on_message: Callable[[bytes, bool], None]  # the payload, and whether it is a retained one
    qos: int = 0


@dataclass(frozen=True)
class WildcardSubscription:
    """The same, for a receiver that must know on which topic a message came."""

    topic: str
    on_message: Callable[[str, bytes, bool], None]
    qos: int = 0


class _Questions:
    """Picks out the broker's answers: paho reports the sending of a message at QoS 0 in just the same way.

    An answer may come before `publish` has returned the id. paho reports under a lock that `publish` takes
    too, so no lock of ours may be held across that call.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open: dict[int, Callable[[str | None], None]] = {}
        self._early: dict[int, str | None] | None = None  # what is reported during `publish`

    def ask(self, publish: Callable[[], int], on_answer: Callable[[str | None], None]) -> None:
        """From one thread at a time."""
        early = self._early = {}
        message_id = publish()
        with self._lock:
            self._early = None
            if message_id not in early:
                self._open[message_id] = on_answer
                return
        on_answer(early[message_id])

    def reported(self, message_id: int, refusal: str | None) -> None:
        with self._lock:
            on_answer = self._open.pop(message_id, None)
            if self._early is not None:
                self._early[message_id] = refusal
        if on_answer:
            on_answer(refusal)


@dataclass(frozen=True)
class _Login:
    """Read once, so that a later connection does not depend on the files."""

    username: str | None
    password: str | None = field(repr=False)
    context: ssl.SSLContext | None


class BrokerLink:
    """Speaks MQTT 3.1.1, or 5 if asked, with a clean session: the broker keeps nothing while it is away.

    `on_link` gets None once it is connected and subscribed, and the cause whenever that fails.
    A lost connection in MQTT 5 is not made again, because paho would repeat what `ask` got no answer to.
    """

    def __init__(
        self,
        broker: Broker,
        on_link: Callable[[str | None], None],
        subscription: Subscription | Sequence[Subscription | WildcardSubscription] | None = None,
        client_id: str = "",
        will: tuple[str, str] | None = None,
        mqtt_5: bool = False,
        _login: _Login | None = None,
    ) -> None:
        self._broker, self._on_link, self._client_id, self._will = broker, on_link, client_id, will
        self._login = _login or _read_login(broker)
        self.mqtt_5, self.can_ask = mqtt_5, False
        self._understood = False  # the broker has answered in this version of the protocol
        self._listeners: dict[int | None, Callable[[list[bool]], None]] = {}
        self._questions = _Questions()
        self._subscriptions = [subscription] if isinstance(subscription, Subscription) else subscription or []
        self._accepted = False
        self._cause: str | None = None  # of the disconnection that is about to be reported
        protocol = paho.MQTTv5 if mqtt_5 else paho.MQTTv311
        client = self._client = paho.Client(
            CallbackAPIVersion.VERSION2, client_id, protocol=protocol, reconnect_on_failure=not mqtt_5
        )
        if self._login.username:
            client.username_pw_set(self._login.username, self._login.password)
        client.tls_set_context(cast(ssl.SSLContext, BoundingContext(self._login.context, _KEPT_BYTES)))
        # Otherwise an exception in a callback ends the network thread, and the client still looks connected.
        client.suppress_exceptions = True
        client.on_log = self._logged
        client.connect_timeout = _CONNECT_TIMEOUT_S
        client.reconnect_delay_set(_RETRY_S, _RETRY_S)
        client.on_socket_open = _disable_nagle
        client.on_connect = self._connected
        client.on_subscribe = self._subscribed
        if mqtt_5:
            client.on_publish = self._published
        # paho calls this while it handles the error, and does not pass it.
        client.on_connect_fail = lambda *_: self._failed(f"cannot connect ({sys.exception()})")
        client.on_disconnect = self._disconnected
        for each in self._subscriptions:
            # A filter, because amqtt also delivers retained messages of topics that others subscribed to.
            client.message_callback_add(each.topic, _receiver(each))
        if will:
            client.will_set(*will, qos=1, retain=True)

    def start(self) -> None:
        broker, clean = self._broker, True if self.mqtt_5 else paho.MQTT_CLEAN_START_FIRST_ONLY
        self._client.connect_async(broker.host, broker.port, broker.keepalive_s, clean_start=clean)
        self._client.loop_start()

    def stop(self) -> None:
        """Sends what is queued, then leaves without the last will. A dead broker is not waited for."""
        self._on_link = lambda _: None
        self._client.on_log = None  # paho reports its own closing as an error
        self._client.disconnect()
        closing = threading.Thread(target=self._client.loop_stop, daemon=True)
        closing.start()
        closing.join(_CONNECT_TIMEOUT_S if self._accepted else 0)

    def publish(self, topic: str, payload: str | bytes, retain: bool = False) -> None:
        """At QoS 0 and only while connected: paho would replay anything higher after a reconnect."""
        if self._accepted:
            self._client.publish(topic, payload, qos=0, retain=retain)

    def ask(self, topic: str, payload: str, on_answer: Callable[[str | None], None]) -> None:
        """Publishes at QoS 1, if `can_ask`. `on_answer` gets the broker's refusal, or None.

        The message expires soon, or the broker would keep it for subscribers and bridges that are away.
        """
        properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
        properties.MessageExpiryInterval = _EXPIRY_S
        if self._accepted:
            self._questions.ask(
                lambda: self._client.publish(topic, payload, qos=1, properties=properties).mid, on_answer
            )

    def listen(self, subscriptions: Sequence[Subscription], on_answer: Callable[[list[bool]], None]) -> None:
        """For this connection only, from `on_link`. A refusal is no fault: `on_answer` gets each grant."""
        for each in subscriptions:
            self._client.message_callback_add(each.topic, _receiver(each))
        _, request = self._client.subscribe([(each.topic, each.qos) for each in subscriptions])
        self._listeners = {request: on_answer}

    def successor(self, mqtt_5: bool) -> "BrokerLink":
        """The same link in this version of the protocol, not yet started."""
        subscriptions, will = self._subscriptions, self._will
        return BrokerLink(
            self._broker, self._on_link, subscriptions, self._client_id, will, mqtt_5, self._login
        )

    def broker_speaks_mqtt_5(self, wait_s: float) -> bool:
        """Tries it on a connection of its own, which publishes nothing."""
        outcomes: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        trial = BrokerLink(self._broker, outcomes.put, mqtt_5=True, _login=self._login)
        trial.start()
        with contextlib.suppress(queue.Empty):
            outcomes.get(timeout=wait_s)
        trial.stop()
        return trial._understood

    def _connected(self, client: paho.Client, _user: Any, _flags: Any, reason: ReasonCode, more: Any) -> None:
        self._understood = reason.value != _NO_SUCH_VERSION
        if reason.is_failure:
            self._cause = f"connection refused ({reason})"
            return
        self.can_ask = self.mqtt_5 and getattr(more, "MaximumQoS", 1) > 0
        self._accepted, self._listeners = True, {}
        if self._subscriptions:
            client.subscribe([(each.topic, each.qos) for each in self._subscriptions])
        else:
            self._on_link(None)

    def _subscribed(self, _client: Any, _user: Any, request: int, reasons: list[ReasonCode], _: Any) -> None:
        if listener := self._listeners.pop(request, None):
            listener([not reason.is_failure for reason in reasons])
        elif any(reason.is_failure for reason in reasons):
            self._failed("subscription refused")
        else:
            self._on_link(None)

    def _published(self, _client: Any, _user: Any, message_id: int, reason: ReasonCode, _more: Any) -> None:
        self._questions.reported(message_id, str(reason) if reason.is_failure else None)

    def _disconnected(self, *_: Any) -> None:
        was_accepted, self._accepted = self._accepted, False
        cause, self._cause = self._cause, None
        unanswered = "closed before it accepted the connection; check the port, tls and the certificate"
        self._failed("connection lost" if was_accepted else cause or unanswered)

    def _logged(self, _client: Any, _user: Any, level: int, message: str) -> None:
        if level != paho.MQTT_LOG_ERR:
            return
        if self._accepted:
            _log.error("MQTT client: %s", message)
        elif "SSL" in message:
            # With TLS 1.3, the refusal of a client's certificate comes after the handshake.
            self._cause = f"cannot connect ({message})"

    def _failed(self, cause: str) -> None:
        self._on_link(f"broker {self._broker.host}:{self._broker.port}: {cause}")


def _receiver(
    subscription: Subscription | WildcardSubscription,
) -> Callable[[Any, Any, paho.MQTTMessage], None]:
    if isinstance(subscription, WildcardSubscription):
        return lambda _client, _user, sent: subscription.on_message(
            sent.topic, bytes(sent.payload), sent.retain
        )
    return lambda _client, _user, sent: subscription.on_message(bytes(sent.payload), sent.retain)


def _read_login(broker: Broker) -> _Login:
    password = read_password(broker.password_file) if broker.password_file else None
    context = (broker.tls if isinstance(broker.tls, Tls) else Tls()).context() if broker.tls else None
    return _Login(broker.username, password, context)


def _disable_nagle(_client: Any, _user: Any, connection: Any) -> None:
    # With Nagle's algorithm, the second of two publishes waits some 40 ms for an acknowledgement.
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
