"""A simulated PMU or concentrator. It shares no code with the parser, and tshark checks its frames."""

import cmath
import math
import select
import socket
import struct
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field

POLAR, FLOAT_PHASORS, FLOAT_ANALOGS, FLOAT_FREQUENCY = 1, 2, 4, 8
STREAM_ID = 7
BASE_KV = 138
PHASE_V = BASE_KV * 1e3 / math.sqrt(3)


def current_for(p_mw, q_mvar, voltage):
    """In each of three balanced phases."""
    return (complex(p_mw, q_mvar) * 1e6 / 3 / voltage).conjugate()


def framed(kind, body, ts=0.0, stream_id=STREAM_ID, quality=0):
    content = struct.pack(
        ">BBHHII", 0xAA, kind << 4 | 1, len(body) + 16, stream_id, int(ts), quality << 24 | int(ts % 1 * 1e6)
    )
    content += body
    check = 0xFFFF
    for byte in content:
        check ^= byte << 8
        for _ in range(8):
            check = (check << 1 ^ (0x1021 if check & 0x8000 else 0)) & 0xFFFF
    return content + struct.pack(">H", check)


@dataclass(frozen=True)
class Station:
    """A phasor whose name begins with I is a current. Integers count in `volts` and `amperes`."""

    phasors: dict
    name: str = "NORTH"
    id_code: int = 61
    format: int = 15
    frequency_hz: float = 60.0
    nominal_hz: int = 60
    analogs: dict = field(default_factory=dict)
    digitals: int = 0
    status: int = 0
    volts: float = 4.0
    amperes: float = 0.05

    def _step(self, name):
        return self.amperes if name.startswith("I") else self.volts

    def configuration(self):
        names = [*self.phasors, *self.analogs, *["BREAKER"] * 16 * self.digitals]
        counts = len(self.phasors), len(self.analogs), self.digitals
        units = [name.startswith("I") << 24 | round(self._step(name) * 1e5) for name in self.phasors]
        units += [1] * len(self.analogs) + [0xFFFF] * self.digitals
        return b"".join(
            [
                self.name.encode().ljust(16),
                struct.pack(">5H", self.id_code, self.format, *counts),
                *(name.encode().ljust(16) for name in names),
                struct.pack(f">{len(units)}I2H", *units, self.nominal_hz == 50, 1),
            ]
        )

    def data(self):
        parts = [struct.pack(">H", self.status), *(self._phasor(*item) for item in self.phasors.items())]
        if self.format & FLOAT_FREQUENCY:
            parts.append(struct.pack(">ff", self.frequency_hz, 0))
        else:
            parts.append(struct.pack(">hh", _count(self.frequency_hz - self.nominal_hz, 1e-3), 0))
        for value in self.analogs.values():
            floats = self.format & FLOAT_ANALOGS
            parts.append(struct.pack(">f", value) if floats else struct.pack(">h", _count(value, 1)))
        return b"".join(parts) + b"\x3c\x12" * self.digitals

    def _phasor(self, name, value):
        first, second = cmath.polar(value) if self.format & POLAR else (value.real, value.imag)
        if self.format & FLOAT_PHASORS:
            return struct.pack(">ff", first, second)
        step = self._step(name)
        if self.format & POLAR:
            return struct.pack(">Hh", _count(first, step) & 0xFFFF, _count(second, 1e-4))
        return struct.pack(">hh", _count(first, step), _count(second, step))


def _count(value, step):
    return -0x8000 if math.isnan(value) else round(value / step)


def cfg_frame(*stations):
    blocks = b"".join(station.configuration() for station in stations)
    return framed(3, struct.pack(">IH", 1_000_000, len(stations)) + blocks + struct.pack(">h", 30))


def data_frame(ts, *stations):
    return framed(0, b"".join(station.data() for station in stations), ts)


class PmuServer:
    """It answers a request for CFG-2 and no other, and sends `emit(now)` 30 times a second once started."""

    def __init__(self, *stations, udp=False):
        self.stations, self.commands, self.streaming = stations, [], False
        self.emit = self.true_frame
        self._udp, self._peer = udp, None
        self._socket = socket.socket(type=socket.SOCK_DGRAM if udp else socket.SOCK_STREAM)
        self._socket.bind(("127.0.0.1", 0))
        if not udp:
            self._socket.listen()
        self.port = self._socket.getsockname()[1]
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def true_frame(self, now):
        return data_frame(now, *self.stations)

    def _run(self):
        while not self._stopping.wait(1 / 30):
            try:
                self._obey()
                if self.streaming:
                    self._send(self.emit(time.time()))
            except OSError:
                self._hang_up()

    def _obey(self):
        if not self._udp and select.select([self._socket], [], [], 0)[0]:
            self._hang_up()
            self._peer = self._socket.accept()[0]
        channel = self._socket if self._udp else self._peer
        while channel and select.select([channel], [], [], 0)[0]:
            frame, sender = channel.recvfrom(18)
            self._peer = sender if self._udp else self._peer
            if not frame:
                raise ConnectionResetError
            if frame == framed(4, frame[14:16], int.from_bytes(frame[6:10])):
                self.commands.append(command := frame[15])
                self.streaming = {1: False, 2: True}.get(command, self.streaming)
                if command == 5:
                    self._send(cfg_frame(*self.stations))

    def _send(self, data):
        if data:
            self._socket.sendto(data, self._peer) if self._udp else self._peer.sendall(data)

    def _hang_up(self):
        if self._peer and not self._udp:
            with suppress(OSError):
                self._peer.close()
        self._peer, self.streaming = None, False

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()
        self._hang_up()
        self._socket.close()
