"""Seeded fuzzing of what comes over the wire: a value or a clear refusal, with bounded work and memory.

Checksums and signatures are made anew after each mutation, so that it reaches the parser behind them.
"""

import binascii
import hmac
import json
import math
import random
import struct
import time
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from gridshed_agent.core.controller import Controller
from gridshed_agent.core.factors import Factors
from gridshed_agent.core.reports import OpenLine, Report, Violation
from gridshed_agent.core.rounds import CorrectionPlan
from gridshed_agent.daemon._orders import OrderError, OrderScreen, parse_order
from gridshed_agent.model import load_model
from gridshed_agent.peers.message import MessageError, Sender, seal
from gridshed_agent.peers.screening import Screen
from gridshed_agent.sources.c37118.frames import Splitter
from gridshed_agent.sources.source import Frame, SourceError
from tests.support.pmu import PHASE_V, Station, cfg_frame, data_frame
from tests.support.pmu_session import session_for
from tests.support.tiny_pair import importing, write_pair_model

EPOCH = 1.8e9
EDGES = [b"\0\0", b"\xff\xff", b"\x80\0", b"\x7f\xff", b"\xff" * 4, b"\xaa\x31", b"\n\x1b"]
EDGES += [struct.pack(">f", value) for value in (math.inf, math.nan, 3e38, 1e-45)]
TOKENS = [b"NaN", b"-Infinity", b"1e999", b"null", b"true", b'"', b"\\ud800", b"\\n", b"[" * 40, b"{}", b"\0"]
SIGNALS = {
    "pd_mw": {"pmu": 62, "voltage_pmu": 61, "current": "I1"},
    "qd_mvar": {"current": 2},
    "pg_mw": {"analog": 1},
    "vm_pu": {},
    "freq_hz": {},
}
NORTH = Station({"V1": complex(PHASE_V), "I1": 200j}, analogs={"MW": 5}, digitals=1)
SOUTH = Station({"I1": 100 + 0j}, "SOUTH", 62)

KEY, PEER = b"k" * 32, Sender("tiny", "g", "active", 8)
ROW = Factors((7, 8), (0.5, -0.25))
REPORT = Report(
    8, (Violation(3, 1.2, 20.0, 80.0, ROW), Violation(None, 0.8, 5.0, 9.0, ROW)), (OpenLine(2, 9, ROW),)
)


def mutated(content, chance, pieces):
    content = bytearray(content)
    for _ in range(chance.randint(1, 3)):
        at = chance.randrange(len(content) + 1)
        piece = chance.choice([chance.choice(pieces), chance.randbytes(1), b"", content[at : at + 30]])
        content[at : at + (len(piece) if chance.random() < 0.8 else chance.randrange(9))] = piece
    return bytes(content)


def resealed(content):
    content = content[:2] + (len(content) + 2).to_bytes(2) + content[4:]
    return content + binascii.crc_hqx(content, 0xFFFF).to_bytes(2)


def signed(content):
    return hmac.new(KEY, content, "sha256").hexdigest().encode() + b"\n" + content


def assert_clear(cause):
    assert 5 < len(cause) < 2500
    assert cause.isprintable()


@pytest.mark.parametrize("datagrams", [False, True])
def test_a_stream_with_mutated_frames(datagrams):
    chance, outcomes = random.Random(datagrams), Counter()
    for form in range(16):
        stations = replace(NORTH, format=form), replace(SOUTH, format=15 - form)
        frames = [cfg_frame(*stations), *(data_frame(EPOCH + n / 10, *stations) for n in range(4))]
        for _ in range(30):
            skew_s, side = chance.choice([2, None]), chance.choice(["bus", "line"])
            session = session_for(SIGNALS, datagrams, pmu=61, max_skew_s=skew_s, vt_side=side)
            for place, frame in enumerate(frames):
                if chance.random() < 0.4:
                    frame = mutated(frame[:-2], chance, EDGES)
                    frame = resealed(frame) if chance.random() < 0.9 else frame
                for item in session.receive(frame, place / 10, EPOCH):
                    outcomes[getattr(item, "kind", "frame")] += 1
                    if isinstance(item, Frame):
                        assert [type(value) for value in item.values.values()] == [float] * len(SIGNALS)
                    else:
                        assert_clear(item.cause)
    assert {"frame", "malformed", "foreign", "unconfigured", "bad_map", "bad_status", "stale"} <= set(
        outcomes
    )


