"""The unit file, the notify protocol and the journal's log format."""

import os
import re
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

from tests.support.agent_process import AGENT, AgentProcess, write_config
from tests.support.tiny_model import write_tiny_model
from tests.support.waiting import TIMEOUT_S

UNIT = Path(__file__).parents[2] / "systemd/gridshed-agent@.service"
needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")


@pytest.fixture
def config(tmp_path, broker):
    return write_config(tmp_path, write_tiny_model(tmp_path), broker.port, [{"type": "mqtt", "topic": "t"}])


@pytest.fixture(params=["plain", "serial"])
def unit(request, tmp_path):
    if request.param == "serial":
        folder = tmp_path / f"{UNIT.name}.d"
        folder.mkdir()
        shutil.copy(UNIT.with_name("gridshed-agent@.serial.conf"), folder / "serial.conf")
    return shutil.copy(UNIT, tmp_path)


@needs_systemd
def test_the_unit_verifies(unit):
    result = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


@needs_systemd
def test_the_unit_is_sandboxed(unit):
    report = subprocess.check_output(["systemd-analyze", "security", "--offline=true", unit], text=True)
    assert ("char-ttyUSB" in report) == Path(f"{unit}.d").exists()
    assert float(re.search(r"Overall exposure level for \S+ (\S+)", report)[1]) <= 2.0


@pytest.mark.parametrize("abstract", [False, True])
def test_ready_then_watchdog_then_stopping(running, tmp_path_factory, config, abstract):
    path = str(tmp_path_factory.mktemp("n") / "s")
    manager = running(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    manager.bind("\0" * abstract + path)
    manager.settimeout(TIMEOUT_S)
    agent = running(AgentProcess(config, {"NOTIFY_SOCKET": "@" * abstract + path, "WATCHDOG_USEC": "200000"}))
    assert manager.recv(1000).startswith(b"READY=1\n")
    for _ in range(3):
        while manager.recv(1000) != b"WATCHDOG=1":
            pass
    agent.process.terminate()
    while manager.recv(1000) != b"STOPPING=1":
        pass
    assert agent.process.wait(TIMEOUT_S) == 0


def test_under_the_journal_a_line_has_a_priority_and_no_time(running, config):
    journal, stream = map(running, socket.socketpair())
    journal.settimeout(TIMEOUT_S)
    identity = os.fstat(stream.fileno())
    env = os.environ | {"JOURNAL_STREAM": f"{identity.st_dev}:{identity.st_ino}"}
    with subprocess.Popen([*AGENT, "run", "--config", config], stderr=stream, env=env) as process:
        try:
            assert journal.recv(1000).startswith(b"<6>metrics on 127.0.0.1:")
        finally:
            process.kill()
