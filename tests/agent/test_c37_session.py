"""The conversation with a PMU, without sockets: signals, status, changes of configuration, and fuzzing."""

import cmath
import itertools
import math
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridshed_agent.config.c37118 import PmuSignal, PmuTcpSettings
from gridshed_agent.sources.c37118.frames import Command, Damage, Splitter
from gridshed_agent.sources.c37118.session import Session
from gridshed_agent.sources.screening import Order
from gridshed_agent.sources.source import Frame, SourceError
from tests.support.pmu import BASE_KV, PHASE_V, STREAM_ID, Station, cfg_frame, current_for, data_frame, framed

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
P, Q = "branch_1_p_mw", "branch_1_q_mvar"
V1 = cmath.rect(1.02 * PHASE_V, 2.9)
NORTH = Station({"V1": V1, "I1": current_for(50, -20, V1)}, frequency_hz=59.95)
SIGNALS = {P: {"current": "I1"}, Q: {"current": 2}, "vm_pu": {}, "freq_hz": {}}
EXPECTED = {P: 50, Q: -20, "vm_pu": 1.02, "freq_hz": 59.95}
EPOCH = 1_900_000_000


class Listener:
    def __init__(self, signals=SIGNALS, datagrams=False, **keys):
        keys = {"base_kv": BASE_KV, "voltage": "V1", "vt_side": "bus"} | keys
        signals = {name: PmuSignal(**signal) for name, signal in signals.items()}
        config = PmuTcpSettings(
            type="c37118_tcp", host="127.0.0.1", stream_id=STREAM_ID, signals=signals, **keys
        )
        self.session, self.now_s = Session(config, list(signals), Order(), datagrams), 0.0
        self.frames, self.errors = [], []

    def hear(self, data):
        for item in self.session.receive(data, self.now_s, EPOCH + self.now_s):
            (self.frames if isinstance(item, Frame) else self.errors).append(item)

    def data(self, *stations, late_s=0):
        """The values, with None for a missing one; or the kind of error that dropped the frame."""
        self.now_s, count = self.now_s + 0.02, len(self.frames)
        self.hear(data_frame(EPOCH + self.now_s - late_s, *stations))
        if len(self.frames) == count:
            return self.errors[-1].kind
        return {name: None if math.isnan(value) else value for name, value in self.frames[-1].values.items()}

    def read(self, *stations):
        self.hear(cfg_frame(*stations))
        return self.data(*stations)

    def commands(self, after_s=0):
        self.now_s += after_s
        return self.session.commands(self.now_s)


@pytest.mark.parametrize("form", range(16))
def test_powers_voltage_and_frequency_in_every_format(form):
    assert Listener().read(replace(NORTH, format=form)) == pytest.approx(EXPECTED, rel=5e-4)


def test_a_float_frequency_is_hertz_and_an_integer_is_a_deviation():
    for form, nominal_hz in itertools.product((0, 8), (50, 60)):
        station = replace(NORTH, format=form, nominal_hz=nominal_hz, frequency_hz=nominal_hz - 0.125)
        assert Listener().read(station)["freq_hz"] == nominal_hz - 0.125


def test_three_unequal_phases_and_one_blown_fuse():
    volts = [cmath.rect(size * PHASE_V, -2 * math.pi / 3 * n) for n, size in enumerate((1.0, 1.01, 1.05))]
    amperes = [current_for(p_mw, -20, volt) for p_mw, volt in zip((30, 45, 75), volts, strict=True)]
    phasors = dict(zip(("VA", "VB", "VC", "IA", "IB", "IC"), volts + amperes, strict=True))
    signals = SIGNALS | {name: {"current": ("ia", "ib", 6)} for name in (P, Q)}
    listener = Listener(signals, voltage=("VA", "VB", "VC"))
    assert listener.read(replace(NORTH, phasors=phasors)) == pytest.approx(EXPECTED, rel=1e-5)
    blown = listener.data(replace(NORTH, phasors=phasors | {"VB": 0j}))
    assert (blown[P], blown[Q], blown["vm_pu"]) == (None, None, 0)


