"""The connection that carries the setpoints, and gathers the evidence that the broker takes them."""

import logging
import math
import threading
import time
from collections.abc import Callable

from gridshed_agent.broker import BrokerLink, Subscription
from gridshed_agent.config.network import Broker
from gridshed_agent.daemon._delivery import Delivery, DeliveryWatch

_log = logging.getLogger(__name__)

_PROBE_S, _PROBE_EVERY_S = 4.0, 60.0
_FATAL_SUBSCRIPTIONS = 2


class Uplink:
    """Every connection begins as MQTT 3.1.1, because some brokers leave an MQTT 5 client waiting.

    If the setpoints do not come back and the broker speaks MQTT 5, it is replaced by one that can be told
    of a refusal. Asking on a second connection would not do: access rules may go by the client's id.
    """

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        setpoint_topic: str,
        will: tuple[str, str],
        commands: Subscription | None,
        on_link: Callable[[str | None], None],
    ) -> None:
        self._on_link = on_link
        self._topic, self._status_topic = setpoint_topic, will[0]
        self._watch = DeliveryWatch()
        self._watching, self._replacing = threading.Lock(), threading.Lock()
        self._stopped = self._subscribing = self._was_up = False
        self._fatal_subscriptions = 0
        self._probed_s = -math.inf
        self._link = BrokerLink(broker, self._changed, commands, client_id, will)

    def start(self) -> None:
        self._link.start()

    def stop(self) -> None:
        with self._replacing:
            self._stopped = True
            self._link.stop()

    def send_status(self, payload: str) -> None:
        self._link.publish(self._status_topic, payload, retain=True)

    def send_setpoint(self, payload: str, is_repeat: bool) -> None:
        """Only a repeat is used to ask, so that a change goes out the same way on every broker."""
        link, now_s = self._link, time.monotonic()
        with self._watching:
            doubt = is_repeat and self._watch.should_ask(now_s)
            self._watch.sent(payload.encode(), now_s, asking=doubt and link.can_ask)
        if doubt and link.can_ask:
            link.ask(self._topic, payload, self._answered)
            return
        link.publish(self._topic, payload)
        if doubt and not link.mqtt_5 and now_s - self._probed_s >= _PROBE_EVERY_S:
            self._probed_s = now_s
            threading.Thread(target=self._upgrade, args=(link,), daemon=True).start()

    def verdict(self) -> tuple[Delivery, str]:
        with self._watching:
            return self._watch.verdict(time.monotonic())

    def _upgrade(self, link: BrokerLink) -> None:
        self._watch.cannot_ask = not link.broker_speaks_mqtt_5(_PROBE_S)
        if self._watch.cannot_ask:
            _log.info("setpoints on %s do not come back, and the broker cannot be asked why", self._topic)
        else:
            _log.info("setpoints on %s do not come back; changing to MQTT 5 to ask the broker", self._topic)
            self._replace(link, mqtt_5=True)

    def _replace(self, link: BrokerLink, mqtt_5: bool) -> None:
        with self._replacing:
            if self._stopped or link is not self._link:
                return
            successor = link.successor(mqtt_5)
            link.stop()
            self._link, self._was_up = successor, False
            successor.start()

    def _changed(self, fault: str | None) -> None:
        link = self._link
        with self._watching:
            if fault:
                self._watch.lost(time.monotonic())
            else:
                self._watch.connected(time.monotonic(), in_doubt=link.mqtt_5)
        if fault is None:
            self._listen(link)
        else:
            # Some brokers hang up on a forbidden subscription, which must not cost the setpoints.
            self._fatal_subscriptions += self._subscribing
            self._subscribing = self._watch.cannot_ask = False
            if self._was_up or not link.mqtt_5:  # a change that failed is not tried again at once
                self._probed_s = -math.inf
            if link.mqtt_5:  # the broker that comes back may be another
                threading.Thread(target=self._replace, args=(link, False), daemon=True).start()
        self._was_up = fault is None
        self._on_link(fault)

    def _listen(self, link: BrokerLink) -> None:
        if self._fatal_subscriptions < _FATAL_SUBSCRIPTIONS:
            self._subscribing = True
            status = Subscription(self._status_topic, lambda *_: self._watch.heard_status())
            link.listen([Subscription(self._topic, self._heard), status], self._subscribed)

    def _subscribed(self, granted: list[bool]) -> None:
        self._subscribing, self._fatal_subscriptions = False, 0
        with self._watching:
            self._watch.subscribed(all(granted))

    def _heard(self, payload: bytes, _retained: bool) -> None:
        with self._watching:
            self._watch.heard(payload)

    def _answered(self, refusal: str | None) -> None:
        with self._watching:
            self._watch.answered(refusal)
