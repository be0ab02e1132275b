"""Polls one Modbus device."""

import math
import time
from collections.abc import Generator
from functools import partial

from gridshed_agent.config.modbus import ModbusSettings
from gridshed_agent.config.site import Wiring
from gridshed_agent.config.units import is_power
from gridshed_agent.core.signals import VM
from gridshed_agent.sources.modbus.line import Line, Turns
from gridshed_agent.sources.modbus.link import REFUSED
from gridshed_agent.sources.modbus.registers import Read, plan_reads
from gridshed_agent.sources.modbus.sunspec import find_model
from gridshed_agent.sources.screening import is_live
from gridshed_agent.sources.source import Deliver, Frame, Source, SourceError

_ERROR_KINDS = ("connection", "no_reply", "bad_reply", REFUSED, "bad_map", "no_voltage")
_OWN_VOLTAGE = "own voltage"
# After a first failure the next try comes at once. Then the rests double, if others need the line.
_RETRY_S, _LONGEST_RETRY_S = 0.5, 4.0
_LONGEST_QUIET_S = 2.0


class ModbusSource(Source):
    def __init__(self, wiring: Wiring, settings: ModbusSettings, line: Line, deliver: Deliver) -> None:
        super().__init__(wiring, deliver, _ERROR_KINDS)
        self._settings, self._line = settings, line
        self._registers = {name: settings.listed[name] for name in wiring.signals}
        self._factors = {name: settings.factor(name, each) for name, each in self._registers.items()}
        self._need_voltage: list[str] = []
        if voltage := settings.own_voltage:
            self._need_voltage = [
                name for name in wiring.signals if name in settings.measured and is_power(name)
            ]
            if self._need_voltage:
                self._registers[_OWN_VOLTAGE] = voltage
                self._factors[_OWN_VOLTAGE] = settings.factor(VM, voltage)
        self._voltage_pu = math.nan
        self._ready_s = self._asked_s = -math.inf
        self._unanswered_s: float | None = None  # since when a reply may be on its way
        self._rest_s = 0.0
        self._turns = self._work()

    def start(self) -> None:
        self._line.join(self._turns)

    def stop(self) -> None:
        self._line.leave(self._turns)

    def _work(self) -> Turns:
        while True:
            try:
                yield from self._poll((yield from self._plan()))
            except SourceError as error:
                self.connected = False
                self._fail(error.kind, error.cause)
                yield time.monotonic() + self._rest_s
                longest_s = _LONGEST_RETRY_S if self._line.is_shared else _RETRY_S
                self._rest_s = min(max(2 * self._rest_s, _RETRY_S), longest_s)

    def _plan(self) -> Generator[float, None, list[Read]]:
        """After every failure: a SunSpec device that has restarted may have moved its models."""
        settings, registers = self._settings, dict(self._registers)
        if settings.meter and (model := settings.meter.sunspec_model):
            relative = {name: each for name, each in registers.items() if name not in settings.signals}
            size = max((each.span.stop for each in relative.values()), default=0)
            origin = yield from find_model(partial(self._read, settings.layout.function), model, size)
            registers |= {name: each.moved(origin) for name, each in relative.items()}
        reads = plan_reads(settings.layout, registers)
        return sorted(reads, key=lambda read: _OWN_VOLTAGE not in read.signals)

    def _poll(self, reads: list[Read]) -> Turns:
        due_s = time.monotonic()
        while True:
            self._voltage_pu = math.nan
            for read in reads:
                try:
                    words = yield from self._read(read.function, read.span)
                except SourceError as error:
                    if error.kind != REFUSED or (self._settings.meter and self._settings.meter.sunspec_model):
                        raise
                    self._fail(error.kind, error.cause)
                else:
                    self._report(read.decode(words))
            self._rest_s = 0.0
            yield (due_s := max(due_s + self._settings.poll_s, time.monotonic()))

    def _report(self, numbers: dict[str, float]) -> None:
        values = {name: number * self._factors[name] for name, number in numbers.items()}
        self._voltage_pu = values.pop(_OWN_VOLTAGE, self._voltage_pu)
        if not is_live(self._voltage_pu) and (powers := values.keys() & self._need_voltage):
            values |= dict.fromkeys(powers, math.nan)
            self._fail("no_voltage", f"no powers are taken while the meter shows {self._voltage_pu:.3g} pu")
        if values:
            # The value is no older than the request, however slow the reply.
            self._emit(Frame(self._asked_s, values))

    def _read(self, function: int, span: range) -> Generator[float, None, list[int]]:
        if (since_s := self._unanswered_s) is not None:
            # An RTU reply does not name its request, and a gateway passes it even to a new connection.
            # So the first reply after a failure is dropped. If it was the late one, the next is about as
            # late: it gets that long to come, and is discarded with the next request.
            try:
                yield from self._request(function, span)
            except SourceError as error:
                if error.kind != REFUSED:
                    raise
            now_s, self._unanswered_s = time.monotonic(), None
            yield now_s + max(min(now_s - since_s, _LONGEST_QUIET_S), self._settings.reply_timeout_s)
        return (yield from self._request(function, span))

    def _request(self, function: int, span: range) -> Generator[float, None, list[int]]:
        settings, link = self._settings, self._line.link
        yield self._ready_s
        link.open()
        while (usable_s := link.opened_s + settings.connect_pause_s) > time.monotonic():
            yield usable_s
            link.open()
        self._asked_s = time.monotonic()
        try:
            words = link.read(settings.device_id, function, span, settings.reply_timeout_s)
        except SourceError as error:
            if settings.is_rtu and error.kind != REFUSED and self._unanswered_s is None:
                self._unanswered_s = self._asked_s
            raise
        finally:
            self._ready_s = time.monotonic() + settings.request_pause_s
        self.connected = True
        return words
