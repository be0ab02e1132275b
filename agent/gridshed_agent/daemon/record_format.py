"""The files of an event record, and what `replay` takes from them."""

import io
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

import numpy as np

from gridshed_agent.config.site import Site
from gridshed_agent.core.controller import Controller, Event, Memory
from gridshed_agent.core.decision import Decider
from gridshed_agent.core.detection import Beginning, SiteSignals
from gridshed_agent.core.feeders import SiteLimits
from gridshed_agent.core.latch import Setpoint
from gridshed_agent.core.movement import triggers_of
from gridshed_agent.core.reports import Report
from gridshed_agent.core.rounds import CorrectionPlan, Round
from gridshed_agent.core.signals import Floats
from gridshed_agent.core.timing import Timing
from gridshed_agent.daemon.history import Input, Row, Start
from gridshed_agent.daemon.stored import field_of, parse_feeders, parse_figures, parse_prices, parse_setpoint
from gridshed_agent.errors import InputError
from gridshed_agent.json_values import parse_object

RECORD_FORMAT, RECORD_VERSION = "gridshed-event", 1
TAKEN_SUFFIX = "_ts"
INPUTS_SUFFIX = ".jsonl"
_LEARNT = ("period_s", "trigger", "pattern")
_MAX_BYTES = 16 * 2**20
_HUGE = 1e300  # stands for infinity, which a table would read as missing rather than implausible


def event_record(site: Site, event: Event, epoch_s: float) -> dict[str, Any]:
    """`epoch_s` turns the event logic's times into Unix time."""
    card = site.model.card
    return {
        **_heading(site),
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
        **_settings(site),
    }


def correction_record(site: Site, start: Start | None, first: Round, epoch_s: float) -> dict[str, Any]:
    """For rounds that follow no recorded event."""
    return {
        **_heading(site),
        "setpoint_before": asdict(first.held),
        **_settings(site),
        **start_record(site, start, first.held, epoch_s),
    }


def start_record(site: Site, start: Start | None, held: Setpoint, epoch_s: float) -> dict[str, Any]:
    """What a record needs to take rounds: the correction's settings, and its state at the first row."""
    memory, look_due_s = (start.memory, start.look_due_s) if start else (Memory(held), math.inf)
    state = {
        "at_rest": bool(start and start.idle),
        "setpoint": asdict(memory.setpoint),
        "events": memory.events,
        "blocked": memory.blocked,
        "prices": memory.prices,
        "look_due_ts": look_due_s + epoch_s if math.isfinite(look_due_s) else None,
    }
    return {"correction": asdict(site.config.correction_plan), "start": state, "rounds": []}


def signals_record(site: Site, known: SiteSignals) -> dict[str, Any]:
    """What the agent had learnt of the site, over more time than a record holds."""
    parts = known.periods_s, known.triggers.own, known.triggers.pattern
    names = site.model.card.signal_names
    return {"learnt": {key: _by_name(names, part) for key, part in zip(_LEARNT, parts, strict=True)}}


def beginnings_record(site: Site, beginnings: Iterable[Beginning], epoch_s: float) -> dict[str, Any]:
    names = site.model.card.signal_names
    return {
        "beginnings": [
            {"ts": one.at_s + epoch_s, "onset_ts": one.onset_s + epoch_s, "pre": _by_name(names, one.pre)}
            | signals_record(site, one.known)
            for one in beginnings
        ]
    }


def round_record(done: Round, epoch_s: float) -> dict[str, Any]:
    return {
        "ts": done.at_s + epoch_s,
        "why": done.why,
        "acted": done.acted,
        "limits": [asdict(limit) for limit in done.limits],
        "setpoint_before": asdict(done.held),
        "setpoint": asdict(done.setpoint),
    }


def input_lines(rows: Iterable[Row], first: int, epoch_s: float) -> bytes:
    """A JSON line for each. Rows count from 0, and row 0 is the start, which has had its inputs."""
    lines = (
        {"row": row.number - first, "ts": row.now_s + epoch_s, **_input_record(given)}
        for row in rows
        if row.number > first
        for given in row.inputs
    )
    return "".join(f"{json.dumps(line, separators=(',', ':'))}\n" for line in lines).encode()


def _input_record(given: Input) -> dict[str, Any]:
    if isinstance(given, Report):
        return {"report": given.to_dict()}
    return {"command" if isinstance(given, str) else "stage": given}


def _heading(site: Site) -> dict[str, Any]:
    return {
        "format": RECORD_FORMAT,
        "version": RECORD_VERSION,
        "bus": site.model.card.bus,
        "mode": site.config.mode,
        "model": site.model.sha256,
    }


