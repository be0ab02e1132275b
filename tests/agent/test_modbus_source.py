"""The Modbus source on all three transports, against a real server and against one that misbehaves."""

import importlib.util
import itertools
import shutil
import subprocess
import time

import pytest

from tests.support.devices import Devices
from tests.support.faulty_meter import FaultyMeter
from tests.support.modbus_server import ModbusServer, float_words
from tests.support.serial_line import SerialLine
from tests.support.waiting import free_port, wait_for

needs_serial = pytest.mark.skipif(not importlib.util.find_spec("serial"), reason="needs pyserial")
TCP, RTU_TCP, RTU = "modbus_tcp", "modbus_rtu_tcp", "modbus_rtu"
RTU_KINDS = [RTU_TCP, pytest.param(RTU, marks=needs_serial)]
SPREAD = {"pd_mw": {"address": 0}, "qd_mvar": {"address": 2}, "vm_pu": {"address": 10}}
# Two reads of one length, which only their order tells apart.
TWINS = {"pd_mw": {"address": 0, "format": "uint32"}, "vm_pu": {"address": 10, "format": "uint32"}}
TWIN_VALUES = {("pd_mw", 1), ("vm_pu", 0xA000B)}


@pytest.fixture
def serve(running):
    """Returns the server, and the keys of a source that reaches it."""

    def start(server_class, kind=TCP, echo=False, **keys):
        if kind == RTU:
            line = running(SerialLine(echo))
            # A pseudo-terminal has no parity.
            source = {"type": RTU, "serial_port": line.near, "parity": "none", "local_echo": echo}
            return running(server_class(serial_port=line.far, **keys)), source
        server = running(server_class(rtu=kind == RTU_TCP, **keys))
        return server, {"type": kind, "host": "127.0.0.1", "port": server.port}

    return start


@pytest.fixture
def poll(running, tmp_path):
    return lambda *sources: running(Devices(tmp_path, *({"timeout_s": 10} | source for source in sources)))


def items(devices):
    return {item for frame in devices.frames for item in frame.values.items()}


@pytest.mark.parametrize("kind", [TCP, *RTU_KINDS])
def test_both_functions_and_several_devices_on_one_line(serve, poll, kind):
    tables = {"holding": float_words([1.5, 2.5]), "inputs": float_words([7.0, 8.0])}
    _, source = serve(ModbusServer, kind, others={9: float_words([4.25])}, **tables)
    devices = poll(
        source | {"signals": {"pd_mw": {"address": 0}, "qd_mvar": {"address": 2, "function": 4}}},
        source | {"signals": {"pg_mw": {"address": 0}}, "device_id": 9},
    )
    assert devices.next_values("pd_mw", "qd_mvar", "pg_mw") == [1.5, 8.0, 4.25]
    assert [source.errors.total() for source in devices.sources] == [0, 0]


@pytest.mark.skipif(not shutil.which("mbpoll"), reason="needs mbpoll")
@pytest.mark.parametrize("kind", [TCP, pytest.param(RTU, marks=needs_serial)])
def test_mbpoll_reads_the_same_from_the_simulated_meter(serve, poll, kind):
    server, source = serve(
        ModbusServer, kind, holding={7: 0xFFFE, 8: 0xFFFD}, inputs=float_words([-1234.5], 52)
    )
    place = (
        ["-p", str(server.port), "127.0.0.1"]
        if kind == TCP
        else ["-m", "rtu", "-P", "none", source["serial_port"]]
    )

    def mbpoll(*options):
        command = ["mbpoll", "-1", "-0", "-q", "-o", "10", *options, *place]
        return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()[-1])

    # mbpoll's table 3 is the input registers. Without -B it takes the low word first.
    theirs = [mbpoll("-t", "3:float", "-B", "-r", "52"), mbpoll("-t", "4:int", "-r", "7")]
    signals = {
        "pd_mw": {"address": 52, "function": 4},
        "pg_mw": {"address": 7, "format": "int32", "word_order": "little"},
    }
    assert poll(source | {"signals": signals}).next_values(*signals) == theirs == [-1234.5, -131074]


def test_value_and_scale_factor_come_from_one_read(serve, poll):
    server, source = serve(ModbusServer, holding={0: 500, 1: 0, 2: 0, 3: 0xFFFF})
    devices = poll(
        source | {"signals": {"pd_mw": {"address": 0, "format": "int16", "scale_factor_address": 3}}}
    )
    devices.next_values("pd_mw")
    server.holding = {0: 5, 1: 0, 2: 0, 3: 1}
    devices.next_values("pd_mw")
    assert set(devices.values("pd_mw")) == {50}
    assert set(server.requests) == {(3, 0, 4)}


def test_a_refused_read_gives_no_value_and_spares_the_others(serve, poll):
    _, source = serve(ModbusServer, holding=float_words([1.0], first=10))
    devices = poll(source | {"signals": SPREAD})
    devices.next_values("vm_pu")
    assert items(devices) == {("vm_pu", 1.0)}
    assert "registers 0 to 3 (function 3): exception 2, illegal address" in devices.source.last_error