def test_ratios_signs_and_analog_channels():
    station = replace(
        NORTH, phasors={"V1": V1 / 1200, "I1": NORTH.phasors["I1"] / 120}, analogs={"X": 0, "MW": 1500}
    )
    signals = SIGNALS | {
        Q: {"current": "I1", "sign": 1},
        "pg_mw": {"analog": "MW", "scale": -0.1, "ct_ratio": 1, "pt_ratio": 1},
    }
    values = Listener(signals, ct_ratio=(600, 5), pt_ratio=1200, sign=-1).read(station)
    assert values == pytest.approx(EXPECTED | {P: -50, "pg_mw": 150}, rel=1e-5)


def test_several_pmus_in_a_stream_fail_alone():
    south = Station({"I1": current_for(80, 5, V1)}, "SOUTH", 62, format=0, digitals=2)
    listener = Listener(SIGNALS | {"pd_mw": {"pmu": "south", "voltage_pmu": 61, "current": "I1"}}, pmu=61)
    assert listener.read(south, NORTH) == pytest.approx(EXPECTED | {"pd_mw": 80}, rel=5e-4)
    for status in (0x8000, 0x2000, 0x1000):
        assert listener.data(replace(south, status=status), NORTH) == pytest.approx(
            EXPECTED | {"pd_mw": None}
        )


@pytest.mark.parametrize(
    ("status", "keys", "used"),
    [
        *((status, {}, False) for status in (0x4000, 0x8000, 0xC000, 0x0200)),
        *((status, {}, True) for status in (0x2000, 0x1000, 0x080F, 0x01F0)),
        (0x2000, {"accept_unsynchronised": False}, False),
        (0x0200, {"accept_modified": True}, True),
    ],
)
def test_status_bits(status, keys, used):
    listener = Listener(**keys)
    assert listener.read(replace(NORTH, status=status)) == pytest.approx(
        EXPECTED if used else dict.fromkeys(EXPECTED)
    )
    assert [error.kind for error in listener.errors] == ([] if used else ["bad_status"])


@pytest.mark.parametrize("form", [0, 1, 14, 15])
def test_absent_data_is_missing(form):
    absent = replace(NORTH, format=form, frequency_hz=math.nan, analogs={"MW": math.nan})
    absent = replace(absent, phasors=NORTH.phasors | {"I1": complex(math.nan, math.nan)})
    values = Listener(SIGNALS | {"pg_mw": {"analog": 1}}).read(absent)
    assert {name for name, value in values.items() if value is not None} == {"vm_pu"}


@pytest.mark.parametrize(("vt_side", "power"), [("bus", None), ("line", 0)])
def test_zero_phasors_are_an_open_line_only_where_the_voltage_dies_with_it(vt_side, power):
    assert Listener(vt_side=vt_side).read(replace(NORTH, phasors={"V1": 0j, "I1": 0j}))[P] == power
    assert Listener(vt_side=vt_side).read(replace(NORTH, phasors={"V1": V1, "I1": 0j}))[P] == 0


def test_it_asks_for_the_configuration_then_starts_and_drops_earlier_data():
    listener = Listener()
    assert [listener.commands(), listener.commands(), listener.commands(0.3)] == [[5], [], [5]]
    assert listener.data(NORTH) == "unconfigured"
    listener.hear(framed(1, b"a header") + framed(2, cfg_frame(NORTH)[14:-2]) + framed(5, b"CFG-3"))
    assert listener.data(NORTH) == "unconfigured"
    assert listener.read(NORTH) == pytest.approx(EXPECTED)
    assert [listener.commands(), listener.commands(60)] == [[Command.START], []]


@pytest.mark.parametrize(("before", "after"), [(0, 0x400), (0x400, 0)])
def test_data_is_never_scaled_by_an_old_configuration(before, after):
    old = replace(NORTH, format=0, status=before)
    new, listener = replace(old, amperes=0.025, status=after), Listener()
    listener.read(old)
    assert listener.read(old)[P] == pytest.approx(50, rel=5e-4)
    assert [listener.data(new), listener.data(new)] == ["unconfigured"] * 2
    assert listener.commands(0.3) == [Command.SEND_CFG_2]
    assert listener.read(new)[P] == pytest.approx(50, rel=5e-4)
    assert (Command.SEND_CFG_2 in listener.commands(0.3)) == bool(after)


def test_a_change_of_size_needs_no_flag():
    listener, wider = Listener(), replace(NORTH, digitals=1)
    listener.read(NORTH)
    assert [listener.data(wider), listener.data(NORTH)] == ["unconfigured"] * 2
    assert listener.read(wider) == pytest.approx(EXPECTED)


