"""One connection to an MQTT broker, kept up by its own thread."""

import logging
import socket
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from gridshed_agent.config.network import Broker

_log = logging.getLogger(__name__)

_RETRY_S = 1
_CONNECT_TIMEOUT_S = 2.0


@dataclass(frozen=True)
class Subscription:
    topic: str
    on_message: Callable[[bytes, bool], None]  # the payload, and whether it is a retained one
    qos: int = 0


class BrokerLink:
    """Speaks MQTT 3.1.1 with a clean session, so the broker keeps nothing for it while it is away.

    `on_link` gets None once it is connected and subscribed, and the cause whenever that fails.
    """

    def __init__(
        self,
        broker: Broker,
        on_link: Callable[[str | None], None],
        subscription: Subscription | None = None,
        client_id: str = "",
        will: tuple[str, str] | None = None,
    ) -> None:
        self._broker, self._on_link, self._subscription = broker, on_link, subscription
        self._accepted = False
        client = self._client = paho.Client(CallbackAPIVersion.VERSION2, client_id, protocol=paho.MQTTv311)
        # Otherwise an exception in a callback ends the network thread, and the client still looks connected.
        client.suppress_exceptions = True
        client.on_log = _log_error
        client.connect_timeout = _CONNECT_TIMEOUT_S
        client.reconnect_delay_set(_RETRY_S, _RETRY_S)
        client.on_socket_open = _disable_nagle
        client.on_connect = self._connected
        client.on_subscribe = self._subscribed
        client.on_connect_fail = lambda *_: self._failed("cannot connect")
        client.on_disconnect = self._disconnected
        if subscription:
            # A filter, because amqtt also delivers retained messages of topics that others subscribed to.
            client.message_callback_add(
                subscription.topic,
                lambda _c, _u, sent: subscription.on_message(bytes(sent.payload), sent.retain),
            )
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
            self._failed(f"connection refused ({reason})")
            return
        self._accepted = True
        if self._subscription:
            client.subscribe(self._subscription.topic, self._subscription.qos)
        else:
            self._on_link(None)

    def _subscribed(self, _client: Any, _user: Any, _id: int, reasons: list[ReasonCode], _more: Any) -> None:
        if any(reason.is_failure for reason in reasons):
            self._failed("subscription refused")
        else:
            self._on_link(None)

    def _disconnected(self, *_: Any) -> None:
        was_accepted, self._accepted = self._accepted, False
        if was_accepted:
            self._failed("connection lost")

    def _failed(self, cause: str) -> None:
        self._on_link(f"broker {self._broker.host}:{self._broker.port}: {cause}")


def _disable_nagle(_client: Any, _user: Any, connection: Any) -> None:
    # With Nagle's algorithm, the second of two publishes waits some 40 ms for an acknowledgement.
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _log_error(_client: Any, _user: Any, level: int, message: str) -> None:
    if level == paho.MQTT_LOG_ERR:
        _log.error("MQTT client: %s", message)
