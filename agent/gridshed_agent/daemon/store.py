"""The state file: what an agent must still know after a restart."""

import fcntl
import json
import logging
import math
import time
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from gridshed_agent.core.controller import Memory
from gridshed_agent.core.latch import Setpoint
from gridshed_agent.errors import InputError, JobError
from gridshed_agent.files.atomic import write_atomically

_log = logging.getLogger(__name__)

STATE_VERSION = 1
_MAX_BYTES = 2**20
# Sequence numbers are reserved a day's worth at a time, so that a repeat costs no write.
_SEQ_RESERVE = 100_000
_RETRY_S = 1.0


class Store:
    """One file for each bus and mode, so that advice never turns into a setpoint at a restart.

    `memory` is None if the file exists but cannot be understood. It is then left as it is until `save`.
    """

    def __init__(self, folder: Path, bus: int, mode: str) -> None:
        self.path = folder / f"bus_{bus}.{mode}.json"
        self.failing = False
        self.memory: Memory | None
        self._retry_s = -math.inf
        self._lock()
        try:
            self.memory, self._seq = self._read()
        except (OSError, ValueError, RecursionError) as error:
            _log.error("%s: %s; the setpoint is unknown until a reset", self.path, error)
            # Unix milliseconds have run ahead of any count kept so far.
            self.memory, self._seq = None, time.time_ns() // 10**6
        self._reserved_seq = self._seq

    def next_seq(self) -> int:
        self._seq += 1
        return self._seq

    def save(self, memory: Memory, now_s: float) -> None:
        """Writes only if it has to. A failure sets `failing`, and a later call tries again."""
        current = memory == self.memory and self._reserved_seq - self._seq > _SEQ_RESERVE // 2
        if (current and not self.failing) or now_s < self._retry_s:
            return
        seq = self._seq + _SEQ_RESERVE
        content = json.dumps({"version": STATE_VERSION, "seq": seq, **asdict(memory)}, indent=1)
        try:
            write_atomically(self.path, content.encode())
        except OSError as error:
            if not self.failing:
                _log.error("%s: cannot write: %s", self.path, error.strerror)
            self.failing, self._retry_s = True, now_s + _RETRY_S
        else:
            self.memory, self._reserved_seq, self.failing = memory, seq, False

    def close(self) -> None:
        self._lock_file.close()

    def _lock(self) -> None:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._lock_file = self.path.with_suffix(".lock").open("ab")
        except OSError as error:
            raise InputError(f"cannot be used as state_dir: {error.strerror}", self.path.parent) from error
        try:
            fcntl.flock(self._lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise JobError(f"{self.path}: another agent is running with this state") from None

    def _read(self) -> tuple[Memory, int]:
        try:
            with self.path.open("rb") as file:
                return _parse(json.loads(file.read(_MAX_BYTES)))
        except FileNotFoundError:
            return Memory(), 0


def _parse(stored: Any) -> tuple[Memory, int]:
    if (version := _field(stored, "version", int)) != STATE_VERSION:
        raise ValueError(f"it has version {version} and this release reads version {STATE_VERSION}")
    held = _field(stored, "setpoint", dict)
    figures = {f.name: _field(held, f.name, float, int) for f in fields(Setpoint) if f.name != "event_id"}
    setpoint = Setpoint(_field(held, "event_id", int, type(None)), **figures)
    if setpoint.shed_mw < 0 or not (setpoint.latched or setpoint == Setpoint()):
        raise ValueError("its setpoint is not one that an agent can hold")
    memory = Memory(setpoint, _field(stored, "events", int), _field(stored, "blocked", bool))
    return memory, _field(stored, "seq", int)


def _field(stored: Any, key: str, *types: type) -> Any:
    value = stored.get(key, ...) if isinstance(stored, dict) else ...
    if type(value) not in types or (isinstance(value, int | float) and not abs(value) < 2**63):
        raise ValueError(f"{key} is missing or malformed")
    return value
