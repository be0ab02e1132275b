"""Mistakes in the config of a device."""

import importlib.util
import subprocess
import sys

import pytest

from gridshed_agent.errors import InputError
from tests.support.agent_process import write_config
from tests.support.devices import load_config
from tests.support.tiny_model import write_tiny_model

TCP = {"type": "modbus_tcp", "host": "127.0.0.1"}
METER = TCP | {"profile": "sunspec_203", "measures": "load", "base_kv": 138}
RTU = {"type": "modbus_rtu", "serial_port": "tty", "signals": {"pd_mw": {"address": 0}}}
MQTT = {"type": "mqtt", "topic": "t"}
PMU = {"type": "c37118_udp", "host": "127.0.0.1", "stream_id": 1, "base_kv": 138, "voltage": "V1"}
PMU |= {"signals": {"vm_pu": {}}}


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (TCP, "signals: list at least one signal, or name a profile"),
        (METER | {"profile": "eastron"}, "profile: .*did you mean 'eastron_sdm630'"),
        (METER | {"measures": []}, "measures: missing key"),
        (METER | {"measures": "branch38"}, "measures: expected load, .*branch_<row>"),
        (METER | {"measures": ["load", "branch_1"]}, "cannot measure branch_1 and load"),
        (METER | {"measures": "branch_1"}, "vt_side: missing key"),
        (
            METER | {"measures": ["branch_1", "voltage"], "vt_side": "line"},
            "cannot come from the line's side",
        ),
        (METER | {"base_kv": None}, "base_kv: missing key"),
        (METER | {"profile": None}, "measures: applies only with a profile"),
        (METER | {"signals": {"pd_mw": {"address": 0}}}, "already supplied by the profile"),
        (METER | {"ct_ratio": "600/5"}, "ct_ratio: expected a number or a list"),
        (METER | {"pt_ratio": [1, 0]}, r"pt_ratio\[1\]: must be at least"),
        (METER | {"type": "modbus_rtu_tcp", "device_id": 0}, "broadcast"),
        (MQTT | {"signals": {"pd_mw": {"unit": "kvar"}}}, "unit: pd_mw can be given in W, kW, MW"),
        (MQTT | {"signals": {"vm_pu": {"unit": "V"}}}, "unit: expected .*V_LN"),
        (MQTT | {"signals": {"vm_pu": {"unit": "V_LL"}}}, "base_kv: missing key"),
        (MQTT | {"signals": {"freq_hz": {"sign": -1}}}, "sign: does not apply"),
        (MQTT | {"signals": {"pd_mw": {"path": "a..b"}}}, "path: expected a path like"),
        (MQTT | {"signals": {"pd_mw": {"path": "$.a"}}}, "path: expected a path like"),
        (MQTT | {"signals": {"pd_mw": {"path": "a", "key": "b"}}}, "not both"),
        (MQTT | {"signals": {"pd_mw": {"topic": "t"}, "vm_pu": {}}}, "carries other signals too"),
        (MQTT | {"topic": None}, "topic: missing key"),
        (TCP | {"signals": {"pd_mw": {"address": 0}}, "wires": 3}, "wires: applies only with a profile"),
        (MQTT | {"signals": {"pd_mw": {"tag": "P"}}}, "tag: needs the source's `tags`"),
        (
            MQTT | {"tags": {}, "signals": {"pd_mw": {"tag": "P", "key": "P"}}},
            "only one of tag, key and path",
        ),
        (MQTT | {"tags": {"path": "$.values"}}, "tags.path: expected a path like"),
        ({"type": "sparkplug", "group": "spBv1.0/plant", "node": "n"}, "group: expected one level"),
        ({"type": "sparkplug", "group": "plant", "node": "+"}, "node: expected one level"),
        ({"type": "sparkplug", "group": "plant\xa01", "node": "n"}, "group: holds an invisible character"),
        (PMU | {"signals": {"pd_mw": {}}}, "pd_mw.current: missing key"),
        (PMU | {"signals": {"pd_mw": {"current": [1, 2, 3]}}}, "one phasor, or three"),
        (PMU | {"signals": {"pg_mw": {"current": 1}}}, "vt_side: missing key"),
        (PMU | {"signals": {"pd_mw": {"current": 1, "unit": "kW"}}}, "unit: does not apply"),
        (PMU | {"voltage": None}, "vm_pu.voltage: missing key"),
        (PMU | {"base_kv": None}, "base_kv: missing key"),
        (PMU | {"spontaneous": True}, "local_port: missing key"),
    ],
)
def test_a_mistake_is_refused_with_its_line(tmp_path, source, cause):
    with pytest.raises(InputError, match=rf"devices.yaml:\d+: sources\[0\].*{cause}"):
        load_config(tmp_path, source)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("version: 2\nquantities: {}", "mine.yaml:1: version"),
        (
            "version: 1\nquantities:\n  voltage: {address: 0}",
            "mine.yaml:3: quantities.voltage.unit: give one of",
        ),
        ("version: 1\nquantities: {}", r"devices.yaml:\d+: .*the profile has no active_power"),
    ],
)
def test_a_mistake_in_a_profile(tmp_path, text, cause):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_config(tmp_path, METER | {"profile": "mine.yaml"})


def test_two_streams_cannot_share_a_local_port(tmp_path):
    first = PMU | {"local_port": 4713}
    with pytest.raises(InputError, match=r"sources\[1\].local_port: an earlier source"):
        load_config(tmp_path, first, first | {"signals": {"freq_hz": {}}})


@pytest.mark.skipif(not importlib.util.find_spec("serial"), reason="needs pyserial")
def test_devices_on_one_serial_port_must_agree(tmp_path):
    (tmp_path / "alias").symlink_to("tty")
    second = RTU | {"serial_port": "alias", "baud_rate": 9600, "signals": {"pg_mw": {"address": 0}}}
    with pytest.raises(InputError, match=r"sources\[1\].baud_rate: an earlier source .* has 19200"):
        load_config(tmp_path, RTU, second)


def test_without_pyserial_the_extra_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "serial", None)
    with pytest.raises(InputError, match=r"needs pyserial: install gridshed\[serial\]"):
        load_config(tmp_path, RTU)


def test_a_protocol_that_is_not_configured_is_not_imported(tmp_path):
    config = write_config(tmp_path, write_tiny_model(tmp_path), 1, [MQTT])
    script = (
        "import sys, pathlib, gridshed_agent.commands.run\n"
        "from gridshed_agent.config.site import load_site\n"
        "from gridshed_agent.sources.factory import make_sources\n"
        "make_sources(load_site(pathlib.Path(sys.argv[1])), print)\n"
        "print(*sys.modules)"
    )
    modules = set(subprocess.check_output([sys.executable, "-c", script, config], text=True).split())
    protocols = {"pymodbus", "serial", "gridshed_agent.sources.c37118", "gridshed_agent.sources.mqtt"}
    assert modules & protocols == {"gridshed_agent.sources.mqtt"}
