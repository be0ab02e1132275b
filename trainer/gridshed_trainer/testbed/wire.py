"""The testbed's MQTT side: frames go out, and what it hears waits in one inbox."""

import json
import queue
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from gridshed_agent.broker import BrokerLink, Subscription
from gridshed_agent.config.network import Broker
from gridshed_trainer.testbed import messages
from gridshed_trainer.testbed.messages import AgentStatus, Command, Order


@dataclass(frozen=True)
class Notice:
    text: str


Heard = Order | AgentStatus | Command | Notice
_Parser = Callable[[bytes, bool], Heard]


class Wire:
    def __init__(self, broker: Broker) -> None:
        self.broker = broker
        parsers: dict[str, _Parser] = {
            messages.COMMAND_TOPIC: messages.parse_command,
            "gridshed/+/setpoint": lambda payload, _: messages.parse_setpoint(payload, time.time()),
            "gridshed/+/status": lambda payload, _: messages.parse_status(payload),
        }
        self._inbox: queue.SimpleQueue[tuple[float, Heard]] = queue.SimpleQueue()
        silent = f"broker {broker.host}:{broker.port}: no answer"
        self._faults: dict[str, str | None] = dict.fromkeys(parsers, silent)
        self._links = [
            BrokerLink(
                broker,
                partial(self._faults.__setitem__, topic),
                Subscription(topic, partial(self._receive, topic, parser)),
            )
            for topic, parser in parsers.items()
        ]

    @property
    def fault(self) -> str | None:
        """None while it is connected and subscribed."""
        return next(filter(None, self._faults.values()), None)

    def send_frame(self, bus: int, ts: float, values: Mapping[str, float]) -> None:
        self._links[0].publish(messages.measurements_topic(bus), json.dumps({"ts": ts, **values}))

    def heard(self) -> list[tuple[float, Heard]]:
        """All since the last call, each with its arrival on the monotonic clock."""
        return [self._inbox.get() for _ in range(self._inbox.qsize())]

    def __enter__(self) -> "Wire":
        for link in self._links:
            link.start()
        return self

    def __exit__(self, *_: object) -> None:
        for link in self._links:
            link.stop()

    def _receive(self, topic: str, parser: _Parser, payload: bytes, retained: bool) -> None:
        if not payload:  # it clears a retained message
            return
        try:
            heard = parser(payload, retained)
        except ValueError as error:
            heard = Notice(f"ignored a {topic.rpartition('/')[2]}: {error}")
        self._inbox.put((time.monotonic(), heard))
