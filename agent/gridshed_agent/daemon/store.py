"""The state file: what an agent must still know after a restart."""

import contextlib
import fcntl
import json
import logging
import math
import os
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from gridshed_agent.core.controller import Memory
from gridshed_agent.daemon.stored import field_of, parse_outage, parse_prices, parse_setpoint
from gridshed_agent.errors import InputError, JobError
from gridshed_agent.files.atomic import write_atomically

_log = logging.getLogger(__name__)

STATE_VERSION = 1
_MAX_BYTES = 2**20
# Sequence numbers are reserved a day's worth at a time, so that a repeat costs no write.
_SEQ_RESERVE = 100_000
_RETRY_S = 1.0
# Blanks after the JSON keep room on the disk for a longer state.
_PADDED_BYTES = 16384


class Store:
    """One file for each bus and mode, so that advice never turns into a setpoint at a restart.

    `memory` is None if the file exists but cannot be understood. It is then left as it is until `save`.
    """

    def __init__(self, folder: Path, bus: int, mode: str) -> None:
        self.path = folder / f"bus_{bus}.{mode}.json"
        self.failing = False
        self.memory: Memory | None
        self._retry_s = -math.inf
        self._tried: Memory | None = None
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
        if memory == self._tried and now_s < self._retry_s:
            return
        if current and not self.failing:
            return
        seq = self._seq + _SEQ_RESERVE
        content = json.dumps({"version": STATE_VERSION, "seq": seq, **asdict(memory)}, indent=1).encode()
        content = content.ljust(_PADDED_BYTES - 1) + b"\n"
        try:
            write_atomically(self.path, content)
        except OSError as error:
            if not self.failing:
                _log.error("%s: cannot write: %s", self.path, error.strerror)
            self.failing, self._tried, self._retry_s = True, memory, now_s + _RETRY_S
            if not current:
                self._overwrite(content, memory, seq)
        else:
            self.memory, self._reserved_seq, self.failing = memory, seq, False

    def _overwrite(self, content: bytes, memory: Memory, seq: int) -> None:
        """A full disk still takes new bytes in place of old ones.

        If even that fails, a file with another setpoint is emptied: unknown is better than wrong.
        """
        outdated = self.memory is None or memory.setpoint != self.memory.setpoint
        # An empty file would turn "nothing is latched" into "unknown".
        opener = _creating if outdated else None
        with contextlib.suppress(OSError), open(self.path, "r+b", buffering=0, opener=opener) as file:
            with contextlib.suppress(OSError):
                if file.write(content) == len(content):
                    file.truncate()
                    os.fsync(file.fileno())
                    self.memory, self._reserved_seq = memory, seq
                    return
            if outdated:
                file.truncate(0)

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


def _creating(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_CREAT, 0o666)


def _parse(stored: Any) -> tuple[Memory, int]:
    if (version := field_of(stored, "version", int)) != STATE_VERSION:
        raise ValueError(f"it has version {version} and this release reads version {STATE_VERSION}")
    stored = {"outage": None, "restoration_stopped": False} | stored
    memory = Memory(
        parse_setpoint(stored, "setpoint"),
        field_of(stored, "events", int),
        field_of(stored, "blocked", bool),
        parse_outage(stored),
        field_of(stored, "restoration_stopped", bool),
        parse_prices(stored),
    )
    return memory, field_of(stored, "seq", int)
