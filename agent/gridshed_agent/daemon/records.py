"""Event records: for each event, a JSON file and a recording of what the event logic saw.

A thread of its own writes them, so that a slow disk delays no setpoint.
"""

import json
import logging
import queue
import re
import threading
import time
from collections import deque
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from gridshed_agent.config.site import Site
from gridshed_agent.core.controller import Controller, Event
from gridshed_agent.core.decision import Reason
from gridshed_agent.core.phases import IN_EVENT
from gridshed_agent.core.signals import Floats
from gridshed_agent.daemon.record_format import event_record, recording
from gridshed_agent.files.atomic import write_atomically

_log = logging.getLogger(__name__)

_MAX_ROWS = 8000  # a whole event with a swing, at 1,000 frames a second
_MAX_WAITING = 8
_LAST_WRITE_S = 3.0
_NAME = re.compile(r"(\d+)_(\w+)\.(?:json|csv)")


class _Row(NamedTuple):
    now_s: float
    snapshot: Floats
    taken_s: Floats
    opens_block: bool  # a replay that starts here averages the state before just as the agent did


@dataclass(frozen=True)
class _Job:
    stem: str
    record: dict[str, Any]
    rows: list[_Row]
    epoch_s: float  # from the monotonic clock to Unix time


class Recorder:
    def __init__(self, site: Site) -> None:
        config = site.config
        self._folder = config.state_dir / f"bus_{site.model.card.bus}.{config.mode}.events"
        self._max_bytes = config.max_records_mb * 10**6
        # Twice what the state before depends on, and at least a few seconds for whoever reads it.
        self._history_s = 2 * (config.timing.pre_s + config.timing.pre_gap_s) + 1
        self._rows: deque[_Row] = deque(maxlen=_MAX_ROWS)
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._write_all, name="records", daemon=True)
        self._open: tuple[Event, _Job] | None = None
        self._number = 0
        self.failing = False

    def start(self) -> None:
        try:
            self._number = max(self._files(), default=0)
            for leftover in self._folder.glob(".*.tmp"):
                leftover.unlink()
        except OSError as error:
            self._fail(error)
        self._thread.start()

    def stop(self) -> None:
        self._jobs.put(None)
        self._thread.join(_LAST_WRITE_S)

    def observe(
        self, site: Site, controller: Controller, seen: tuple[float, Floats, Floats], ended: Event | None
    ) -> None:
        """After each step. A record is written as the guard begins, before the setpoint goes out."""
        if not self._max_bytes:
            return
        self._rows.append(_Row(*seen, controller.block_opened_s == seen[0]))
        decided = controller.pending or ended
        if self._open and controller.pending is not self._open[0]:
            (event, job), self._open = self._open, None
            if ended is not event:
                self._submit(replace(job, record=job.record | {"abandoned": True}, rows=[]))
        elif not self._open and decided and decided.decision.reason is not Reason.NO_EVENT:
            job = self._job(site, controller, decided)
            self._open = None if ended else (decided, job)
            self._submit(job)
        while controller.phase not in IN_EVENT and self._rows[0].now_s < seen[0] - self._history_s:
            self._rows.popleft()

    def _job(self, site: Site, controller: Controller, event: Event) -> _Job:
        self._number += 1
        epoch_s = time.time() - time.monotonic()
        record = event_record(site, event, epoch_s)
        rows = [row for row in self._rows if row.now_s >= controller.steady_since_s]
        first = next((index for index, row in enumerate(rows) if row.opens_block), 0)
        return _Job(f"{self._number:06}_{event.decision.reason}", record, rows[first:], epoch_s)

    def _submit(self, job: _Job) -> None:
        if self._jobs.qsize() < _MAX_WAITING:
            self._jobs.put(job)
        else:
            self.failing = True

    def _write_all(self) -> None:
        while job := self._jobs.get():
            try:
                self._write(job)
                self.failing = False
            except OSError as error:
                self._fail(error)

    def _write(self, job: _Job) -> None:
        self._folder.mkdir(exist_ok=True)
        write_atomically(self._folder / f"{job.stem}.json", json.dumps(job.record, indent=1).encode())
        try:
            if job.rows:
                content = recording(list(job.record["pre"]), (row[:3] for row in job.rows), job.epoch_s)
                write_atomically(self._folder / f"{job.stem}.csv", content)
        finally:
            self._prune()

    def _fail(self, error: OSError) -> None:
        _log.error("%s: cannot keep event records: %s", self._folder, error.strerror)
        self.failing = True

    def _files(self) -> dict[int, list[Path]]:
        """By number. Numbers, not times, give the order: the wall clock may step."""
        records: dict[int, list[Path]] = {}
        for path in self._folder.glob("*_*"):
            if match := _NAME.fullmatch(path.name):
                records.setdefault(int(match[1]), []).append(path)
        return records

    def _prune(self) -> None:
        """The oldest go first, but events that acted outlast all others. The newest always stays."""
        records = self._files()
        used = sum(path.stat().st_size for paths in records.values() for path in paths)
        records.pop(max(records, default=0), None)
        for number in sorted(records, key=lambda n: (records[n][0].stem.endswith(f"_{Reason.ACT}"), n)):
            if used <= self._max_bytes:
                return
            for path in records[number]:
                used -= path.stat().st_size
                path.unlink()
