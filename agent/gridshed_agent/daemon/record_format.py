"""The two files of an event record, and what `replay` takes from them."""

import io
import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from gridshed_agent.config.site import Site
from gridshed_agent.core.controller import Controller, Event, Memory
from gridshed_agent.core.decision import Decider
from gridshed_agent.core.feeders import SiteLimits
from gridshed_agent.core.signals import Floats
from gridshed_agent.core.timing import Timing
from gridshed_agent.daemon.stored import field_of, parse_feeders, parse_figures, parse_setpoint
from gridshed_agent.errors import InputError

RECORD_FORMAT, RECORD_VERSION = "gridshed-event", 1
TAKEN_SUFFIX = "_ts"
_MAX_BYTES = 2**20
_HUGE = 1e300  # stands for infinity, which a table would read as missing rather than implausible


def event_record(site: Site, event: Event, epoch_s: float) -> dict[str, Any]:
    """`epoch_s` turns the event logic's times into Unix time."""
    card, config = site.model.card, site.config
    return {
        "format": RECORD_FORMAT,
        "version": RECORD_VERSION,
        "bus": card.bus,
        "mode": config.mode,
        "model": site.model.sha256,
        "event_id": event.id,
        "onset_ts": event.onset_s + epoch_s,
        "swinging": event.swinging,
        "unsettled": event.unsettled,
        "abandoned": False,
        "pre": _by_name(card.signal_names, event.pre),
        "post": _by_name(card.signal_names, event.post),
        "decision": asdict(event.decision),
        "setpoint_before": asdict(event.held),
        "setpoint": asdict(event.setpoint),
        "timing": asdict(config.timing),
        "max_shed_mw": config.max_shed_mw,
        "feeders": [asdict(feeder) for feeder in config.feeders],
        "feeder_tolerance_mw": config.feeder_tolerance_mw,
    }


def recording(names: Sequence[str], steps: Iterable[tuple[float, Floats, Floats]], epoch_s: float) -> bytes:
    """A row for each step of the event logic: its time, the values, and when each was read."""
    content = io.BytesIO()
    content.write(_line("ts", *names, *(name + TAKEN_SUFFIX for name in names)))
    for now_s, snapshot, taken_s in steps:
        ts, *taken = (f"{time_s + epoch_s:.6f}" for time_s in (now_s, *taken_s.tolist()))
        content.write(_line(ts, *map(repr, np.clip(snapshot, -_HUGE, _HUGE).tolist()), *taken))
    return content.getvalue()


def controller_before(path: Path, decider: Decider) -> Controller | None:
    """Set up as the agent's was before the recorded event; None if the file is no event record."""
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES)
    except OSError:
        return None
    if f'"{RECORD_FORMAT}"'.encode() not in content:
        return None
    try:
        record = json.loads(content)
        if (version := field_of(record, "version", int)) != RECORD_VERSION:
            raise ValueError(f"it has version {version} and this release reads version {RECORD_VERSION}")
        if (bus := field_of(record, "bus", int)) != decider.card.bus:
            raise ValueError(f"it is of bus {bus} and the model of bus {decider.card.bus}")
        memory = Memory(parse_setpoint(record, "setpoint_before"), field_of(record, "event_id", int) - 1)
        return Controller(decider, Timing(**parse_figures(record, "timing")), memory, _limits(record))
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"not a usable event record: {error}", path) from None


def _line(*cells: str) -> bytes:
    return f"{','.join(cells)}\n".encode()


def _limits(record: Any) -> SiteLimits:
    limit_mw = field_of(record, "max_shed_mw", float, int, type(None))
    tolerance_mw = field_of(record, "feeder_tolerance_mw", float, int)
    return SiteLimits(math.inf if limit_mw is None else limit_mw, parse_feeders(record), tolerance_mw)


def _by_name(names: Sequence[str], snapshot: Floats) -> dict[str, float | None]:
    values = zip(names, snapshot.tolist(), strict=True)
    return {name: value if math.isfinite(value) else None for name, value in values}