def test_merging_across_a_register_that_does_not_exist_can_be_turned_off(serve, poll):
    _, source = serve(ModbusServer, holding=float_words([1.0, 2.0]) | float_words([3.0], first=10))
    merged, apart = (poll(source | {"signals": SPREAD, "max_gap": gap}) for gap in (6, 0))
    merged.wait_for_error("exception_reply")
    assert (merged.frames, apart.next_values(*SPREAD)) == ([], [1, 2, 3])


def test_pauses_are_kept(serve, poll):
    _, source = serve(ModbusServer, holding=float_words([1.0] * 6))
    started_s = time.monotonic()
    frames = poll(source | {"signals": SPREAD, "connect_pause_s": 0.2, "request_pause_s": 0.1}).frames
    wait_for(lambda: len(frames) >= 3)
    assert frames[0].taken_s - started_s >= 0.2
    assert all(later.taken_s - earlier.taken_s >= 0.1 for earlier, later in itertools.pairwise(frames[:3]))


@pytest.mark.parametrize("kind", [TCP, *RTU_KINDS])
def test_a_bad_reply_is_never_used_and_the_source_recovers(serve, poll, kind):
    server, source = serve(FaultyMeter, kind)
    devices = poll(source | {"signals": TWINS, "timeout_s": 0.1, "poll_s": 0.005})
    faults = ["late", "hang", "short", "long", "cut_off", "noise", "babble", "gateway_timeout"]
    faults += ["wrong_function", "wrong_device", "wrong_check", *["reset"] * (kind != RTU)]
    for fault in faults:
        devices.next_values(*TWINS)
        errors = devices.source.errors.total()
        server.faults = [fault]
        wait_for(lambda errors=errors: devices.source.errors.total() > errors, fault)
    devices.next_values(*TWINS)
    assert items(devices) == TWIN_VALUES


def test_replies_that_stay_late_are_never_taken_for_later_ones(serve, poll):
    """Each reply comes in the middle of the wait for the next."""
    server, source = serve(FaultyMeter, RTU_TCP)
    devices = poll(source | {"signals": TWINS, "timeout_s": 0.2, "request_pause_s": 0.05})
    devices.next_values(*TWINS)
    server.delay_s = 0.3
    devices.wait_for_error("no_reply", 2)
    server.delay_s = 0
    devices.next_values(*TWINS)
    assert items(devices) == TWIN_VALUES


@pytest.mark.parametrize("kind", [TCP, *RTU_KINDS])
def test_a_dead_or_pausing_device_leaves_the_line_to_the_others(serve, poll, kind):
    server, source = serve(FaultyMeter, kind, dead=[2])
    source |= {"timeout_s": 0.1, "poll_s": 0.005} | ({"share_connection": True} if kind == TCP else {})
    register = {"address": 0, "format": "uint32"}
    devices = poll(
        source | {"device_id": 2, "signals": {"pg_mw": register}},
        source | {"device_id": 3, "signals": {"qd_mvar": register}, "request_pause_s": 60},
        source | {"signals": {"pd_mw": register}},
    )
    devices.wait_for_error("no_reply", 3)
    asked = [unit for unit, *_ in server.requests]
    assert asked.count(1) > asked.count(2)
    assert (devices.values("pg_mw"), set(devices.values("pd_mw"))) == ([], {1})


def test_a_gateway_can_be_given_one_connection(serve, poll):
    server, source = serve(FaultyMeter)
    source |= {"share_connection": True}
    sources = (
        source | {"device_id": unit, "signals": {name: TWINS[name]}} for unit, name in enumerate(TWINS)
    )
    assert poll(*sources).next_values(*TWINS) == [1, 0xA000B]
    assert server.connections == 1


def test_a_hung_device_does_not_hold_up_one_on_its_own_connection(serve, poll):
    hung, hung_source = serve(FaultyMeter, dead=[1])
    _, source = serve(FaultyMeter)
    devices = poll(
        hung_source | {"signals": {"pg_mw": {"address": 0}}, "timeout_s": 600}, source | {"signals": TWINS}
    )
    wait_for(lambda: hung.requests)
    assert devices.next_values(*TWINS) == [1, 0xA000B]


def test_a_refused_connection_is_named(poll):
    devices = poll({"type": TCP, "host": "127.0.0.1", "port": free_port(), "signals": TWINS})
    devices.wait_for_error("connection")
    assert "Connection refused" in devices.source.last_error


@needs_serial
def test_an_adapter_that_echoes(serve, poll):
    _, source = serve(FaultyMeter, RTU, echo=True)
    assert poll(source | {"signals": TWINS}).next_values(*TWINS) == [1, 0xA000B]


@needs_serial
def test_a_serial_port_may_be_absent_busy_or_unplugged(running, poll, tmp_path):
    port = tmp_path / "ttyUSB0"
    source = {"type": RTU, "serial_port": str(port), "parity": "none", "signals": TWINS, "timeout_s": 0.3}
    devices = poll(source)
    devices.wait_for_error("connection")
    assert "No such file" in devices.source.last_error
    for _ in range(2):
        line = running(SerialLine())
        running(FaultyMeter(serial_port=line.far))
        port.symlink_to(line.near)
        assert devices.next_values(*TWINS) == [1, 0xA000B]
        with Devices(tmp_path, source) as second:
            second.wait_for_error("connection")
            assert "lock" in second.source.last_error
        port.unlink()
        line.unplug()
        wait_for(lambda: not devices.source.connected)
