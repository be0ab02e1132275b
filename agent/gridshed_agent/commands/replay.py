"""`gridshed-agent replay`: a recording through the daemon's event logic, on the recording's clock."""

import json
import math
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from gridshed_agent.config.agent import AgentConfig
from gridshed_agent.core.controller import Controller, Event
from gridshed_agent.core.latch import Setpoint
from gridshed_agent.core.phases import IN_EVENT, Phase
from gridshed_agent.core.readings import USUAL_FRESHNESS, Freshness, Readings
from gridshed_agent.core.reports import Report
from gridshed_agent.core.rounds import Round
from gridshed_agent.daemon.history import Input
from gridshed_agent.daemon.record_format import (
    INPUTS_SUFFIX,
    TAKEN_SUFFIX,
    controller_before,
    read_inputs,
    setpoint_after,
)
from gridshed_agent.daemon.wording import describe_round
from gridshed_agent.files.settings import load_settings
from gridshed_agent.files.tables import Table, read_table
from gridshed_agent.model import Model, load_model

# An outage takes the state out of the trained range as a matter of course, and that needs no note.
_AFTER_EVENT_S = 10.0
_SAME_MW, _ROUNDING_S = 0.01, 1e-4
_TIME_HEADINGS = dict.fromkeys(("time", "timestamp", "datetime", "date_time"), "ts")


def replay(model_path: Path, recording: Path, config_path: Path | None) -> int:
    model = load_model(model_path)
    table = read_table(recording, required=("ts", *model.decider.names), aliases=_TIME_HEADINGS)
    controller = _controller(model, recording, config_path)
    was_armed, held = False, controller.setpoint
    was_outside, event_ts = False, -math.inf
    inputs, violated = read_inputs(recording.with_suffix(INPUTS_SUFFIX)), set[str]()
    if config_path:
        # The agent's stages were shares of its own setpoint, and the config says when to restore.
        inputs = {row: [one for one in given if not isinstance(one, float)] for row, given in inputs.items()}
    for ts, event in _steps(controller, table, inputs):
        was_armed = was_armed or controller.phase is Phase.ARMED or controller.phase in IN_EVENT
        event_ts = ts if event else event_ts
        after_outage = held.latched or ts - event_ts <= _AFTER_EVENT_S
        if controller.trained_range.outside and not was_outside and not after_outage:
            _note(f"outside_range at {ts:.3f}: {controller.trained_range.cause}")
        was_outside = controller.trained_range.outside
        if event and event.decision.reason.is_doubt:
            _note(f"the event at {event.onset_s:.3f} was not decided: {event.decision.reason}")
        violated = _note_violations(controller, ts, violated)
        reasons = _explain(controller.take_rounds())
        if controller.setpoint != held:
            held = controller.setpoint
            state = "latched" if held.latched else controller.phase
            figures = held.fields(with_feeders=bool(controller.limits.feeders))
            line = {"bus": model.card.bus, "ts": ts, "state": state, **figures, "model": model.sha256}
            print(json.dumps(line | reasons), flush=True)
    if not was_armed:
        _note("never armed: that takes about a second of steady, plausible values of every signal")
    elif controller.phase in IN_EVENT:
        _note("the recording ends before its last event can be decided")
    if not config_path and (own := setpoint_after(recording.with_suffix(".json"))):
        _note_difference(own, held)
    return 0


def _explain(rounds: Sequence[Round]) -> dict[str, object]:
    """The fields that say why a round acted. One that did not is noted."""
    for done in rounds:
        if not done.acted:
            _note(f"the round at {done.at_s:.3f} changed nothing: {describe_round(done)}")
    acted = next((done for done in rounds if done.acted), None)
    return {"why": acted.why, "limits": [asdict(limit) for limit in acted.limits]} if acted else {}


