"""One connection to an MQTT broker, kept up by its own thread."""

import logging
import socket
import sys
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from gridshed_agent.config.credentials import Tls, read_password
from gridshed_agent.config.network import Broker

_log = logging.getLogger(__name__)

MAX_MESSAGE_BYTES = 64 * 1024
# Room for the longest topic, and for a payload that is still over the limit when it is cut.
_KEPT_BYTES = 3 * MAX_MESSAGE_BYTES
_RETRY_S = 1
_CONNECT_TIMEOUT_S = 2.0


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


class _BoundedClient(paho.Client):
    """paho holds a whole packet in memory, of up to 256 MiB, and MQTT 3.1.1 cannot ask for less."""

    def _sock_recv(self, bufsize: int) -> bytes:
        packet = self._in_packet
        if len(packet["packet"]) < _KEPT_BYTES or bufsize == 1:
            return super()._sock_recv(min(bufsize, _KEPT_BYTES))
        # The last byte is left for paho, which then hands on what it has.
        if not (skipped := super()._sock_recv(min(bufsize - 1, _KEPT_BYTES))):
            return b""
        packet["to_process"] -= len(skipped)
        raise BlockingIOError  # back to the network loop, so that sending goes on meanwhile


class BrokerLink:
    """Speaks MQTT 3.1.1 with a clean session, so the broker keeps nothing for it while it is away.

    `on_link` gets None once it is connected and subscribed, and the cause whenever that fails.
    """

    def __init__(
        self,
        broker: Broker,
        on_link: Callable[[str | None], None],
        subscription: Subscription | Sequence[Subscription | WildcardSubscription] | None = None,
        client_id: str = "",
        will: tuple[str, str] | None = None,
    ) -> None:
        self._broker, self._on_link = broker, on_link
        self._subscriptions = [subscription] if isinstance(subscription, Subscription) else subscription or []
        self._accepted = False
        self._cause: str | None = None  # of the disconnection that is about to be reported
        client = self._client = _BoundedClient(CallbackAPIVersion.VERSION2, client_id, protocol=paho.MQTTv311)
        _secure(client, broker)
        # Otherwise an exception in a callback ends the network thread, and the client still looks connected.
        client.suppress_exceptions = True
        client.on_log = self._logged
        client.connect_timeout = _CONNECT_TIMEOUT_S
        client.reconnect_delay_set(_RETRY_S, _RETRY_S)
        client.on_socket_open = _disable_nagle
        client.on_connect = self._connected
        client.on_subscribe = self._subscribed
        # paho calls this while it handles the error, and does not pass it.
        client.on_connect_fail = lambda *_: self._failed(f"cannot connect ({sys.exception()})")
        client.on_disconnect = self._disconnected
        for each in self._subscriptions:
            # A filter, because amqtt also delivers retained messages of topics that others subscribed to.
            client.message_callback_add(each.topic, _receiver(each))
        if will:
            client.will_set(*will, qos=1, retain=True)

    def start(self) -> None:
        self._client.connect_async(self._broker.host, self._broker.port, self._broker.keepalive_s)
        self._client.loop_start()

    def stop(self) -> None:
        """Sends what is queued, then leaves without the last will. A dead broker is not waited for."""
        self._on_link = lambda _: None
        self._client.on_log = None  # paho reports its own closing as an error
        self._client.disconnect()
        closing = threading.Thread(target=self._client.loop_stop, daemon=True)
        closing.start()
        closing.join(_CONNECT_TIMEOUT_S if self._accepted else 0)

    def publish(self, topic: str, payload: str, retain: bool = False) -> None:
        """At QoS 0 and only while connected: paho would replay anything higher after a reconnect."""
        if self._accepted:
            self._client.publish(topic, payload, qos=0, retain=retain)

    def _connected(
        self, client: paho.Client, _user: Any, _flags: Any, reason: ReasonCode, _more: Any
    ) -> None:
        if reason.is_failure:
            self._cause = f"connection refused ({reason})"
            return
        self._accepted = True
        if self._subscriptions:
            client.subscribe([(each.topic, each.qos) for each in self._subscriptions])
        else:
            self._on_link(None)

    def _subscribed(self, _client: Any, _user: Any, _id: int, reasons: list[ReasonCode], _more: Any) -> None:
        if any(reason.is_failure for reason in reasons):
            self._failed("subscription refused")
        else:
            self._on_link(None)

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


def _secure(client: paho.Client, broker: Broker) -> None:
    if broker.username:
        password = read_password(broker.password_file) if broker.password_file else None
        client.username_pw_set(broker.username, password)
    if broker.tls:
        client.tls_set_context((broker.tls if isinstance(broker.tls, Tls) else Tls()).context())


def _disable_nagle(_client: Any, _user: Any, connection: Any) -> None:
    # With Nagle's algorithm, the second of two publishes waits some 40 ms for an acknowledgement.
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
