"""Modbus devices that misbehave on request. They share no code with the client."""

import os
import select
import socket
import struct
import threading
import time
from contextlib import suppress

_WRONG_WORD = 0x42C8  # two of them make the float 100.13


def crc(content):
    value = 0xFFFF
    for byte in content:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ (0xA001 if value & 1 else 0)
    return value.to_bytes(2, "little")


class FaultyMeter:
    """Answers all device ids but the `dead` from `words`. By default a register holds its address.

    `faults` are met by one request each, in order; after them, `fault` is met by all. With `delay_s`, true
    replies come that late. As on a serial gateway, a reply goes to whoever is connected when it is ready.
    """

    def __init__(self, rtu=False, serial_port=None, faults=(), dead=()):
        self.faults, self.fault, self.dead, self.words, self.delay_s = list(faults), None, set(dead), {}, 0
        self.requests, self.connections = [], 0
        self._rtu = rtu or bool(serial_port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._peer = open(os.open(serial_port, os.O_RDWR | os.O_NOCTTY), "r+b", 0) if serial_port else None  # noqa: SIM115
        self._held, self._delayed = b"", []
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def _run(self):
        while not self._stopping.is_set():
            ready = select.select([self._listener, *filter(None, [self._peer])], [], [], 0.01)[0]
            if self._listener in ready:
                self._hang_up()
                self._peer, self.connections = self._listener.accept()[0], self.connections + 1
            elif ready:
                try:
                    self._answer(os.read(self._peer.fileno(), 8 if self._rtu else 12))
                except (OSError, struct.error):
                    self._hang_up()
            while self._delayed and self._delayed[0][0] <= time.monotonic():
                self._send(self._delayed.pop(0)[1])

    def _answer(self, request):
        unit, function, address, count = struct.unpack(">BBHH", request[:-2] if self._rtu else request[6:])
        self.requests.append((unit, address, count))
        fault = self.faults.pop(0) if self.faults else self.fault
        if unit in self.dead or fault == "hang":
            return
        if fault == "reset":
            self._peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            raise ConnectionResetError
        words = [self.words.get(place, place) for place in range(address, address + count)]
        reply = self._reply(fault, request, unit, function, [_WRONG_WORD] * count if fault else words)
        if fault == "late":
            self._held = reply  # until the client asks again
        elif self._held:
            self._delayed += [(0, self._held), (time.monotonic() + 0.02, reply)]
            self._held = b""
        else:
            self._delayed.append((time.monotonic() + self.delay_s, reply))

    def _reply(self, fault, request, unit, function, words):
        words = {"short": words[1:], "long": [*words, 0]}.get(fault, words)
        unit, function = unit + (fault == "wrong_device"), function ^ (7 if fault == "wrong_function" else 0)
        body = struct.pack(f">BBB{len(words)}H", unit, function, 2 * len(words), *words)
        if fault == "gateway_timeout":
            body = bytes([unit, function | 0x80, 11])
        reply = body + crc(body) if self._rtu else request[:4] + struct.pack(">H", len(body)) + body
        damaged = {
            "cut_off": reply[:-3],
            "noise": b"\xff" * 20,
            "babble": b"\x01\x03" * 1000,
            "wrong_check": reply[:-1] + bytes([reply[-1] ^ 1]) if self._rtu else b"\0\0" + reply[2:],
        }
        return damaged.get(fault, reply)

    def _send(self, reply):
        if self._peer:
            with suppress(OSError):
                os.write(self._peer.fileno(), reply)

    def _hang_up(self):
        if self._peer:
            self._peer.close()
        self._peer = None

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()
        self._hang_up()
        self._listener.close()