def _note_violations(controller: Controller, ts: float, before: set[str]) -> set[str]:
    watch = controller.watch
    raised = {kind for kind, applies in (("overload", watch.overload), ("voltage", watch.voltage)) if applies}
    for kind in sorted(raised - before):
        _note(f"{kind} at {ts:.3f}: {watch.cause(kind)}")
    return raised


def _note_difference(own: Setpoint, replayed: Setpoint) -> None:
    if max(abs(own.shed_mw - replayed.shed_mw), abs(own.reserve_mw - replayed.reserve_mw)) > _SAME_MW:
        figures = f"shed {own.shed_mw:.3f} MW and reserve {own.reserve_mw:.3f} MW"
        _note(f"the agent itself came to {figures}: it had another model, or knew more than the record holds")


def _controller(model: Model, recording: Path, config_path: Path | None) -> Controller:
    if config_path:
        config = load_settings(config_path, AgentConfig)
        return Controller(
            model.decider, config.timing, None, config.limits, config.restore, config.correction_plan
        )
    return controller_before(recording.with_suffix(".json"), model.decider) or Controller(model.decider)


def _steps(
    controller: Controller, table: Table, inputs: Mapping[int, Sequence[Input]]
) -> Iterator[tuple[float, Event | None]]:
    """As in the daemon, a deadline between two rows is a step of its own."""
    names = controller.decider.names
    # The agent's own recordings say when each value was read, and already show old or frozen ones as NaN.
    own = {name for name in names if name + TAKEN_SUFFIX in table}
    readings = Readings({name: Freshness(math.inf) if name in own else USUAL_FRESHNESS for name in names})
    watched = (signal for signal in controller.decider.card.signals if signal.name not in own)
    readings.watch_for_freezing(watched, controller.timing.frozen_s)

    def step(ts: float) -> tuple[float, Event | None]:
        return ts, controller.step(ts, readings.snapshot(ts), readings.taken_s(ts))

    ts = -math.inf
    for row, (ts, by_time) in enumerate(_rows(table, names)):
        while controller.deadline_s < ts:
            yield step(controller.deadline_s)
        for taken_s, values in by_time.items():
            readings.update(taken_s, values)
        for given in inputs.get(row, ()):
            _give(controller, ts, given)
        yield step(ts)
    # A record ends with the step that decided, whose time may have been rounded to just before the deadline.
    while controller.phase is Phase.GUARDING or controller.deadline_s < ts + _ROUNDING_S:
        yield step(controller.deadline_s)


def _give(controller: Controller, ts: float, given: Input) -> None:
    if isinstance(given, Report):
        controller.hear(ts, given)
    elif isinstance(given, float):
        controller.restoration.repeat(given)
    elif given == "reset":
        controller.reset(ts)
    elif given == "block":
        controller.block()
    else:
        controller.arm()


def _rows(table: Table, names: tuple[str, ...]) -> Iterator[tuple[float, dict[float, dict[str, float]]]]:
    """Each row's time, and its values by when they were read. An empty cell is no new reading."""
    times = table.times("ts")
    columns = [
        (name, table.texts(name), table.readings(name), table.times(taken) if taken in table else times)
        for name, taken in ((name, name + TAKEN_SUFFIX) for name in names)
    ]
    for row in _oldest_first(table, times):
        by_time: dict[float, dict[str, float]] = defaultdict(dict)
        for name, cells, values, taken in columns:
            if cells[row]:
                by_time[taken[row]][name] = values[row]
        yield times[row], by_time


def _oldest_first(table: Table, times: list[float]) -> range:
    rows = range(len(times))
    # Some historians export the newest row first.
    if times[0] > times[-1] and all(times[row] <= times[row - 1] for row in rows[1:]):
        return rows[::-1]
    for row in rows[1:]:
        if times[row] < times[row - 1]:
            raise table.error("this time is earlier than the one above; sort the rows by time", row, "ts")
    return rows


def _note(text: str) -> None:
    print(f"gridshed-agent: {text}", file=sys.stderr)
