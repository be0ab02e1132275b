"""The parts of the state file and of an event record, read back. Each raises ValueError with the cause."""

from dataclasses import fields
from typing import Any

from gridshed_agent.core.feeders import Feeder
from gridshed_agent.core.latch import Setpoint
from gridshed_agent.core.outage import Outage


def field_of(stored: Any, key: str, *types: type) -> Any:
    value = stored.get(key, ...) if isinstance(stored, dict) else ...
    if type(value) not in types or (isinstance(value, int | float) and not abs(value) < 2**63):
        raise ValueError(f"{key} is missing or malformed")
    return value


def parse_figures(stored: Any, key: str) -> dict[str, float]:
    figures = field_of(stored, key, dict)
    return {name: field_of(figures, name, float, int) for name in figures}


def parse_prices(stored: Any) -> tuple[tuple[str, float], ...]:
    pairs = field_of({"prices": []} | stored, "prices", list)
    if not all(isinstance(pair, list) and len(pair) == 2 and isinstance(pair[0], str) for pair in pairs):
        raise ValueError("prices is malformed")
    return tuple(parse_figures({"prices": dict(pairs)}, "prices").items())


def parse_feeders(stored: Any) -> tuple[Feeder, ...]:
    return tuple(
        Feeder(
            field_of(feeder, "name", str),
            field_of(feeder, "size_mw", float, int),
            field_of(feeder, "priority", int),
            field_of(feeder, "critical", bool),
        )
        for feeder in field_of({"feeders": []} | stored, "feeders", list)
    )


def parse_outage(stored: Any) -> Outage | None:
    if (outage := field_of(stored, "outage", dict, type(None))) is None:
        return None
    return Outage(
        parse_figures(outage, "pre"),
        parse_figures(outage, "post"),
        None if outage.get("relieved") is None else parse_figures(outage, "relieved"),
        field_of(outage, "share", float, int),
        field_of(outage, "undone", bool),
        None if outage.get("resumed") is None else parse_figures(outage, "resumed"),
    )


def parse_setpoint(stored: Any, key: str) -> Setpoint:
    held = field_of(stored, key, dict)
    figures = {f.name: field_of(held, f.name, float, int) for f in fields(Setpoint) if f.type is float}
    setpoint = Setpoint(field_of(held, "event_id", int, type(None)), **figures, feeders=parse_feeders(held))
    if setpoint.shed_mw < 0 or not (setpoint.latched or setpoint == Setpoint()):
        raise ValueError("its setpoint is not one that an agent can hold")
    return setpoint
