"""Event records: for each event, a JSON file and a recording of what the event logic saw.

The rounds of a correction extend the record of the event that they follow, or else get one of their own.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gridshed_agent.config.site import Site
from gridshed_agent.core.controller import Controller, Event
from gridshed_agent.core.decision import Reason
from gridshed_agent.core.detection import SiteSignals
from gridshed_agent.core.rounds import Round
from gridshed_agent.core.signals import Floats
from gridshed_agent.daemon.history import History, Input, Row, weight
from gridshed_agent.daemon.record_files import Job, RecordFiles
from gridshed_agent.daemon.record_format import (
    beginnings_record,
    correction_record,
    event_record,
    round_record,
    signals_record,
    start_record,
)

_MAX_WEIGHT = 40_000  # in rows. A correction that goes on for longer begins another record.


@dataclass
class _Record:
    stem: str
    fields: dict[str, Any]
    epoch_s: float
    first: int  # the numbers of its rows so far
    last: int = 0
    weight: int = 0


class Recorder:
    def __init__(self, site: Site) -> None:
        config, self._names = site.config, site.model.card.signal_names
        folder = config.state_dir / f"bus_{site.model.card.bus}.{config.mode}.events"
        self._enabled = config.max_records_mb > 0
        self._files = RecordFiles(folder, config.max_records_mb * 10**6)
        self._history = History(config.timing)
        self._guarding: tuple[Event, _Record] | None = None
        self._open: _Record | None = None  # takes the rounds

    @property
    def failing(self) -> bool:
        return self._files.failing

    @failing.setter
    def failing(self, value: bool) -> None:
        self._files.failing = value

    def start(self) -> None:
        self._files.start()

    def stop(self) -> None:
        self._files.stop()

    def observe(
        self,
        site: Site,
        controller: Controller,
        seen: tuple[float, Floats, Floats],
        ended: Event | None,
        rounds: Sequence[Round] = (),
        inputs: tuple[Input, ...] = (),
    ) -> None:
        """After each step. An event's record is written as the guard begins, before the setpoint goes out."""
        if not self._enabled:
            return
        self._history.add(controller, seen, inputs)
        decided = controller.pending or ended
        if self._guarding and controller.pending is not self._guarding[0]:
            (event, record), self._guarding = self._guarding, None
            if ended is not event:
                record.fields |= {"abandoned": True}
                self._write(record, [])
        elif not self._guarding and decided and decided.decision.reason is not Reason.NO_EVENT:
            record = self._record_event(site, controller, decided)
            self._guarding = None if ended else (decided, record)
        if rounds:
            self._record_rounds(site, rounds, controller.learnt)
        elif self._history.at_rest:
            self._open = None

    def _record_event(self, site: Site, controller: Controller, event: Event) -> _Record:
        epoch_s = time.time() - time.monotonic()
        first_s, known = controller.since_rest
        rows = self._history.of_event(first_s, controller.steady_since_s)
        stem = self._files.next_stem(event.decision.reason)
        record = _Record(stem, event_record(site, event, epoch_s), epoch_s, rows[0].number)
        begun = (one for one in controller.beginnings if one.at_s >= rows[0].now_s)
        record.fields |= signals_record(site, known) | beginnings_record(site, begun, epoch_s)
        idle = bool(rows[0].start and rows[0].start.idle)
        if self._open and (not idle or self._has_rounds_from(rows[0])) and self._rows_to_add(site):
            # Rounds depend on those before them, so only the earlier record can replay them.
            record.fields["rounds_in"] = self._open.stem
        elif controller.correction.mode != "off":
            record.fields |= start_record(site, rows[0].start, event.held, epoch_s)
            self._open = record
            self._history.forget_before(rows[0].now_s)
        if (len(record.fields["beginnings"]) > 1 or first_s < event.onset_s) and "start" not in record.fields:
            # The rows hold an earlier event too, and a replay must begin before that one.
            record.fields["start"] = start_record(site, rows[0].start, event.held, epoch_s)["start"]
        self._write(record, rows)
        return record

    def _record_rounds(self, site: Site, rounds: Sequence[Round], known: SiteSignals) -> None:
        if not (rows := self._rows_to_add(site)) or not (record := self._open):
            rows, epoch_s = self._history.of_correction(), time.time() - time.monotonic()
            fields = correction_record(site, rows[0].start, rounds[0], epoch_s) | signals_record(site, known)
            if not (self._open and self._open.last == rows[-1].number):
                self._open = _Record(self._files.next_stem("correction"), fields, epoch_s, rows[0].number)
            else:
                rows = []  # the event that ended in this very step has written them
            record = self._open
        record.fields["rounds"] = [
            *record.fields["rounds"],
            *(round_record(r, record.epoch_s) for r in rounds),
        ]
        self._write(record, rows)

    def _has_rounds_from(self, row: Row) -> bool:
        return bool(self._open and self._open.fields["rounds"] and self._open.last > row.number)

    def _rows_to_add(self, site: Site) -> list[Row] | None:
        """None if the open record cannot go on."""
        record = self._open
        if (
            not record
            or self.failing
            or record.weight > _MAX_WEIGHT
            or record.fields["model"] != site.model.sha256
        ):
            return None
        return self._history.after(record.last)

    def _write(self, record: _Record, rows: list[Row]) -> None:
        if rows:
            record.last, record.weight = rows[-1].number, record.weight + weight(rows)
        self._files.submit(
            Job(record.stem, dict(record.fields), self._names, rows, record.first, record.epoch_s)
        )