def _settings(site: Site) -> dict[str, Any]:
    config = site.config
    return {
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
        # A signal that was never read has no time, and its value is NaN.
        times_s = (time_s if math.isfinite(time_s) else now_s for time_s in (now_s, *taken_s.tolist()))
        ts, *taken = (f"{time_s + epoch_s:.6f}" for time_s in times_s)
        content.write(_line(ts, *map(repr, np.clip(snapshot, -_HUGE, _HUGE).tolist()), *taken))
    return content.getvalue()


def controller_before(path: Path, decider: Decider) -> Controller | None:
    """Set up as the agent's was at the start of the record; None if the file is no event record."""
    if (content := _content(path)) is None:
        return None
    with _reading(path):
        record = json.loads(content)
        if (version := field_of(record, "version", int)) != RECORD_VERSION:
            raise ValueError(f"it has version {version} and this release reads version {RECORD_VERSION}")
        if (bus := field_of(record, "bus", int)) != decider.card.bus:
            raise ValueError(f"it is of bus {bus} and the model of bus {decider.card.bus}")
        timing, plan = Timing(**parse_figures(record, "timing")), record.get("correction", {"mode": "off"})
        controller = Controller(
            decider,
            timing,
            _memory(record),
            _limits(record),
            None,
            CorrectionPlan(**plan),
            _learnt(record, decider),
        )
        given = field_of({"beginnings": []} | record, "beginnings", list)
        controller.repeat(filter(None, (_beginning(one, decider) for one in given)))
        if "start" in record and controller.watch.limits:
            controller.watch.due_s = field_of(record["start"], "look_due_ts", float, type(None)) or -math.inf
        return controller


def setpoint_after(path: Path) -> Setpoint | None:
    """The agent's own after the record's last round; None if there is none."""
    if (content := _content(path)) is None:
        return None
    with _reading(path):
        rounds = field_of({"rounds": []} | json.loads(content), "rounds", list)
        return parse_setpoint(rounds[-1], "setpoint") if rounds else None


def read_inputs(path: Path) -> dict[int, list[Input]]:
    """By row; none if there is no such file."""
    inputs: dict[int, list[Input]] = {}
    with suppress(FileNotFoundError), path.open("rb") as file:
        for number, text in enumerate(file, 1):
            with _reading(path, number):
                line = parse_object(text)
                inputs.setdefault(int(field_of(line, "row", float)), []).append(_parse_input(line))
    return inputs


def _parse_input(line: dict[str, Any]) -> Input:
    match line:
        case {"report": report}:
            return Report.from_dict(report)
        case {"stage": float(share)} if 0 <= share < 1:
            return share
        case {"command": "arm" | "block" | "reset" as command}:
            return cast(Input, command)
    raise ValueError("expected a report, a stage or a command")


def _content(path: Path) -> bytes | None:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES)
    except OSError:
        return None
    return content if f'"{RECORD_FORMAT}"'.encode() in content else None


@contextmanager
def _reading(path: Path, line: int | None = None) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"not a usable event record: {error}", path, line) from None


def _memory(record: Any) -> Memory:
    if "start" not in record:
        return Memory(parse_setpoint(record, "setpoint_before"), field_of(record, "event_id", int) - 1)
    start = field_of(record, "start", dict)
    held, events = parse_setpoint(start, "setpoint"), field_of(start, "events", int)
    return Memory(held, events, field_of(start, "blocked", bool), prices=parse_prices(start))


def _learnt(record: Any, decider: Decider) -> SiteSignals | None:
    if "learnt" not in record:
        return None
    parts = (field_of(field_of(record, "learnt", dict), key, dict) for key in _LEARNT)
    periods_s, own, pattern = (np.array([float(part.get(x) or 0) for x in decider.names]) for part in parts)
    if not np.isfinite((periods_s, own, pattern)).all():
        raise ValueError("learnt holds a number that is not finite")
    return SiteSignals(
        np.maximum(periods_s, 0), triggers_of(decider, np.maximum(own, decider.trigger), pattern)
    )


def _beginning(entry: Any, decider: Decider) -> Beginning | None:
    """None if the model takes signals that the agent's did not."""
    at_s, onset_s = (field_of(entry, key, float) for key in ("ts", "onset_ts"))
    if not (math.isfinite(at_s) and math.isfinite(onset_s)):
        raise ValueError("beginnings holds a time that is not finite")
    pre, known = decider.snapshot(field_of(entry, "pre", dict)), _learnt(entry, decider)
    return Beginning(at_s, onset_s, pre, known) if known and np.isfinite(pre).all() else None


def _line(*cells: str) -> bytes:
    return f"{','.join(cells)}\n".encode()


def _limits(record: Any) -> SiteLimits:
    limit_mw = field_of(record, "max_shed_mw", float, int, type(None))
    tolerance_mw = field_of(record, "feeder_tolerance_mw", float, int)
    return SiteLimits(math.inf if limit_mw is None else limit_mw, parse_feeders(record), tolerance_mw)


def _by_name(names: Sequence[str], snapshot: Floats) -> dict[str, float | None]:
    values = zip(names, snapshot.tolist(), strict=True)
    return {name: value if math.isfinite(value) else None for name, value in values}
