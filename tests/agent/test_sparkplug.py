"""Sparkplug B: a session message by message, then a node, a broker and an agent."""

import gzip
import math
import random
import time
import zlib

import pytest

from gridshed_agent.sources.mqtt.sparkplug._payload import MAX_BYTES
from gridshed_agent.sources.mqtt.sparkplug._session import VERBS, Session
from tests.support import sparkplug as spb
from tests.support.agent_process import run_agent, write_config
from tests.support.devices import Devices
from tests.support.sparkplug import EdgeNode, bd_seq, encode, quality
from tests.support.tiny_model import QUIET, P, write_tiny_model
from tests.support.tiny_site import SETPOINT, wait_for_alarm
from tests.support.waiting import wait_for

NOW = 1_800_000_000
SOURCE = {"type": "sparkplug", "group": "plant", "node": "rtu", "device": "meter", "max_skew_s": 60}
BIRTH = [
    {"name": "P", "alias": 0, "datatype": spb.DOUBLE, "double_value": 1},
    {"name": "Q", "alias": 300, "datatype": spb.FLOAT, "float_value": 2},
]


def p(value, **more):
    return {"alias": 0, "double_value": value, **more}


class Rig:
    """A session that wants P and Q of the device `meter`."""

    def __init__(self, birth=BIRTH, names=("P", "Q"), first=0):
        self.errors, self.seq = [], first
        self.session = Session(names, "meter", 2, lambda *error: self.errors.append(error))
        if birth:
            self.send("NBIRTH", [bd_seq(3)])
            self.send("DBIRTH", birth)

    def send(self, verb, metrics=(), device="meter", skip=0, age_s=0):
        self.seq += skip + 1
        content = encode(metrics, seq=(self.seq - 1) % 256, timestamp=(NOW - age_s) * 1000)
        return self.raw(verb, content, device)

    def raw(self, verb, content, device="meter"):
        self.session.receive(verb, device if verb[0] == "D" else None, content, 0, NOW)
        return self.values

    @property
    def values(self):
        return [None if math.isnan(value) else value for value in self.session.values.values()]

    @property
    def kinds(self):
        return [kind for kind, _ in self.errors]


def test_values_hold_across_other_devices_and_the_wrap_of_the_sequence():
    rig = Rig(first=253)
    assert rig.send("DDATA", [p(9)], device="other") == [1, 2]
    assert rig.send("NDATA", [p(9)]) == [1, 2]
    assert rig.send("DDATA", [p(4), p(5), p(9, is_historical=True)]) == [5, 2]
    assert rig.send("DDEATH", device="other") == [5, 2]
    assert (rig.errors, rig.session.wants_birth) == ([], False)


@pytest.mark.parametrize(
    ("datatype", "value", "number"),
    [
        (spb.INT8, {"int_value": 2**8 - 5}, -5),
        (spb.INT8, {"int_value": 2**32 - 5}, -5),
        (spb.INT16, {"int_value": 2**16 - 500}, -500),
        (spb.INT16, {"int_value": 2**32 - 500}, -500),
        (spb.INT32, {"int_value": 2**31}, -(2**31)),
        (spb.INT32, {"int_value": 2**31 - 1}, 2**31 - 1),
        (spb.INT64, {"long_value": 2**64 - 7}, -7),
        (spb.UINT8, {"int_value": 255}, 255),
        (spb.UINT32, {"int_value": 2**32 - 1}, 2**32 - 1),
        (spb.UINT32, {"long_value": 2**32 - 1}, 2**32 - 1),
        (spb.UINT64, {"long_value": 2**63}, 2**63),
        (spb.INT32, {"int_value": 0}, 0),
        (spb.STRING, {"string_value": "-2.5"}, -2.5),
        (spb.BOOLEAN, {"boolean_value": True}, None),
        (spb.DOUBLE, {"is_null": True, "double_value": 0}, None),
        (spb.DOUBLE, {}, None),
        (spb.DOUBLE, {"double_value": 3, "properties": quality(192)}, 3),
        (spb.DOUBLE, {"double_value": 3, "properties": quality(0)}, None),
        (spb.DOUBLE, {"properties": quality(500)}, None),
        (spb.DOUBLE, {"properties": quality(192)}, 1),
    ],
)
def test_a_value_is_read_by_the_type_in_the_birth(datatype, value, number):
    rig = Rig([BIRTH[0] | {"datatype": datatype}, BIRTH[1]])
    assert rig.send("DDATA", [{"alias": 0, **value}]) == [number, 2]


