"""Polls one Modbus device."""

import math
import time
from collections.abc import Generator, Iterator

from gridshed_agent.config.modbus import ModbusSettings
from gridshed_agent.config.register import Register
from gridshed_agent.config.site import Wiring
from gridshed_agent.config.units import is_power
from gridshed_agent.core.signals import VM
from gridshed_agent.sources.modbus._findings import connection_findings, meter_findings
from gridshed_agent.sources.modbus._voltage import wires_shown
from gridshed_agent.sources.modbus.line import Line, Turns
from gridshed_agent.sources.modbus.link import REFUSED, HangUpError
from gridshed_agent.sources.modbus.registers import Read, plan_reads
from gridshed_agent.sources.modbus.sunspec import BASES, find_model
from gridshed_agent.sources.screening import is_live
from gridshed_agent.sources.source import Deliver, Finding, Frame, Source, SourceError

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
        self._need_voltage: list[str] = []
        if voltage := settings.own_voltage:
            self._need_voltage = [
                name for name in wiring.signals if name in settings.measured and is_power(name)
            ]
            if self._need_voltage:
                self._registers[_OWN_VOLTAGE] = voltage
        self._relative = self._registers.keys() - settings.signals.keys()  # the profile's
        self._voltages = self._relative & {VM, _OWN_VOLTAGE}
        self._choices = settings.voltages if self._voltages else {}
        self._wires: int | None = None
        self._factors: dict[str, float] = {}
        self._bases = list(BASES)
        self._voltage_pu = math.nan
        self._ready_s = self._asked_s = -math.inf
        self._unanswered_s: float | None = None  # since when a reply may be on its way
        self._rest_s = 0.0
        # For `findings`:
        self._blank = set(self._relative)  # have shown nothing but zero
        self._merges = self._hang_ups = 0
        self._since_s, self._lost_s = time.monotonic(), 0.0
        self._turns = self._work()

    def start(self) -> None:
        self._line.join(self._turns)

    def stop(self) -> None:
        self._line.leave(self._turns)

    def findings(self) -> Iterator[Finding]:
        yield from super().findings()
        unanswered = not self.frames and self.errors["no_reply"] + self.errors["connection"] > 0
        lost_share = self._lost_s / (time.monotonic() - self._since_s) if self.frames else 0.0
        yield from connection_findings(self._settings, self._merges, self._hang_ups, unanswered, lost_share)
        yield from meter_findings(self._settings, self._wires, self._blank.copy() if self.frames else set())

    def _work(self) -> Turns:
        while True:
            try:
                yield from self._poll((yield from self._find_origin()))
            except SourceError as error:
                self.connected = False
                self._hang_ups += isinstance(error, HangUpError)
                self._lost_s += self._rest_s
                self._fail(error.kind, error.cause)
                yield time.monotonic() + self._rest_s
                longest_s = _LONGEST_RETRY_S if self._line.is_shared else _RETRY_S
                self._rest_s = min(max(2 * self._rest_s, _RETRY_S), longest_s)

    def _find_origin(self) -> Generator[float, None, int]:
        """After every failure: a SunSpec device that has restarted may have moved its models."""
        if not (meter := self._settings.meter) or not meter.sunspec_model:
            return 0
        wanted = [*(self._registers[name] for name in self._relative), *self._choices.values()]
        size, lost_s = max((each.span.stop for each in wanted), default=0), self._lost_s
        origin = yield from find_model(self._search, meter.sunspec_model, size, self._bases)
        self._lost_s = lost_s  # silence at the other bases is no failure
        return origin

    def _search(self, span: range) -> Generator[float, None, list[int]]:
        try:
            return (yield from self._read(self._settings.layout.function, span))
        except SourceError as error:
            if error.kind != REFUSED and self._line.is_shared:
                # A dead device must not take the line for three timeouts in a row.
                self._ready_s = max(self._ready_s, time.monotonic() + self._rest_s)
            raise

    def _plan(self, origin: int) -> list[Read]:
        settings, registers = self._settings, dict(self._registers)
        if self._wires:
            registers |= dict.fromkeys(self._voltages, self._choices[self._wires])
        self._factors = {
            name: settings.factor(VM if name == _OWN_VOLTAGE else name, each)
            for name, each in registers.items()
        }
        registers |= {name: registers[name].moved(origin) for name in self._relative}
        reads = plan_reads(settings.layout, registers)
        return sorted(reads, key=lambda read: _OWN_VOLTAGE not in read.signals)

    def _poll(self, origin: int) -> Turns:
        due_s, reads = time.monotonic(), self._plan(origin)
        while True:
            if len(self._choices) > 1 and not is_live(self._voltage_pu):
                to_neutral_pu = yield from self._try_voltage(self._choices[4].moved(origin))
                between_lines_pu = yield from self._try_voltage(self._choices[3].moved(origin))
                self._wires = wires_shown(to_neutral_pu, between_lines_pu) or self._wires
                reads = self._plan(origin)
            yield from self._round(reads)
            self._rest_s = 0.0
            if self._merges != self._line.merges:
                self._merges, self._hang_ups, self._lost_s = self._line.merges, 0, 0.0
                self._forgive()
            yield (due_s := max(due_s + self._settings.poll_s, time.monotonic()))

    def _try_voltage(self, register: Register) -> Generator[float, None, float]:
        """In per unit; NaN if the meter does not have it."""
        (read,) = plan_reads(self._settings.layout, {VM: register})
        try:
            words = yield from self._read(read.function, read.span)
        except SourceError as error:
            if error.kind != REFUSED:
                raise
            return math.nan
        return read.decode(words)[VM] * self._settings.factor(VM, register)

    def _round(self, reads: list[Read]) -> Turns:
        voltage_pu = math.nan
        for read in reads:
            try:
                words = yield from self._read(read.function, read.span)
            except SourceError as error:
                if error.kind != REFUSED or (self._settings.meter and self._settings.meter.sunspec_model):
                    raise
                self._fail(error.kind, error.cause)
            else:
                values = {name: number * self._factors[name] for name, number in read.decode(words).items()}
                voltage_pu = next((values[name] for name in self._voltages if name in values), voltage_pu)
                self._report(values, voltage_pu)
        self._voltage_pu = voltage_pu

    def _report(self, values: dict[str, float], voltage_pu: float) -> None:
        if self._blank:
            self._blank.difference_update(name for name, value in values.items() if abs(value) > 0)
        values.pop(_OWN_VOLTAGE, None)
        if not is_live(voltage_pu) and (powers := values.keys() & self._need_voltage):
            values |= dict.fromkeys(powers, math.nan)
            self._fail("no_voltage", f"no powers are taken while the meter shows {voltage_pu:.3g} pu")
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
            quiet_s = max(min(now_s - since_s, _LONGEST_QUIET_S), self._settings.reply_timeout_s)
            self._lost_s += quiet_s
            yield now_s + quiet_s
        return (yield from self._request(function, span))

    def _request(self, function: int, span: range) -> Generator[float, None, list[int]]:
        settings, line = self._settings, self._line
        yield self._ready_s
        line.link.open()
        while (usable_s := line.link.opened_s + settings.connect_pause_s) > time.monotonic():
            yield usable_s
            line.link.open()
        timeout_s = settings.shared_timeout_s if self._merges else settings.reply_timeout_s
        self._asked_s = time.monotonic()
        try:
            words = line.link.read(settings.device_id, function, span, timeout_s)
        except SourceError as error:
            if error.kind != REFUSED:
                self._lost_s += time.monotonic() - self._asked_s
                if settings.is_rtu and self._unanswered_s is None:
                    self._unanswered_s = self._asked_s
            raise
        finally:
            self._ready_s = time.monotonic() + settings.request_pause_s
        self.connected = True
        return words
