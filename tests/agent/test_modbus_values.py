"""From registers to signals: formats, orders, markers, units and merged reads."""

import math
import struct

import pytest

from gridshed_agent.config.register import STRUCT_CODES, Layout, Register
from gridshed_agent.sources.modbus.registers import plan_reads
from tests.support.devices import load_config


def decoded(words, **keys):
    (read,) = plan_reads(Layout(), {"pd_mw": Register(address=0, **keys)})
    return read.decode([int(word, 16) for word in words.split()])["pd_mw"]


@pytest.mark.parametrize(
    ("words", "keys", "value"),
    [
        ("47F1 2000", {}, 123456),
        ("2000 47F1", {"word_order": "little"}, 123456),
        ("F147 0020", {"byte_order": "little"}, 123456),
        ("0020 F147", {"byte_order": "little", "word_order": "little"}, 123456),
        ("40FE 2400 0000 0000", {"format": "float64"}, 123456),
        ("C100", {"format": "float16"}, -2.5),
        ("FFFE", {"format": "int16"}, -2),
        ("FFFE", {"format": "uint16"}, 65534),
        ("FFFE FFFF", {"format": "int32", "word_order": "little"}, -2),
        ("8000 0001", {"format": "uint32"}, 2**31 + 1),
        ("FFFF FFFF FFFF FFFE", {"format": "int64"}, -2),
        ("0002 0000 0000 0001", {"format": "uint64", "word_order": "little"}, 2**48 + 2),
        ("1770 FFFE", {"format": "uint16", "scale_factor_address": 1}, 60),
        ("FFFF", {"format": "uint16", "unavailable": ()}, 65535),
    ],
)
def test_known_words(words, keys, value):
    assert decoded(words, **keys) == value


@pytest.mark.parametrize("form", STRUCT_CODES)
def test_every_format_in_every_order(form):
    content = bytes.fromhex("C1 02 03 04 05 06 07 08")[: int(form[-2:]) // 8]
    if "int" in form:
        value = int.from_bytes(content, signed=form.startswith("int"))
    else:
        (value,) = struct.unpack({2: ">e", 4: ">f", 8: ">d"}[len(content)], content)
    straight, backwards = content.hex(" ", 2).split(), content[::-1].hex(" ", 2).split()
    orders = {
        ("big", "big"): straight,
        ("big", "little"): straight[::-1],
        ("little", "little"): backwards,
        ("little", "big"): backwards[::-1],
    }
    for (byte_order, word_order), words in orders.items():
        assert decoded(" ".join(words), format=form, byte_order=byte_order, word_order=word_order) == float(
            value
        )


@pytest.mark.parametrize(
    ("words", "keys"),
    [
        ("8000", {"format": "int16"}),
        ("FFFF", {"format": "uint16"}),
        ("8000 0000", {"format": "int32"}),
        ("8000 0001", {"format": "int32"}),
        ("FFFF FFFF", {"format": "uint32"}),
        ("8000 0000 0000 0000", {"format": "int64"}),
        ("7FC0 0000", {}),
        ("7F80 0000", {}),
        ("0001 8000", {"format": "int16", "scale_factor_address": 1}),
        ("8000 FFFD", {"format": "int16", "scale_factor_address": 1}),
        ("7FFF", {"format": "int16", "unavailable": (32767,)}),
    ],
)
def test_not_available_is_missing_before_scaling(words, keys):
    assert math.isnan(decoded(words, **keys))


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
    spread = {"pd_mw": Register(address=0), "qd_mvar": Register(address=2), "vm_pu": Register(address=10)}
    assert [read.span for read in plan_reads(Layout(**keys), spread)] == [range(*span) for span in spans]


@pytest.mark.parametrize(
    ("name", "signal", "number", "value"),
    [
        ("pd_mw", {"unit": "W"}, -500, 72),
        ("qd_mvar", {"unit": "kvar", "sign": 1, "scale": 0.1}, 1, 14.4),
        ("pg_mw", {"unit": "kW", "ct_ratio": 1, "pt_ratio": [1, 1]}, -2000, 2),
        ("vm_pu", {"unit": "V_LL"}, 115, 1),
        ("vm_pu", {"unit": "V_LN"}, 66.3953, 1),
        ("vm_pu", {"unit": "kV_LN", "pt_ratio": 1}, 79.6743, 1),
        ("vm_pu", {"unit": "kV_LL", "pt_ratio": 1}, 131.1, 0.95),
        ("freq_hz", {"unit": "mHz"}, 59950, 59.95),
    ],
)
def test_units_ratios_and_signs(tmp_path, name, signal, number, value):
    keys = {"ct_ratio": [600, 5], "pt_ratio": 1200, "sign": -1, "base_kv": 138}
    meter = {"type": "modbus_tcp", "host": "127.0.0.1", "signals": {name: {"address": 0, **signal}}, **keys}
    (settings,) = load_config(tmp_path, meter).sources
    assert number * settings.factor(name, settings.signals[name]) == pytest.approx(value)