def test_a_new_birth_may_swap_the_aliases():
    rig = Rig()
    rig.seq = 0
    assert rig.send("NBIRTH", [bd_seq(4)]) == [None, None]
    rig.send("DBIRTH", [BIRTH[0] | {"alias": 300}, BIRTH[1] | {"alias": 0}])
    assert (rig.send("DDATA", [p(7)]), rig.errors) == ([1, 7], [])


def test_a_rebirth_leaves_no_hole_unless_the_device_is_gone():
    rig = Rig()
    assert rig.send("NBIRTH", [bd_seq(3)]) == [1, 2]
    rig.send("DBIRTH", device="Meter")
    assert rig.session.device_due_s == 0.5
    rig.session.expire()
    assert rig.values == [None, None]
    assert rig.errors == [("bad_map", "the node was born without the device 'meter'; did you mean 'Meter'?")]


def test_deaths():
    rig = Rig()
    assert rig.raw("NDEATH", encode([bd_seq(2)])) == [1, 2]
    assert rig.raw("NDEATH", encode([bd_seq(3)])) == [None, None]
    rig = Rig()
    assert (rig.send("DDEATH"), rig.session.wants_birth) == ([None, None], False)
    assert (rig.send("DDATA", [p(9)]), rig.session.wants_birth) == ([None, None], True)
    assert (rig.send("DBIRTH", BIRTH), rig.session.wants_birth) == ([1, 2], False)


@pytest.mark.parametrize(("first", "skip", "value"), [(0, 1, 5), (0, 2, None), (254, 1, None), (9, -9, None)])
def test_a_gap_ends_held_values_and_any_alias_that_it_may_have_changed(first, skip, value):
    rig = Rig(first=first)
    assert rig.send("DDATA", [p(5)], skip=skip) == [value, None]
    assert (rig.kinds[0], rig.session.wants_birth) == ("gap", True)


def test_a_copy_or_a_late_message_is_not_used():
    rig = Rig()
    rig.send("DDATA", [p(5)])
    assert rig.send("DDATA", [p(5)], skip=-1) == [5, 2]
    rig.send("DDATA", [p(7)], skip=1)
    assert rig.send("DDATA", [p(6)], skip=-2) == [7, None]
    assert rig.send("DDATA", [p(8)], skip=1) == [8, None]
    assert rig.kinds == ["out_of_order", "gap", "out_of_order"]


def test_old_data_ends_the_held_values():
    rig = Rig()
    assert (rig.send("DDATA", [p(5)], age_s=60), rig.kinds) == ([None, None], ["stale"])


def test_before_a_birth_only_what_describes_itself_is_read():
    rig = Rig(birth=None)
    assert rig.send("DDATA", [p(9), {"name": "Q", "int_value": 2**32 - 1}]) == [None, None]
    assert rig.send("DDATA", [{"name": "P", "double_value": 5}]) == [5, None]
    assert rig.session.wants_birth


def test_members_of_a_template():
    def bay(member, **more):
        return {"alias": 1, "template_value": {"metrics": [member]}, **more}

    birth = bay({"name": "P", "datatype": spb.INT16, "int_value": 4}, name="Bay", datatype=spb.TEMPLATE)
    rig = Rig([birth], names=["Bay/P"])
    assert (rig.values, rig.send("DDATA", [bay({"name": "P", "int_value": 65535})])) == ([4], [-1])


def test_mistakes_in_a_birth_are_named():
    assert Rig(names=["p"]).errors == [("bad_map", "the birth has no metric 'p'; did you mean 'P'?")]
    rig = Rig([BIRTH[0], BIRTH[1] | {"alias": 0}])
    assert 9 not in rig.send("DDATA", [p(9)])
    assert "one alias to several metrics" in rig.errors[0][1]


