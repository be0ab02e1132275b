"""The Modbus source, against a real server and against one that misbehaves."""

import math
import socket
import socketserver
import struct
import threading
import time
from contextlib import suppress

import pytest

from gridshed_agent.config.modbus import ModbusTcpSettings, Register
from gridshed_agent.config.site import Wiring
from gridshed_agent.sources.modbus import ModbusSource, tcp_client
from gridshed_agent.sources.registers import plan_reads
from tests.support.modbus_server import ModbusServer, float_words
from tests.support.waiting import wait_for


def device(signals, port=1, **keys):
    return ModbusTcpSettings(type="modbus_tcp", host="127.0.0.1", port=port, signals=signals, **keys)


@pytest.fixture
def poll(request):
    def start(port, signals, **keys):
        settings, frames = device(signals, port, **{"timeout_s": 10} | keys), []
        source = ModbusSource(
            Wiring("meter", settings, tuple(signals)), settings, tcp_client(settings), frames.append
        )
        source.start()
        request.addfinalizer(source.stop)
        return source, frames

    return start


def decoded(words, **keys):
    (read,) = plan_reads(device({"pd_mw": Register(address=0, **keys)}), ["pd_mw"])
    return read.decode([int(word, 16) for word in words.split()])["pd_mw"]


@pytest.mark.parametrize(
    ("words", "keys", "value"),
    [
        ("47F1 2000", {}, 123456),
        ("2000 47F1", {"word_order": "little"}, 123456),
        ("F147 0020", {"byte_order": "little"}, 123456),
        ("0020 F147", {"byte_order": "little", "word_order": "little"}, 123456),
        ("40FE 2400 0000 0000", {"format": "float64"}, 123456),
        ("FFFE", {"format": "int16"}, -2),
        ("FFFE", {"format": "uint16"}, 65534),
        ("FFFE FFFF", {"format": "int32", "word_order": "little"}, -2),
        ("8000 0001", {"format": "uint32"}, 2**31 + 1),
        ("FFFF FFFF FFFF FFFE", {"format": "int64", "scale": -0.5}, 1),
        ("0002 0000 0000 0001", {"format": "uint64", "word_order": "little"}, 2**48 + 2),
        ("1770 FFFE", {"format": "uint16", "scale_factor_address": 1}, 60),
        ("FFFF", {"format": "uint16", "unavailable": ()}, 65535),
    ],
)
def test_formats_and_orders(words, keys, value):
    assert decoded(words, **keys) == value


@pytest.mark.parametrize(
    ("words", "keys"),
    [
        ("8000", {"format": "int16"}),
        ("FFFF", {"format": "uint16"}),
        ("8000 0000", {"format": "int32"}),
        ("8000 0001", {"format": "int32"}),
        ("FFFF FFFF", {"format": "uint32"}),
        ("7FC0 0000", {}),
        ("0001 8000", {"format": "int16", "scale_factor_address": 1}),
        ("7FFF", {"format": "int16", "unavailable": (32767,)}),
    ],
)
def test_not_available_is_missing_before_scaling(words, keys):
    assert math.isnan(decoded(words, scale=1e-6, **keys))


SPREAD = {"pd_mw": Register(address=0), "qd_mvar": Register(address=2), "vm_pu": Register(address=10)}


@pytest.mark.parametrize(
    ("keys", "spans"),
    [
        ({}, [(0, 4), (10, 12)]),
        ({"max_gap": 6}, [(0, 12)]),
        ({"max_gap": 6, "max_registers": 11}, [(0, 4), (10, 12)]),
        ({"max_registers": 2}, [(0, 2), (2, 4), (10, 12)]),
    ],
)
def test_reads_merge_within_the_limits(keys, spans):
    assert [read.span for read in plan_reads(device(SPREAD, **keys), SPREAD)] == [range(*s) for s in spans]


def test_functions_3_and_4_read_their_own_tables(running, poll):
    server = running(ModbusServer(float_words([1.5, 2.5]), float_words([7.0, 8.0])))
    _, frames = poll(server.port, {"pd_mw": Register(address=0), "qd_mvar": Register(address=2, function=4)})
    wait_for(lambda: len(frames) >= 2)
    assert [frame.values for frame in frames[:2]] == [{"pd_mw": 1.5}, {"qd_mvar": 8.0}]


def test_value_and_scale_factor_come_from_one_read(running, poll):
    server = running(ModbusServer({0: 500, 1: 0, 2: 0, 3: 0xFFFF}))
    _, frames = poll(server.port, {"pd_mw": Register(address=0, format="int16", scale_factor_address=3)})
    wait_for(lambda: frames)
    server.holding = {0: 5, 1: 0, 2: 0, 3: 1}
    count = len(frames)
    wait_for(lambda: len(frames) > count + 2)
    assert {frame.values["pd_mw"] for frame in frames} == {50}
    assert set(server.requests) == {(3, 0, 4)}


def test_a_refused_read_gives_no_value_and_spares_the_others(running, poll):
    server = running(ModbusServer(float_words([1.0], first=10)))
    source, frames = poll(server.port, SPREAD)
    wait_for(lambda: len(frames) > 2)
    assert all(frame.values == {"vm_pu": 1.0} for frame in frames)
    assert "registers 0 to 3 (function 3): exception 2, illegal address" in source.last_error


def test_pauses_are_kept(running, poll):
    server = running(ModbusServer(float_words([1.0] * 6)))
    started_s = time.monotonic()
    _, frames = poll(server.port, SPREAD, connect_pause_s=0.2, request_pause_s=0.1)
    wait_for(lambda: len(frames) >= 2)
    assert frames[0].taken_s - started_s >= 0.2
    assert frames[1].taken_s - frames[0].taken_s >= 0.1


class FaultyMeter(socketserver.BaseRequestHandler):
    """Each register holds its own address. The first request meets the server's `fault`."""

    def handle(self):
        with suppress(OSError):
            while request := self.request.recv(12):
                self.answer(self.server.faults.pop() if self.server.faults else None, request)

    def answer(self, fault, request):
        unit, function, address, count = struct.unpack(">BBHH", request[6:])
        words = [999] * count if fault else range(address, address + count)
        if fault == "late":
            self.request.recv(12)  # until the client asks again or hangs up
        if fault == "reset":
            self.request.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.request.close()
        words = words[1:] if fault == "short" else words
        function = 4 if fault == "wrong_function" else function
        body = struct.pack(f">BBB{len(words)}H", unit, function, 2 * len(words), *words)
        reply = request[:4] + struct.pack(">H", len(body)) + body
        self.request.sendall(b"\xff" * 20 if fault == "noise" else reply)


@pytest.mark.parametrize("fault", ["late", "reset", "short", "wrong_function", "noise"])
def test_a_bad_reply_is_never_used_and_the_source_recovers(request, running, poll, fault):
    server = running(socketserver.ThreadingTCPServer(("127.0.0.1", 0), FaultyMeter))
    server.faults, server.daemon_threads = [fault], True
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    request.addfinalizer(server.shutdown)
    signals = {"pd_mw": Register(address=0, format="uint32"), "vm_pu": Register(address=10, format="uint32")}
    source, frames = poll(server.server_address[1], signals, timeout_s=0.2)
    wait_for(lambda: len(frames) >= 4)
    assert {item for frame in frames for item in frame.values.items()} == {("pd_mw", 1), ("vm_pu", 0xA000B)}
    assert source.errors.total() >= 1
