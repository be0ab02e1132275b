"""One connection and its thread, on which one or more devices take turns."""

import logging
import math
import threading
import time
from collections.abc import Iterable, Iterator

from gridshed_agent.config.modbus import ModbusRtuSettings, ModbusTcpSettings
from gridshed_agent.sources.modbus._addresses import addresses_of
from gridshed_agent.sources.modbus.link import Link

_log = logging.getLogger(__name__)

# A device's work, without end: each step makes at most one request and gives the time for the next.
Turns = Iterator[float]

_SOON_S = 10.0  # two rejections further apart than this may be two restarts of the gateway
_MERGING = threading.Lock()  # so that two lines never merge into each other


class Line:
    """The device that has been due for longest goes next, so one's pauses and rests hold up no other.

    A line merges into another to the same gateway, which then serves its devices for good. It does so at
    once if both are meant to be shared, and otherwise when the gateway shows that it keeps only one client.
    """

    def __init__(
        self, settings: ModbusTcpSettings | ModbusRtuSettings, neighbours: Iterable["Line"] = ()
    ) -> None:
        """`neighbours` are all lines of the site. They are first looked at when a device joins."""
        self._link, self._neighbours = Link(settings), neighbours
        may_merge = isinstance(settings, ModbusTcpSettings) and (
            settings.is_rtu or settings.share_connection is not False
        )
        self._gateway = settings if may_merge and isinstance(settings, ModbusTcpSettings) else None
        self._addresses: frozenset[str] = frozenset()
        self._rejected_s = -math.inf
        self._successor: Line | None = None
        self._merges = 0
        self._due_s: dict[Turns, float] = {}
        self._changed = threading.Condition()
        self._running = False

    @property
    def _serving(self) -> "Line":
        return self._successor._serving if self._successor else self

    @property
    def link(self) -> Link:
        """It may be another one after each turn."""
        return self._serving._link

    @property
    def is_shared(self) -> bool:
        return len(self._serving._due_s) > 1

    @property
    def merges(self) -> int:
        """How many lines have come together with this one."""
        return self._serving._merges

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
            if self._successor:
                self._successor.leave(turns)

    def _run(self) -> None:
        while turns := self._wait_for_next():
            if self._gateway and not self._link.is_open:
                self._look_for_twin(self._gateway)
            if self._successor:
                continue
            due_s = max(next(turns), time.monotonic())
            with self._changed:
                if turns in self._due_s:
                    self._due_s[turns] = due_s

    def _wait_for_next(self) -> Turns | None:
        with self._changed:
            while self._successor and self._due_s:
                self._successor.join(self._due_s.popitem()[0])
            while self._due_s:
                turns = min(self._due_s, key=self._due_s.__getitem__)
                if (wait_s := self._due_s[turns] - time.monotonic()) <= 0:
                    return turns
                self._changed.wait(wait_s)
            self._link.close()
            self._running = False
            return None

    def _look_for_twin(self, gateway: ModbusTcpSettings) -> None:
        alike = [
            (line, other)
            for line in self._neighbours
            if line is not self and (other := line._gateway)
            if (other.type, other.port) == (gateway.type, gateway.port)
        ]
        if not alike:
            return
        addresses = self._addresses or addresses_of(gateway.host)
        before_s, self._rejected_s = self._rejected_s, self._link.rejected_s
        rejected_again = 0 < self._rejected_s - before_s < _SOON_S
        with _MERGING:
            self._addresses = addresses
            for line, other in alike:
                twin = line._serving
                # A gateway that is down serves nobody between two rejections.
                ousted = rejected_again and twin._link.served_s > before_s
                if (
                    twin is not self
                    and addresses & line._addresses
                    and (ousted or (gateway.line and other.line))
                ):
                    _log.info("sources on %s:%d now share one connection", gateway.host, gateway.port)
                    twin._merges += self._merges + 1
                    self._successor = twin
                    return
