"""Meter profiles, against register maps that are written out here a second time."""

from pathlib import Path
from typing import get_args

import pytest

from gridshed_agent.config.profile import PROFILES, ProfileName
from tests.support.devices import Devices
from tests.support.modbus_server import ModbusServer, float_words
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
    "schneider_pm5100": SCHNEIDER,
    "sunspec_203": {"holding": sunspec(40000, COMMON, (103, 50, {}), (1, 65, {}), MODEL_203)},
    "sunspec_213": {"holding": sunspec(50000, COMMON, MODEL_213)},
}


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
    assert devices.next_values(*EXPECTED) == pytest.approx(list(EXPECTED.values()), rel=1e-5)
    assert devices.source.errors.total() == 0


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