def test_the_worst_streams_take_little_time_and_under_64_kib():
    many = struct.pack(">IH", 1, 2180) + Station({}).configuration() * 2180 + b"\0\0"
    counts = struct.pack(">IH", 1, 65535) + bytes(16) + b"\xff" * 60000
    head = cfg_frame(NORTH)[:14]
    streams = [resealed(head + body) for body in (many, counts)]
    streams += [
        piece * (2**16 // len(piece)) for piece in (b"\xaa", b"\xaa\x01\xff\xff", b"\xaa\x01\0\x10", b"\0")
    ]
    for stream in streams:
        started_s, splitter, session, causes = time.process_time(), Splitter(), session_for(SIGNALS), []
        for _ in range(2):
            list(splitter.feed(stream))
            assert splitter.pending < 2**16
        try:
            causes += [item.cause for _ in range(2) for item in session.receive(stream, 0, EPOCH)]
        except SourceError as error:
            causes.append(error.cause)
        assert causes
        for cause in causes:
            assert_clear(cause)
        assert time.process_time() - started_s < 5


def test_mutated_peer_messages():
    chance, outcomes = random.Random(0), Counter()
    content = seal(KEY, PEER, EPOCH, REPORT).encode().partition(b"\n")[2]
    header = content.partition(b"\n")[0] + b"\n"
    large = [header + piece * 30000 for piece in (b"[", b'{"', b"99", b"\xff")] + [header + b" " * 2**16]
    for payload in (*large, *(mutated(content, chance, TOKENS) for _ in range(2000))):
        try:
            Screen([KEY], replace(PEER, bus=7), 0).admit("p/active/8", signed(payload), False, 0, EPOCH)
            outcomes["accepted"] += 1
        except MessageError as error:
            outcomes[error.verdict] += 1
            assert_clear(error.cause)
    assert {"accepted", "malformed", "oversized", "foreign"} <= set(outcomes)


def test_no_report_that_the_parser_admits_breaks_the_agent_or_its_bounds(tmp_path):
    chance, decider = random.Random(0), load_model(write_pair_model(tmp_path, 7)).decider
    snapshot, sheds = decider.snapshot(importing(90)), []
    numbers = [0, 1, 2, 7, 8, -1, 1e-300, 0.999, 1e3, 1e5, 1e6, -1e6, 2**53 - 1]

    def extreme(value):
        if isinstance(value, dict):
            return {key: extreme(item) for key, item in value.items()}
        if isinstance(value, tuple):
            return [extreme(item) for item in value if chance.random() < 0.97]
        return chance.choice(numbers) if chance.random() < 0.1 else value

    def admitted():
        while True:
            try:
                return Report.from_dict(extreme(REPORT.to_dict()))
            except ValueError:
                continue

    for _ in range(10):
        controller = Controller(decider, correction=CorrectionPlan("peers", without_event=True))
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            for frame in range(150):
                if frame % 5 == 0:
                    controller.hear(frame / 10, admitted())
                controller.step(frame / 10, snapshot)
        json.dumps(controller.setpoint.fields(False), allow_nan=False)
        sheds.append(controller.setpoint.shed_mw)
    assert 0 <= min(sheds) < max(sheds) <= 100  # half of the load


def test_mutated_commands():
    chance, outcomes = random.Random(0), Counter()
    content = json.dumps({"command": "reset", "ts": EPOCH, "event_id": 1}).encode()
    for _ in range(2000):
        try:
            OrderScreen(True, 10, 0).admit(parse_order(mutated(content, chance, TOKENS), 50, EPOCH), 50)
            outcomes["admitted"] += 1
        except OrderError as error:
            outcomes[error.why] += 1
            assert_clear(error.cause)
    assert {"admitted", "malformed", "incomplete"} <= set(outcomes)
