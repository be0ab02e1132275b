"""Gateways that keep only one client. FaultyMeter keeps its newest."""

import contextlib
import socket
import time

import pytest

from tests.support.devices import Devices
from tests.support.faulty_meter import FaultyMeter
from tests.support.modbus_server import ModbusServer
from tests.support.waiting import wait_for

ADDRESSES = {"pd_mw": 1, "qd_mvar": 2, "pg_mw": 3}


@pytest.fixture
def poll(running, tmp_path):
    def start(port, hosts, **keys):
        source = {"type": "modbus_tcp", "port": port, "timeout_s": 10, "poll_s": 0.01} | keys
        sources = (
            source | {"host": host, "signals": {name: {"address": address, "format": "uint16"}}}
            for host, (name, address) in zip(hosts, ADDRESSES.items(), strict=False)
        )
        return running(Devices(tmp_path, *sources))

    return start


def found(devices, level):
    return [each.text for source in devices.sources for each in source.findings() if each.level == level]


def wait_for_frames(devices, count):
    before = [source.frames for source in devices.sources]
    wait_for(lambda: all(one.frames > old + count for one, old in zip(devices.sources, before, strict=True)))


class OldestOnly(FaultyMeter):
    """Hangs up on every client but the first."""

    def _run(self):
        self._peer, self.connections = self._listener.accept()[0], 1
        self._listener.setblocking(False)
        self._peer.settimeout(0.01)
        while not self._stopping.is_set():
            with contextlib.suppress(BlockingIOError):
                self._listener.accept()[0].close()
                self.connections += 1
            with contextlib.suppress(OSError):
                if request := self._peer.recv(12):
                    self._answer(request)
                    self._send(self._delayed.pop()[1])


@pytest.mark.parametrize("gateway_class", [FaultyMeter, OldestOnly])
@pytest.mark.parametrize("hosts", [["127.0.0.1"] * 2, ["127.0.0.1", "LocalHost", "127.1"]])
def test_sources_that_oust_each_other_come_to_share(running, poll, gateway_class, hosts):
    gateway = running(gateway_class())
    devices = poll(gateway.port, hosts)
    wait_for(lambda: all(source._merges == len(hosts) - 1 for source in devices.sources), "one line")
    wait_for_frames(devices, 3)
    connections = gateway.connections
    wait_for_frames(devices, 20)
    assert gateway.connections == connections
    assert {item for frame in devices.frames for item in frame.values.items()} <= ADDRESSES.items()
    assert found(devices, "fault") == []
    assert "now share a connection" in found(devices, "note")[0]


@pytest.mark.parametrize("keys", [{"share_connection": True}, {"type": "modbus_rtu_tcp"}])
def test_two_spellings_of_a_shared_gateway_make_one_connection(running, poll, keys):
    gateway = running(FaultyMeter(rtu="type" in keys))
    devices = poll(gateway.port, ["localhost", "127.0.0.1"], **keys)
    assert devices.next_values("pd_mw", "qd_mvar") == [1, 2]
    assert gateway.connections == 1


def test_after_a_merge_a_stopped_source_asks_no_more(running, poll):
    gateway = running(FaultyMeter())
    devices = poll(gateway.port, ["localhost", "127.0.0.1"], share_connection=True)
    devices.next_values("pd_mw", "qd_mvar")
    for source in devices.sources:
        source.stop()
    wait_for(lambda: gateway._peer is None, "the connection to close")


def test_a_server_that_takes_several_clients_is_not_shared(running, poll):
    server = running(ModbusServer(holding={1: 1, 2: 2}))
    devices = poll(server.port, ["127.0.0.1"] * 2)
    wait_for_frames(devices, 5)
    assert [source._line.is_shared for source in devices.sources] == [False, False]


def test_sources_that_may_not_share_are_told_the_cure(running, poll):
    devices = poll(running(FaultyMeter()).port, ["127.0.0.1"] * 2, share_connection=False)
    wait_for(lambda: any("share_connection: true" in text for text in found(devices, "fault")))


def test_another_client_that_ousts_the_agent_is_named(running, poll):
    gateway = running(FaultyMeter())
    devices = poll(gateway.port, ["127.0.0.1"])
    for count, level in enumerate(["warning", "fault"], 1):
        wait_for_frames(devices, 3)
        running(socket.create_connection(("127.0.0.1", gateway.port)))
        devices.wait_for_error("no_reply", count)
        assert any("stop its other clients" in text for text in found(devices, level))


def test_a_few_timeouts_that_take_most_of_the_time_are_a_fault(running, poll):
    gateway = running(FaultyMeter())
    devices = poll(gateway.port, ["127.0.0.1"], timeout_s=0.5, poll_s=0.005)
    started_s = time.monotonic()
    while not any("of the time" in text for text in found(devices, "fault")):
        assert time.monotonic() < started_s + 30
        wait_for_frames(devices, 3)
        gateway.faults = ["hang"]
        wait_for(lambda: not gateway.faults)
    assert devices.source.errors.total() < devices.source.frames
