"""`gridshed-agent command`: sends a command with `ts` and `event_id`, and waits for the agent's answer."""

import contextlib
import json
import queue
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gridshed_agent.broker import BrokerLink, Subscription
from gridshed_agent.config.agent import AgentConfig
from gridshed_agent.config.network import Broker
from gridshed_agent.daemon._command_desk import OBEYED
from gridshed_agent.daemon._orders import Command
from gridshed_agent.errors import InputError, JobError
from gridshed_agent.files.settings import line_of, load_settings
from gridshed_agent.json_values import parse_object

_Heard = queue.SimpleQueue[bytes | str | None]  # a status, a fault of the link, or None once it is up


@dataclass(frozen=True)
class _ControlRoom:
    mqtt: Broker = field(default_factory=Broker)


def command(
    word: str, config: Path, bus: int | None = None, event_id: int | None = None, wait_s: float = 10.0
) -> int:
    """Without `event_id`, a command that releases load names the event of the agent's present status."""
    order = Command(word)
    broker, bus = _address(config, bus)
    heard: _Heard = queue.SimpleQueue()
    topic = f"gridshed/{bus}/status"
    link = BrokerLink(broker, heard.put, Subscription(topic, lambda payload, _: heard.put(payload)))
    link.start()
    try:
        needs_status = order.releases and event_id is None
        status = _first_status(heard, wait_s, broker, needs_status)
        payload: dict[str, object] = {"command": order, "ts": time.time()}
        if needs_status or event_id is not None:
            payload["event_id"] = _latched(status, bus, topic) if needs_status else event_id
        link.publish(f"gridshed/{bus}/command", json.dumps(payload))
        answer = _answer(heard, wait_s, payload)
    finally:
        link.stop()
    if answer is None:
        raise JobError(
            f"bus {bus} did not answer {order} within {wait_s:g} s, and may or may not have obeyed; "
            f"check that its agent runs with `commands: true`, and that this login may write "
            f"gridshed/{bus}/command and read {topic}"
        )
    if answer.get("verdict") != OBEYED:
        raise JobError(f"bus {bus} did not obey {order}: {answer.get('cause')}")
    named = payload.get("event_id")
    print(f"bus {bus} obeyed {order}" + ("" if named is None else f" for event {named}"))
    return 0


def _address(path: Path, bus: int | None) -> tuple[Broker, int]:
    if not any(line_of(path, key) for key in ("model", "mode", "sources")):
        broker = load_settings(path, _ControlRoom).mqtt
        if bus is None:
            raise InputError("it names no model, so give the bus with --bus", path)
        return broker, bus
    config = load_settings(path, AgentConfig)
    if bus is None:
        from gridshed_agent.config.site import open_model

        bus = open_model(config, config.model).model.card.bus
    return config.mqtt, bus


def _statuses(heard: _Heard, wait_s: float) -> Iterator[dict[str, Any] | None]:
    """Until the time is up. None says that the link is up."""
    end_s = time.monotonic() + wait_s
    with contextlib.suppress(queue.Empty):
        while (left_s := end_s - time.monotonic()) > 0:
            if isinstance(item := heard.get(timeout=left_s), str):
                raise JobError(item)
            with contextlib.suppress(ValueError):
                yield None if item is None else parse_object(item)


def _first_status(heard: _Heard, wait_s: float, broker: Broker, needed: bool) -> dict[str, Any] | None:
    connected = False
    for status in _statuses(heard, wait_s):
        connected = True
        if status is not None or not needed:
            return status
    if not connected:
        raise JobError(f"broker {broker.host}:{broker.port}: no answer")
    return None


def _latched(status: dict[str, Any] | None, bus: int, topic: str) -> int | None:
    if status is None:
        raise JobError(f"no status on {topic}, so nothing was sent; check the bus, or give --event-id")
    if not status.get("online"):
        raise JobError(f"the agent of bus {bus} is offline, so nothing was sent")
    if (event_id := status.get("event_id", ...)) is None:
        return None
    if not (isinstance(event_id, float) and event_id.is_integer()):
        raise JobError(f"the status on {topic} has no event_id, so nothing was sent; give --event-id")
    return int(event_id)


def _answer(heard: _Heard, wait_s: float, sent: dict[str, object]) -> dict[str, Any] | None:
    for status in _statuses(heard, wait_s):
        answer = (status or {}).get("last_command")
        if isinstance(answer, dict) and all(answer.get(key) == sent[key] for key in ("command", "ts")):
            return answer
    return None