@pytest.mark.parametrize("compress", [gzip.compress, zlib.compress])
def test_compression_and_its_limit(compress):
    def packed(content):
        return encode(uuid="SPBV1.0_COMPRESSED", body=compress(content))

    rig = Rig()
    assert rig.raw("DDATA", packed(encode([p(5)], seq=2))) == [5, 2]
    assert rig.raw("DDATA", packed(encode([p(6)], seq=3, body=bytes(MAX_BYTES)))) == [None, None]
    assert rig.kinds == ["malformed"]


def test_only_an_oversized_message_of_the_device_itself_matters():
    rig = Rig()
    rig.raw("DBIRTH", bytes(MAX_BYTES + 1), device="other")
    assert (rig.send("DDATA", [p(5)], skip=1), rig.errors) == ([5, 2], [])
    assert (rig.raw("DDATA", bytes(MAX_BYTES + 1)), rig.kinds) == ([None, None], ["oversized"])


def test_damaged_messages_are_refused_and_never_raise():
    draw, kinds = random.Random(0), set()
    nested = {"name": "T", "template_value": {"metrics": BIRTH}, "properties": quality(0)}
    sound = encode([*BIRTH, nested, p(1, properties=quality(0)), bd_seq(3)], seq=2, timestamp=NOW * 1000)
    for _ in range(1500):
        content = bytearray(sound[: draw.choice([len(sound), draw.randrange(1, len(sound))])])
        for _ in range(draw.randrange(3)):
            content[draw.randrange(len(content))] = draw.randrange(256)
        rig = Rig()
        rig.raw(draw.choice(VERBS), bytes(content))
        kinds.update(rig.kinds)
    assert {"malformed", "bad_status", "unconfigured"} <= kinds


@pytest.fixture
def node(running, broker):
    return running(EdgeNode(broker.port, QUIET))


def test_joining_late_and_a_lost_message_are_mended_by_a_rebirth(running, tmp_path, broker, node):
    signals = {"pd_mw": {"metric": "pg_mw", "unit": "kW", "sign": -1}, "vm_pu": {}}
    devices = running(Devices(tmp_path, SOURCE | {"signals": signals}, mqtt={"port": broker.port}))
    assert wait_for(lambda: devices.values("pd_mw"))[0] == -0.15
    node.change({"pg_mw": 1000}, lost=True)
    node.change({"vm_pu": 1.01})
    wait_for(lambda: devices.values("pd_mw")[-1] == -1)
    assert None in devices.values("pd_mw")
    assert +devices.source.errors == {"gap": 1}


def test_a_node_with_nothing_to_report_is_asked_whether_it_lives(running, tmp_path, broker, node):
    devices = running(Devices(tmp_path, SOURCE | {"max_age_s": 0.5}, mqtt={"port": broker.port}))
    wait_for(lambda: node.births >= 3 and len(devices.frames) >= 2)
    assert set(devices.values("pd_mw")) == {100}


def test_without_leave_to_ask_the_cure_is_named(running, tmp_path, broker, node):
    devices = running(Devices(tmp_path, SOURCE | {"rebirth": False}, mqtt={"port": broker.port}))
    wait_for(lambda: node.change({"pd_mw": 1}) or devices.source.errors["unconfigured"])
    assert (devices.frames, node.births) == ([], 1)
    assert "set `rebirth: true`" in next(devices.source.findings()).text


def test_an_agent_sheds_on_one_report_and_holds_through_the_nodes_death(start, subscriber, node):
    start([SOURCE])
    subscriber.wait(SETPOINT, state="armed")
    time.sleep(0.5)
    node.change({P: QUIET[P] + 20})
    assert subscriber.wait(SETPOINT, state="latched")["shed_mw"] == pytest.approx(10)
    mark = subscriber.mark()
    node.crash()
    wait_for_alarm(subscriber, "source_down", mark)
    assert subscriber.wait(SETPOINT, since=mark)["shed_mw"] == pytest.approx(10)


def test_check_reads_a_node_that_was_born_before_it(tmp_path, broker, node):
    config = write_config(tmp_path, write_tiny_model(tmp_path), broker.port, [SOURCE])
    result = run_agent("check", "--config", config, "--wait", 30, "--watch", 0.1)
    assert (result.returncode, result.stderr) == (0, "")
    assert "source  sparkplug_1: ok" in result.stdout
