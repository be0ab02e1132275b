"""One connection and its thread, on which one or more devices take turns."""

import threading
import time
from collections.abc import Iterator

from gridshed_agent.config.modbus import ModbusRtuSettings, ModbusTcpSettings
from gridshed_agent.sources.modbus.link import Link

# A device's work, without end: each step makes at most one request and gives the time for the next.
Turns = Iterator[float]


class Line:
    """The device that has been due for longest goes next, so one's pauses and rests hold up no other."""

    def __init__(self, settings: ModbusTcpSettings | ModbusRtuSettings) -> None:
        self.link = Link(settings)
        self._due_s: dict[Turns, float] = {}
        self._changed = threading.Condition()
        self._running = False

    @property
    def is_shared(self) -> bool:
        return len(self._due_s) > 1

    def join(self, turns: Turns) -> None:
        with self._changed:
            self._due_s[turns] = time.monotonic()
            self._changed.notify()
            if not self._running:
                self._running = True
                threading.Thread(target=self._run, name="modbus", daemon=True).start()

    def leave(self, turns: Turns) -> None:
        with self._changed:
            self._due_s.pop(turns, None)
            self._changed.notify()

    def _run(self) -> None:
        while turns := self._wait_for_next():
            due_s = max(next(turns), time.monotonic())
            with self._changed:
                if turns in self._due_s:
                    self._due_s[turns] = due_s

    def _wait_for_next(self) -> Turns | None:
        with self._changed:
            while self._due_s:
                turns = min(self._due_s, key=self._due_s.__getitem__)
                if (wait_s := self._due_s[turns] - time.monotonic()) <= 0:
                    return turns
                self._changed.wait(wait_s)
            self.link.close()
            self._running = False
            return None
