"""What the testbed hears over MQTT. A parser raises ValueError, with the cause, for a message to ignore."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from gridshed_agent.json_values import parse_object
from gridshed_trainer.testbed.plant import Action

COMMAND_TOPIC = "gridshed/testbed/command"
Command = Literal["trip", "restore"]


def measurements_topic(bus: int) -> str:
    return f"gridshed/{bus}/measurements"


@dataclass(frozen=True)
class Order:
    bus: int
    action: Action


@dataclass(frozen=True)
class AgentStatus:
    bus: int
    phase: str  # `offline` once it has left
    alarms: tuple[str, ...]
    event: tuple[float, str] | None  # the last: its onset in Unix seconds, and the reason for the decision


def parse_setpoint(payload: bytes, now_ts: float) -> Order:
    message = parse_object(payload)
    bus, shed_mw = _bus(message), _number(message, "shed_mw")
    if _number(message, "valid_until") < now_ts:
        raise ValueError(f"that of bus {bus} is past its valid_until")
    if shed_mw < 0:
        raise ValueError(f"that of bus {bus} has a negative shed_mw")
    return Order(bus, Action(shed_mw, _number(message, "reserve_mw")))


def parse_status(payload: bytes) -> AgentStatus:
    message = parse_object(payload)
    alarms, event = message.get("alarms"), message.get("last_event")
    return AgentStatus(
        _bus(message),
        str(message.get("phase", message.get("state"))),
        tuple(map(str, alarms)) if isinstance(alarms, list) else (),
        (_number(event, "ts"), str(event.get("reason"))) if isinstance(event, dict) else None,
    )


def parse_command(payload: bytes, retained: bool) -> Command:
    if retained:
        raise ValueError("it is retained")
    match payload.strip():
        case b"trip":
            return "trip"
        case b"restore":
            return "restore"
    raise ValueError("expected trip or restore")


def _number(message: dict[str, Any], key: str) -> float:
    value = message.get(key)
    if not isinstance(value, float) or not math.isfinite(value):
        raise ValueError(f"{key} is not a finite number")
    return value


def _bus(message: dict[str, Any]) -> int:
    if not (bus := _number(message, "bus")).is_integer():
        raise ValueError("bus is not a whole number")
    return int(bus)
