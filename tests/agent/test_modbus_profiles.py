"""Meter profiles, against register maps that are written out here a second time."""

import math
from pathlib import Path
from typing import get_args

import pytest

from gridshed_agent.config.profile import PROFILES, ProfileName
from gridshed_agent.config.site import load_site
from gridshed_agent.errors import InputError
from tests.support.agent_process import write_config
from tests.support.devices import Devices, load_config
from tests.support.faulty_meter import FaultyMeter
from tests.support.modbus_server import ModbusServer, float_words
from tests.support.tiny_model import write_tiny_model
from tests.support.waiting import wait_for

# At the terminals: 500 W, −100 var, 66.4 V to neutral and 59.95 Hz.
RATIOS = {"ct_ratio": [600, 5], "pt_ratio": [138000, 115], "base_kv": 138}
EXPECTED = {"pd_mw": 72, "qd_mvar": -14.4, "vm_pu": 1.00007, "freq_hz": 59.95}


def floats(values, fill=()):
    words = dict.fromkeys(fill, 0x7FC0)
    for address, value in values.items():
        words |= float_words([value], address)
    return words


def sunspec(base, *models):
    """Each model is its ID, its length and its words by offset."""
    words, address = {base: 0x5375, base + 1: 0x6E53}, base + 2
    for model, length, points in [*models, (0xFFFF, 0, {})]:
        block = dict.fromkeys(range(length + 2), 0x8000) | {0: model, 1: length} | points
        words |= {address + offset: word & 0xFFFF for offset, word in block.items()}
        address += length + 2
    return words


COMMON = (1, 66, {})
MODEL_203 = (203, 105, {7: 664, 15: -1, 16: 5995, 17: -2, 18: 50, 22: 1, 28: -100, 32: 0})
MODEL_213 = (213, 124, floats({10: 66.4, 26: 59.95, 28: 500, 44: -100}))
SCHNEIDER = {"holding": floats({3035: 66.4, 3059: 0.5, 3067: -0.1, 3109: 59.95})}
METERS = {
    "eastron_sdm630": {"inputs": floats({42: 66.4, 52: 500, 60: -100, 70: 59.95}, range(80))},
    "janitza_umg96rm": {
        "holding": floats({19000: 66.4, 19026: 500, 19042: -100, 19050: 59.95}, range(19000, 19052))
    },
    "schneider_iem3000": SCHNEIDER,
    "schneider_iem3x50": {"holding": floats({3035: 66.4, 3059: 0.5, 3109: 59.95})},
    "schneider_pm5100": SCHNEIDER,
    "sunspec_203": {"holding": sunspec(40000, COMMON, (103, 50, {}), (1, 65, {}), MODEL_203)},
    "sunspec_213": {"holding": sunspec(50000, COMMON, MODEL_213)},
    "sunspec_204": {"holding": sunspec(0, (204, 105, MODEL_203[2] | {7: 0x8000, 11: 1150}))},
    "sunspec_214": {"holding": sunspec(0, (214, 124, MODEL_213[2] | floats({10: 0, 18: 115})))},
}


def with_voltages(profile, to_neutral, between_lines):
    """The meter's tables, with these two voltages."""
    if profile == "sunspec_203":
        points = {7: 0x8000 if math.isnan(to_neutral) else round(10 * to_neutral), 11: 10 * between_lines}
        return {"holding": sunspec(40000, (203, 105, MODEL_203[2] | points))}
    if profile == "sunspec_213":
        return {
            "holding": sunspec(40000, (213, 124, MODEL_213[2] | floats({10: to_neutral, 18: between_lines})))
        }
    places = {"eastron_sdm630": (42, 206), "janitza_umg96rm": (19000, 19006)}.get(profile, (3035, 3025))
    voltages = floats(dict(zip(places, (to_neutral, between_lines), strict=True)))
    return {table: words | voltages for table, words in METERS[profile].items()}


def found(devices, level):
    return [finding.text for finding in devices.source.findings() if finding.level == level]


@pytest.fixture
def meter(running, tmp_path):
    def start(profile, tables, measures=("load", "voltage", "frequency"), **keys):
        server = running(ModbusServer(**tables))
        source = {"type": "modbus_tcp", "host": "127.0.0.1", "port": server.port, "timeout_s": 10}
        source |= {"profile": profile, "measures": measures, **RATIOS, **keys}
        return server, running(Devices(tmp_path, source))

    return start


def test_the_names_are_the_files_and_there_is_one_copy():
    assert {path.stem for path in PROFILES.glob("*.yaml")} == set(get_args(ProfileName)) == set(METERS)
    assert (Path(__file__).parents[2] / "configs/meters").samefile(PROFILES)


