"""The folder of event records. A thread of its own writes it, so that a slow disk delays no setpoint."""

import json
import logging
import os
import queue
import re
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridshed_agent.core.decision import Reason
from gridshed_agent.daemon.history import Row
from gridshed_agent.daemon.record_format import INPUTS_SUFFIX, input_lines, recording
from gridshed_agent.files.atomic import write_atomically

_log = logging.getLogger(__name__)

_MAX_WAITING = 8
_LAST_WRITE_S = 3.0
_NAME = re.compile(r"(\d+)_(\w+)\.(?:json|csv|jsonl)")


@dataclass(frozen=True)
class Job:
    stem: str
    record: dict[str, Any]
    names: Sequence[str]  # of the signals
    rows: Sequence[Row]
    first: int  # the number of the record's first row; later rows are appended
    epoch_s: float  # from the monotonic clock to Unix time


class RecordFiles:
    def __init__(self, folder: Path, max_bytes: float) -> None:
        self._folder, self._max_bytes = folder, max_bytes
        self._jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._write_all, name="records", daemon=True)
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

    def next_stem(self, kind: str) -> str:
        self._number += 1
        return f"{self._number:06}_{kind}"

    def submit(self, job: Job) -> None:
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

    def _write(self, job: Job) -> None:
        self._folder.mkdir(exist_ok=True)
        write_atomically(self._folder / f"{job.stem}.json", json.dumps(job.record, indent=1).encode())
        try:
            if job.rows:
                self._write_rows(job, self._folder / f"{job.stem}.csv")
        finally:
            self._prune()

    def _write_rows(self, job: Job, table: Path) -> None:
        content = recording(job.names, ((r.now_s, r.snapshot, r.taken_s) for r in job.rows), job.epoch_s)
        if job.rows[0].number == job.first:
            write_atomically(table, content)
        elif table.exists():  # unless it has been pruned meanwhile
            _append(table, content.partition(b"\n")[2])
        if lines := input_lines(job.rows, job.first, job.epoch_s):
            _append(table.with_suffix(INPUTS_SUFFIX), lines)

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
        """The oldest go first, but records that acted outlast all others. The newest always stays."""
        records = self._files()
        used = sum(path.stat().st_size for paths in records.values() for path in paths)
        records.pop(max(records, default=0), None)
        for spares_acting in (True, False):
            for number in sorted(records):
                if used <= self._max_bytes:
                    return
                if spares_acting and _acted(records[number][0].with_suffix(".json")):
                    continue
                for path in records.pop(number):
                    used -= path.stat().st_size
                    path.unlink()


def _acted(record: Path) -> bool:
    if record.stem.endswith(f"_{Reason.ACT}"):
        return True
    return record.exists() and b'"acted": true' in record.read_bytes()


def _append(path: Path, content: bytes) -> None:
    """All of it or none, so that a full disk leaves no half row."""
    with path.open("ab", buffering=0) as file:
        size = file.tell()
        try:
            while content:
                content = content[file.write(content) :]
            os.fsync(file.fileno())
        except OSError:
            file.truncate(size)
            raise
