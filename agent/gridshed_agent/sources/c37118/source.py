"""Receives one synchrophasor stream."""

import contextlib
import threading
import time

from gridshed_agent.config.c37118 import PmuTcpSettings, PmuUdpSettings
from gridshed_agent.config.site import Wiring
from gridshed_agent.sources.c37118.frames import Command, command_frame
from gridshed_agent.sources.c37118.session import Session
from gridshed_agent.sources.c37118.transport import TcpTransport, UdpTransport
from gridshed_agent.sources.screening import Order
from gridshed_agent.sources.source import Deliver, Frame, Source, SourceError

_ERROR_KINDS = (
    *("connection", "no_reply", "flood", "malformed", "foreign", "unconfigured"),
    *("bad_map", "bad_status", "no_voltage", "stale", "out_of_order"),
)
_RETRY_S = 0.5

Transport = TcpTransport | UdpTransport


class PmuSource(Source):
    def __init__(self, wiring: Wiring, settings: PmuTcpSettings | PmuUdpSettings, deliver: Deliver) -> None:
        super().__init__(wiring, deliver, _ERROR_KINDS)
        self._settings, self._signals = settings, wiring.signals
        self._order = Order()
        self._stopping = threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._run, name=self.name, daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()

    def _run(self) -> None:
        settings = self._settings
        while not self._stopping.is_set():
            try:
                transport = (
                    TcpTransport(settings) if settings.type == "c37118_tcp" else UdpTransport(settings)
                )
                with transport.socket:
                    self._listen(transport)
            except OSError as error:
                self._fail("connection", f"{settings.host}:{settings.port}: {error}")
            except SourceError as error:
                self._fail(error.kind, error.cause)
            self.connected = False
            self._stopping.wait(_RETRY_S)

    def _listen(self, transport: Transport) -> None:
        datagrams = isinstance(transport, UdpTransport)
        try:
            # A PMU that fell silent may come back with another configuration, so each session asks anew.
            # A UDP socket stays open meanwhile, or it could miss the CFG-2 that the PMU starts with.
            while not self._converse(
                transport, Session(self._settings, self._signals, self._order, datagrams)
            ):
                self.connected = False
                self._fail(
                    "no_reply", f"no sound frame within {self._settings.timeout_s:g} s; check stream_id"
                )
                if not datagrams:
                    return
        finally:
            with contextlib.suppress(OSError):
                self._send(transport, Command.STOP)

    def _converse(self, transport: Transport, session: Session) -> bool:
        """True once the source is stopped, False once the PMU is silent."""
        begun_s = now_s = time.monotonic()
        while not self._stopping.is_set():
            for command in session.commands(now_s):
                self._send(transport, command)
            data, now_s = transport.receive(), time.monotonic()
            if isinstance(data, SourceError):
                self._take(data)
            elif data:
                for item in session.receive(data, now_s, time.time()):
                    self._take(item)
            if now_s - max(session.heard_s, begun_s) > self._settings.timeout_s:
                return False
        return True

    def _take(self, item: Frame | SourceError) -> None:
        if isinstance(item, Frame):
            self.connected = True
            self._emit(item)
        else:
            self._fail(item.kind, item.cause)

    def _send(self, transport: Transport, command: Command) -> None:
        transport.send(command_frame(command, self._settings.stream_id, time.time()))