@pytest.mark.parametrize("profile", METERS)
def test_a_profile_by_name(meter, profile):
    _, devices = meter(profile, METERS[profile])
    expected = {
        name: EXPECTED[name] for name in EXPECTED if (name, profile) != ("qd_mvar", "schneider_iem3x50")
    }
    assert devices.next_values(*expected) == pytest.approx(list(expected.values()), rel=1e-4)
    assert {name for frame in devices.frames for name in frame.values} == set(expected)
    assert devices.source.errors.total() == 0


@pytest.mark.parametrize(
    ("profile", "to_neutral"),
    [
        ("eastron_sdm630", 0),
        ("janitza_umg96rm", 115),  # two transformers in V, with L2 earthed
        ("schneider_iem3000", math.nan),
        ("schneider_pm5100", 76.7),  # the same, as a mean
        ("sunspec_203", math.nan),
        ("sunspec_213", 0),
    ],
)
def test_on_three_wires_the_voltage_between_lines_is_taken(meter, profile, to_neutral):
    _, devices = meter(profile, with_voltages(profile, to_neutral, 115), request_pause_s=0)
    devices.next_values(*EXPECTED)
    assert [devices.values(name)[0] for name in EXPECTED] == pytest.approx([72, -14.4, 1, 59.95], rel=1e-5)
    assert devices.source.errors.total() == 0
    assert "between lines is taken" in found(devices, "note")[0]


@pytest.mark.parametrize(("between_lines", "keys"), [(66.4, {}), (0, {}), (115, {"wires": 4})])
def test_a_blown_fuse_is_not_taken_for_three_wires(meter, between_lines, keys):
    _, devices = meter("janitza_umg96rm", with_voltages("janitza_umg96rm", 0, between_lines), **keys)
    devices.next_values("pd_mw")
    assert set(devices.values("pd_mw")) == {None}


def test_a_bus_of_three_wires_that_is_dead_at_the_start(meter):
    server, devices = meter("schneider_pm5100", with_voltages("schneider_pm5100", 0, 0))
    assert devices.next_values("pd_mw") == [None]
    server.holding = with_voltages("schneider_pm5100", 0, 115)["holding"]
    assert devices.next_values("pd_mw", "vm_pu") == pytest.approx([72, 1])


def test_stated_wires_are_not_tested(meter):
    server, devices = meter("schneider_pm5100", with_voltages("schneider_pm5100", 66, 115), wires=3)
    assert devices.next_values("vm_pu") == pytest.approx([1])
    assert 3035 not in {address for _, address, _ in server.requests}


@pytest.mark.parametrize("reactive", [{}, floats({3067: math.nan}), floats({3067: 0})])
def test_an_iem3150_read_as_an_iem3155_is_pointed_out(meter, reactive):
    _, devices = meter("schneider_iem3000", {"holding": METERS["schneider_iem3x50"]["holding"] | reactive})
    devices.next_values("pd_mw")
    assert any("qd_mvar" in text and "schneider_iem3x50" in text for text in found(devices, "warning"))


def test_a_model_that_needs_reactive_power_refuses_an_iem3150(tmp_path):
    source = {"type": "modbus_tcp", "host": "127.0.0.1", "profile": "schneider_iem3x50", "measures": "load"}
    config = write_config(tmp_path, write_tiny_model(tmp_path), 1, [source | RATIOS])
    with pytest.raises(InputError, match=r"none supplies qd_mvar.*modbus_tcp_1 has no reactive_power"):
        load_site(config)


@pytest.mark.parametrize(("pt_ratio", "count"), [([138000, 115], 1), ([138000, 400], 0), (1, 0)])
def test_a_voltage_under_the_meters_range_is_pointed_out(meter, pt_ratio, count):
    _, devices = meter("eastron_sdm630", METERS["eastron_sdm630"], pt_ratio=pt_ratio)
    texts = [text for text in found(devices, "warning") if "pt_ratio" in text]
    assert texts == ["pt_ratio leaves 115 V between lines, and this meter measures 173 to 500 V"] * count


def test_a_profile_sets_the_pace_and_the_source_overrides_it(tmp_path):
    (tmp_path / "mine.yaml").write_text(
        "version: 1\nrenewal_s: 1\nconnect_pause_s: 2\nrequest_pause_s: 0.15\n"
        "quantities: {frequency: {address: 0, unit: Hz}}\n"
    )

    def pace(**keys):
        source = {"type": "modbus_tcp", "host": "127.0.0.1", "profile": "mine.yaml", "measures": "frequency"}
        (settings,) = load_config(tmp_path, source | keys).sources
        return settings.poll_s, settings.connect_pause_s, settings.request_pause_s

    assert pace() == (0.1, 2, 0.15)
    assert pace(renewal_s=0.2, request_pause_s=0) == (0.033, 2, 0)
    with pytest.raises(InputError, match="renewal_s: the meter renews its values every 5 s"):
        pace(renewal_s=5)


