"""The parser against public captures and frames, with tshark's dissector as the second opinion."""

import cmath
import json
import math
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from gridshed_agent.sources.c37118.configuration import parse_configuration
from gridshed_agent.sources.c37118.frames import Command, Kind, Splitter, command_frame
from tests.support.pmu import Station, cfg_frame, data_frame

PUBLIC = Path(__file__).parents[3] / "shared/c37"
needs_files = pytest.mark.skipif(not PUBLIC.is_dir(), reason="needs the public captures")
needs_tshark = pytest.mark.skipif(
    not (shutil.which("tshark") and shutil.which("text2pcap")), reason="needs tshark"
)
NUMBER = r"\s*(-?[\d.]+)"


def tshark(capture, *options):
    command = ["tshark", "-n", "-r", capture, *options]
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout


def dissect(capture):
    """The payloads with their senders, and tshark's text for the frames."""
    fields = ["ip.src", "tcp.srcport", "udp.srcport", "tcp.payload", "udp.payload"]
    rows = tshark(
        capture,
        "-Y",
        "tcp.port == 4712 || udp.port == 4713",
        "-T",
        "fields",
        *(f"-e{field}" for field in fields),
    ).splitlines()
    payloads = [
        (tuple(row[:3]), bytes.fromhex("".join(row[3:]))) for row in (row.split("\t") for row in rows)
    ]
    return payloads, tshark(capture, "-Y", "synphasor", "-O", "synphasor")


def blocks_of(payloads):
    splitters, configurations, blocks = {}, {}, []
    for sender, payload in payloads:
        for frame in splitters.setdefault(sender, Splitter()).feed(payload):
            if frame.kind is Kind.CFG_2:
                configurations[sender] = parse_configuration(frame.body)
            elif frame.kind is Kind.DATA:
                assert len(frame.body) == configurations[sender].body_size
                blocks += [pmu.decode(frame.body) for pmu in configurations[sender].pmus]
    return blocks


def assert_same_as_tshark(blocks, text):
    phasors = [
        complex(float(real), float(imag)) for real, imag in re.findall(rf"alt{NUMBER}\+j{NUMBER}", text)
    ]
    hertz = [float(found) for found in re.findall(rf"[Aa]ctual frequency(?: value)?:{NUMBER}", text)]
    assert [phasor for block in blocks for phasor in block.phasors] == pytest.approx(
        phasors, abs=0.01, rel=1e-6
    )
    assert [block.frequency_hz for block in blocks] == pytest.approx(hertz, abs=0.001)


@needs_files
@needs_tshark
@pytest.mark.parametrize(("name", "count"), [("1PMU_TCP", 252), ("1PMU_UDP", 356), ("2PMUsInSync_TCP", 3002)])
def test_public_captures(name, count):
    payloads, text = dissect(PUBLIC / f"C37.118_{name}.pcap")
    blocks = blocks_of(payloads)
    assert len(blocks) == count
    assert_same_as_tshark(blocks, text)


@needs_tshark
def test_all_sixteen_formats_and_the_commands(tmp_path):
    phasors = {"V1": cmath.rect(79000, -2.5), "I1": cmath.rect(1200, 0.4), "V2": cmath.rect(130000, 3)}
    stations = [
        Station(phasors, f"S{form}", form, form, 49.875, 50, {"A": -12, "B": 7}, digitals=form % 3)
        for form in range(16)
    ]
    frames = [
        cfg_frame(*stations),
        data_frame(1e9, *stations),
        *(command_frame(each, 7, 1e9) for each in Command),
    ]
    (tmp_path / "frames.txt").write_text("".join(f"0 {frame.hex(' ')}\n" for frame in frames))
    command = ["text2pcap", "-q", "-u", "4713,4713", "frames.txt", "frames.pcap"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    payloads, text = dissect(tmp_path / "frames.pcap")
    blocks = blocks_of(payloads)
    assert_same_as_tshark(blocks, text)
    assert [block.analogs for block in blocks] == [(-12, 7)] * 16
    assert text.count("Checksum Status: Good") == 5
    commands = ["data transmission off", "data transmission on", "send CFG-2 frame"]
    assert re.findall(r"= Command: (.*) \(", text) == commands


@needs_files
@pytest.mark.parametrize(("suffix", "count"), [("", 1), ("_multi", 2)])
def test_public_frames(suffix, count):
    frames = json.loads((PUBLIC / "pypmu_frames.json").read_text())
    stream = bytes.fromhex("".join(frames[name] for name in ("hf", "cf", f"cfg{suffix}", f"data{suffix}")))
    blocks = blocks_of([("one sender", stream)])
    assert len(blocks) == count
    for block in blocks:
        assert [abs(phasor) for phasor in block.phasors] == pytest.approx(
            [134e3, 134e3, 134e3, 500], rel=1e-3
        )
        angles = [math.degrees(cmath.phase(phasor)) for phasor in block.phasors]
        assert angles == pytest.approx([0, -120, 120, 0], abs=0.01)
        assert (block.frequency_hz, block.analogs) == (62.5, (100, 1000, 10000))