def test_old_repeated_and_foreign_frames_are_dropped():
    listener = Listener()
    listener.read(NORTH)
    listener.hear(data_frame(EPOCH + listener.now_s, NORTH) + framed(0, NORTH.data(), EPOCH + 1, stream_id=8))
    assert [error.kind for error in listener.errors] == ["out_of_order", "foreign"]
    assert [listener.data(NORTH, late_s=late_s) for late_s in (1, 3, -3)] == [
        "out_of_order",
        "stale",
        "stale",
    ]
    assert listener.data(NORTH) == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    ("keys", "stations", "cause"),
    [
        ({}, [NORTH, NORTH], "set pmu; the stream has 61 ('NORTH'), 61 ('NORTH')"),
        ({"pmu": 9}, [NORTH], "0 PMUs are called 9; the stream has 61 ('NORTH')"),
        ({"voltage": "VA"}, [NORTH], "the PMU has no phasor 'VA'; it has 'V1', 'I1'"),
        ({"voltage": "I1"}, [NORTH], "phasor 'I1' is a current, not a voltage"),
    ],
)
def test_a_wrong_channel_is_named_with_those_that_exist(keys, stations, cause):
    listener = Listener(**keys)
    assert listener.read(*stations) == "unconfigured"
    assert (listener.errors[0].kind, listener.errors[0].cause) == ("bad_map", cause)


def test_a_cut_datagram_does_not_spoil_the_next():
    listener = Listener(datagrams=True)
    listener.hear(cfg_frame(NORTH)[:-5])
    assert listener.read(NORTH) == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    "flood", [framed(1, b"") * 4000, b"\xaa\x01\0\0" * 16000], ids=["frames", "false starts"]
)
def test_a_flood_ends_the_session(flood):
    listener = Listener()
    with pytest.raises(SourceError, match="flood"):
        listener.hear(flood)
    assert len(listener.errors) <= 1000


STREAM = [cfg_frame(NORTH), *(data_frame(EPOCH + n / 50, NORTH) for n in range(5))]
WHOLE = b"".join(STREAM)
PLACES = st.integers(0, len(WHOLE) - 1)


@seeded
@given(st.sets(PLACES))
def test_frames_do_not_depend_on_how_the_stream_is_cut(cuts):
    listener = Listener()
    for start, end in itertools.pairwise([0, *sorted(cuts), len(WHOLE)]):
        listener.hear(WHOLE[start:end])
    assert ([frame.values for frame in listener.frames], listener.errors) == (
        [pytest.approx(EXPECTED)] * 5,
        [],
    )


@seeded
@given(st.lists(st.tuples(PLACES, st.integers(0, 8), st.binary(max_size=8)), min_size=1, max_size=4))
def test_damage_never_gives_a_wrong_value(edits):
    stream, listener = bytearray(WHOLE), Listener()
    for place, removed, inserted in edits:
        stream[place : place + removed] = inserted
    listener.hear(bytes(stream))
    assert all(frame.values == pytest.approx(EXPECTED) for frame in listener.frames)


@seeded
@given(st.lists(st.one_of(st.binary(max_size=40), st.sampled_from([b"\xaa", b"\xaa\x31", *STREAM]))))
def test_the_splitter_finds_frames_again_after_any_bytes(pieces):
    splitter = Splitter()
    list(splitter.feed(b"".join(pieces) + bytes(2**16)))
    assert splitter.pending == 0
    assert [isinstance(item, Damage) for item in splitter.feed(WHOLE)] == [False] * len(STREAM)


@settings(seeded, max_examples=300)
@given(
    st.integers(0, 15),
    st.lists(st.tuples(st.integers(0, 200), st.integers(0, 255)), max_size=3),
    st.integers(-2, 0),
    st.binary(min_size=40, max_size=40),
)
def test_any_content_under_a_sound_checksum_gives_a_reading_or_an_error(form, edits, cut, content):
    station, listener = replace(NORTH, format=form), Listener(vt_side="line")
    body = bytearray(cfg_frame(station)[14:-2])
    for place, byte in edits:
        body[place % len(body)] = byte
    listener.hear(framed(3, bytes(body[: cut or None])))
    listener.hear(framed(0, (b"\0\0" + content)[: len(station.data())], EPOCH))
    assert listener.frames or listener.errors
    assert all(isinstance(value, float) for frame in listener.frames for value in frame.values.values())