@pytest.mark.parametrize(
    ("kind", "fault", "base"),
    [
        ("modbus_tcp", "hang", 50000),
        ("modbus_tcp", "reset", 0),
        ("modbus_tcp", "gateway_timeout", 50000),
        ("modbus_rtu_tcp", "hang", 0),
    ],
)
def test_the_sunspec_search_passes_a_base_that_fails(running, tmp_path, kind, fault, base):
    class Choosy(FaultyMeter):
        def _answer(self, request):
            address = int.from_bytes(request[2:4] if self._rtu else request[8:10])
            self.fault = None if address in self.words else fault
            super()._answer(request)

    server = Choosy(rtu=kind == "modbus_rtu_tcp")
    server.words = sunspec(base, COMMON, MODEL_203)
    source = {"type": kind, "host": "127.0.0.1", "port": running(server).port, "timeout_s": 0.2}
    devices = running(Devices(tmp_path, source | {"profile": "sunspec_203", "measures": "load", **RATIOS}))
    assert devices.next_values("pd_mw") == pytest.approx([72])
    server.requests.clear()
    server.faults = ["hang"]
    wait_for(lambda: (1, base, 2) in server.requests)
    assert next(address for _, address, count in server.requests if count == 2) == base


def test_a_dead_sunspec_meter_is_not_taken_for_a_wrong_map(running, tmp_path):
    source = {"type": "modbus_tcp", "host": "127.0.0.1", "port": running(FaultyMeter(dead=[1])).port}
    source |= {"profile": "sunspec_203", "measures": "load", "timeout_s": 0.05, **RATIOS}
    devices = running(Devices(tmp_path, source))
    devices.wait_for_error("no_reply")
    assert not devices.source.errors["bad_map"]


def test_a_meter_on_a_branch_or_a_generator(meter):
    _, branch = meter("schneider_pm5100", SCHNEIDER, "branch_38", vt_side="line", sign=-1)
    assert branch.next_values("branch_38_p_mw", "branch_38_q_mvar") == pytest.approx([-72, 14.4])
    _, unit = meter("schneider_pm5100", SCHNEIDER, "generation", vt_side="bus")
    assert unit.next_values("pg_mw") == pytest.approx([72])
    assert {name for frame in unit.frames for name in frame.values} == {"pg_mw"}


def test_a_profile_of_ones_own_beside_a_register_and_an_override(meter, tmp_path):
    (tmp_path / "mine.yaml").write_text(
        "version: 1\nfunction: 4\nword_order: little\nmax_gap: 20\nquantities:\n"
        "  frequency: {address: 0x10, format: uint32, unit: mHz}\n"
    )
    tables = {"inputs": {16: 60001, 17: 0, 20: 7}}
    signals = {"pg_mw": {"address": 20, "format": "int16", "unit": "W"}}
    _, devices = meter("mine.yaml", tables, "frequency", signals=signals, max_gap=0)
    assert devices.next_values("freq_hz", "pg_mw") == pytest.approx([60.001, 1.008])


@pytest.mark.parametrize(("vt_side", "value"), [("bus", None), ("line", 0)])
def test_zeros_are_an_open_line_only_where_the_voltage_dies_with_it(meter, vt_side, value):
    tables = {"holding": dict.fromkeys(SCHNEIDER["holding"], 0)}
    _, devices = meter("schneider_pm5100", tables, "branch_1", vt_side=vt_side)
    devices.next_values("branch_1_p_mw")
    assert set(devices.values("branch_1_p_mw")) == {value}


def test_a_sunspec_model_that_moves_is_found_again(meter):
    server, devices = meter("sunspec_203", {"holding": sunspec(0, COMMON, MODEL_203)})
    devices.next_values("pd_mw")
    server.holding = sunspec(40000, COMMON, COMMON, MODEL_203)
    devices.wait_for_error("exception_reply")
    assert devices.next_values("pd_mw") == pytest.approx([72])


def test_sunspec_points_that_are_not_implemented_are_missing(meter):
    _, devices = meter(
        "sunspec_203", {"holding": sunspec(40000, (203, 105, MODEL_203[2] | {18: 0x8000, 32: 0x8000}))}
    )
    assert devices.next_values("pd_mw", "qd_mvar", "freq_hz") == [None, None, pytest.approx(59.95)]


@pytest.mark.parametrize(
    ("holding", "cause"),
    [
        ({0: 1, 1: 2}, "no SunSpec marker at register 40000, 0, 50000"),
        (sunspec(40000, COMMON, MODEL_213), "no SunSpec model 203; it has 1, 213"),
        (sunspec(40000, (203, 10, {})), "model 203 at 40002 is too short"),
        (sunspec(40000, (1, 2, {1: 65000})), "no SunSpec model 203; it has 1"),
        (sunspec(40000, *[(7, 0, {})] * 120, MODEL_203), "no SunSpec model 203; it has 7"),
    ],
)
def test_a_broken_sunspec_chain_is_named(meter, holding, cause):
    _, devices = meter("sunspec_203", {"holding": holding})
    assert wait_for(lambda: devices.source.last_error).endswith(cause)
    assert not devices.frames
