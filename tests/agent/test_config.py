"""Config files, alone and against their model."""

from pathlib import Path

import pytest

from gridshed_agent.config.agent import AgentConfig
from gridshed_agent.config.site import load_site
from gridshed_agent.core.card import Release
from gridshed_agent.core.readings import Freshness
from gridshed_agent.errors import InputError
from gridshed_agent.files.settings import load_settings
from tests.support.tiny_model import QUIET, write_tiny_model

MQTT = "{type: mqtt, topic: t}"


def modbus(keys="", register="address: 0"):
    return f"{{type: modbus_tcp, host: 127.0.0.1, {keys} signals: {{pd_mw: {{{register}}}}}}}"


def load(folder, *sources, mode="active", more="", **card):
    write_tiny_model(folder, **card)
    path = folder / "agent.yaml"
    path.write_text(f"model: bus_7.onnx\nmode: {mode}\nsources: [{', '.join(sources)}]\n{more}")
    return load_site(path)


def test_the_examples_load():
    examples = list((Path(__file__).parents[2] / "configs/agents").glob("*.yaml"))
    assert {load_settings(path, AgentConfig).mode for path in examples} == {"advisory"}


def test_defaults_are_on_the_safe_side(tmp_path):
    config = load(tmp_path, MQTT).config
    assert (config.commands, config.metrics.host, config.state_dir) == (
        False,
        "127.0.0.1",
        tmp_path / "state",
    )


def test_an_open_source_supplies_what_no_other_lists(tmp_path):
    slow = "{type: mqtt, topic: u, signals: {pg_mw: {max_age_s: 60, on_change: true}}}"
    site = load(tmp_path, modbus("max_age_s: 2,"), MQTT, slow)
    assert [wire.name for wire in site.wiring] == ["modbus_tcp_1", "mqtt_2", "mqtt_3"]
    assert set(site.wiring[1].signals) == set(QUIET) - {"pd_mw", "pg_mw"}
    ages = site.freshness()
    assert (ages["pd_mw"], ages["pg_mw"], ages["vm_pu"]) == (Freshness(2), Freshness(60, True), Freshness(1))


@pytest.mark.parametrize(
    ("sources", "cause"),
    [
        ([], "at least one source"),
        ([modbus()], "none supplies qd_mvar, vm_pu"),
        ([modbus(), modbus()], "already supplied by modbus_tcp_1"),
        ([modbus("name: a,"), "{type: mqtt, topic: t, name: a}"], "already called a"),
        ([modbus("poll_s: 2.1,")], r"sources\[0\].poll_s: must be at most 2"),
        ([modbus("max_age_s: 0.01,")], "shorter than the max_age_s"),
        ([modbus("word_order: middle,")], "word_order"),
        ([modbus("function: 6,")], "function"),
        ([modbus(register="address: 65535")], "past register 65535"),
        ([modbus(register="address: 0, scale: 0")], "must not be 0"),
        ([modbus(register="address: 0, scale_factor_address: 1")], "inside the value"),
        ([modbus(register="address: 0, scale_factor_address: 200")], "201 registers in one read"),
        (["{type: mqtt, topic: a/#/b}"], "wildcard"),
        (["{type: mqtt, topic: t, signals: {pd_kw: {}}}"], "pd_kw: not a signal"),
        (["{type: mqtt, topic: t, broker: {host: '127.0.0.1:1883'}}"], "without a port"),
        (["{type: mqtt, topic: t, broker: {host: a..b}}"], "host name"),
    ],
)
def test_bad_sources_are_refused_with_their_line(tmp_path, sources, cause):
    with pytest.raises(InputError, match=f"agent.yaml:3: .*{cause}"):
        load(tmp_path, *sources)


def test_bad_timing_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"agent.yaml:4: timing: window_s must be above 0"):
        load(tmp_path, MQTT, more="timing: {window_s: 0}")


@pytest.mark.parametrize("release", [Release.NOT_CLEARED, Release.NOT_EVALUATED])
def test_only_advisory_mode_takes_a_model_that_is_not_cleared(tmp_path, release):
    card = {"release": release, "release_misses": ("worst line 109%",)}
    with pytest.raises(InputError, match=rf"bus_7.onnx: .*{release} \(worst line 109%\)"):
        load(tmp_path, MQTT, **card)
    assert load(tmp_path, MQTT, mode="advisory", **card).model.card.release is release
