"""The PMU source on real sockets."""

import socket
import time
from dataclasses import replace

import pytest

from tests.support.devices import Devices
from tests.support.pmu import (
    BASE_KV,
    PHASE_V,
    STREAM_ID,
    PmuServer,
    Station,
    cfg_frame,
    current_for,
    data_frame,
)
from tests.support.waiting import free_port, wait_for

NORTH = Station({"V1": PHASE_V + 0j, "I1": current_for(100, 20, PHASE_V)}, format=0)
LOAD = pytest.approx([100], rel=1e-3)


@pytest.fixture
def receive(running, tmp_path):
    def start(port, udp, **keys):
        source = {"type": "c37118_udp" if udp else "c37118_tcp", "host": "127.0.0.1", "port": port}
        source |= {"stream_id": STREAM_ID, "base_kv": BASE_KV, "voltage": "V1", "max_skew_s": 60}
        return running(Devices(tmp_path, source | {"signals": {"pd_mw": {"current": "I1"}}} | keys))

    return start


@pytest.mark.parametrize("udp", [False, True])
def test_start_reconfiguration_silence_and_stop(running, receive, udp):
    pmu = running(PmuServer(NORTH, udp=udp))
    devices = receive(pmu.port, udp, timeout_s=0.4)
    assert devices.next_values("pd_mw") == LOAD
    assert pmu.commands[0] == 5
    assert set(pmu.commands) <= {1, 2, 5}
    pmu.stations = [replace(NORTH, amperes=0.025, status=0x400)]
    devices.wait_for_error("unconfigured")
    devices.next_values("pd_mw")
    # A restart: the PMU forgets that it was started, and comes back with another scale and no flag.
    pmu.streaming = False
    time.sleep(0.1)
    pmu.stations = [replace(NORTH, amperes=0.1)]
    devices.wait_for_error("no_reply")
    devices.next_values("pd_mw")
    assert all([value] == LOAD for value in devices.values("pd_mw"))
    devices.source.stop()
    wait_for(lambda: not pmu.streaming)


def test_a_spontaneous_stream_is_taken_from_its_host_alone_and_never_answered(running, receive):
    pmu, stranger = (running(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(2))
    pmu.bind(("127.0.0.1", 0))
    stranger.bind(("127.0.0.2", 0))
    agent = ("127.0.0.1", free_port())
    devices = receive(pmu.getsockname()[1], True, spontaneous=True, local_port=agent[1])
    other = replace(NORTH, amperes=0.5)

    def send():
        stranger.sendto(data_frame(time.time(), other), agent)
        pmu.sendto(data_frame(time.time(), NORTH), agent)
        pmu.sendto(cfg_frame(NORTH), agent)

    wait_for(lambda: send() or len(devices.frames) > 3)
    assert all([value] == LOAD for value in devices.values("pd_mw"))
    assert devices.source.errors["foreign"]
    with pytest.raises(BlockingIOError):
        pmu.recv(100, socket.MSG_DONTWAIT)


def test_a_pmu_that_ignores_a_wrong_stream_id_is_reported(running, receive):
    devices = receive(running(PmuServer(NORTH)).port, False, stream_id=8, timeout_s=0.1)
    assert "check stream_id" in wait_for(lambda: devices.source.last_error)
