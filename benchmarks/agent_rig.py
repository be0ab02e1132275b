"""For benchmarks/agent.py: a broker, a meter feed and a subscriber around real agent processes."""

import itertools
import json
import math
import os
import re
import secrets
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from paho.mqtt import client as paho

sys.path.insert(0, str(Path(__file__).parents[1]))

from gridshed_agent.core.decision import Decider, Reason
from gridshed_agent.core.reports import Report, Violation
from gridshed_agent.core.signals import Floats
from gridshed_agent.peers.message import seal, sender_of
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.state import CollapseError
from gridshed_trainer.study.study import load_study
from tests.support.agent_process import AGENT, AgentProcess, write_config
from tests.support.waiting import TIMEOUT_S, wait_for

BARE_TOPIC = "bare"
_HEARTBEAT_S, _REPORTERS = 30, 10
_PROBED = [sys.executable, str(Path(__file__).with_name("agent_probe.py"))]
# Each message is as long as a setpoint, and says when `publish` was called.
_BARE_PAHO = """
import socket, sys, time
from paho.mqtt import client as paho
client, tail = paho.Client(paho.CallbackAPIVersion.VERSION2), ', "padding": "' + "x" * 290 + '"}'
client.connect("127.0.0.1", int(sys.argv[1]))
client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
client.loop_start()
while True:
    time.sleep(0.2)
    client.publish(sys.argv[2], '{"ts": ' + str(time.time()) + tail)
"""


def connect(port: int) -> paho.Client:
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_socket_open = lambda _c, _u, link: link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.connect("127.0.0.1", port)
    client.loop_start()
    return client


def acting_case(study_path: Path, decider: Decider) -> tuple[Floats, Floats]:
    """The bus's signals before and after the single branch outage for which it sheds most."""
    study = load_study(study_path)
    meters, pre, cases = Meters(study.case), study.nominal, []
    span = next(site.span for site in meters.sites if site.number == decider.card.bus)
    for row in np.flatnonzero(study.case.branches.in_service) + 1:
        with suppress(CollapseError):
            post = study.power_flow(Contingency((int(row),))).solve(pre.pd_mw, pre.qd_mvar, start=pre)
            cases.append((meters.read(pre)[span], meters.read(post)[span]))
    acting = [case for case in cases if decider.decide(*case).reason is Reason.ACT]
    if not acting:
        raise SystemExit("this model acts on no single branch outage; choose another bus")
    return max(acting, key=lambda case: decider.decide(*case).shed_mw)


class Rig:
    """Advisory mode takes any model, and differs from active mode only in its topic."""

    def __init__(
        self,
        folder: Path,
        model: Path,
        decider: Decider,
        case: tuple[Floats, Floats],
        port: int,
        peers: bool = False,
    ) -> None:
        self._folder, self._model, self._decider, self.port = folder, model, decider, port
        self._prefix = f"gridshed/{decider.card.bus}"
        self.pre, self.post = case
        self.level, self.rate_hz, self.frames = self.pre, 60, 0
        self.first_sent_ts = None  # of the present level
        self.received = []  # the topic's last level, the time of arrival and the payload
        self._client = connect(port)
        self._client.on_message = self._receive
        self._client.subscribe(
            [(topic, 0) for topic in (BARE_TOPIC, f"{self._prefix}/advice", f"{self._prefix}/status")]
        )
        threading.Thread(target=self._feed, daemon=True).start()
        self.emergency = False  # some peers report a violation
        self._settings = {}
        if peers:
            (key_file := folder / "peers.key").write_text(secrets.token_hex(32))
            self._settings = {"correction": "peers", "peers": {"key_file": str(key_file)}}
            threading.Thread(target=self._play_peers, args=(key_file.read_bytes(),), daemon=True).start()

    def _play_peers(self, key: bytes) -> None:
        """Every other bus sends heartbeats. In an emergency ten report each second, with rising prices."""
        card, client, price = self._decider.card, connect(self.port), 0.0
        others = [replace(sender_of(card, "active"), bus=bus) for bus in card.offers.buses if bus != card.bus]
        relief = max((row.factors for row in card.sensitivities), key=lambda factors: len(factors.buses))
        for second in itertools.count():
            price = price + (second % 5 == 0) if self.emergency else 0.0
            for index, sender in enumerate(others):
                time.sleep(1 / len(others))
                reports = self.emergency and index < _REPORTERS
                if reports or (second + index) % _HEARTBEAT_S == 0:
                    report = Report(sender.bus, (Violation(index + 1, 1.1, 10.0, price, relief),))
                    payload = seal(key, sender, time.time(), report if reports else None)
                    client.publish(f"gridshed/peers/{sender.subtopic}", payload)

    def _receive(self, _client: paho.Client, _user: object, message: paho.MQTTMessage) -> None:
        self.received.append((message.topic.rpartition("/")[2], time.time(), json.loads(message.payload)))

    def _feed(self) -> None:
        client, random, due_s, sent = connect(self.port), np.random.default_rng(0), time.monotonic(), None
        while True:
            due_s = max(due_s + 1 / self.rate_hz, time.monotonic() - 0.01)
            time.sleep(max(due_s - time.monotonic(), 0))
            level, ts = self.level, time.time()
            if level is not sent:
                sent, self.first_sent_ts = level, ts
            values = random.normal(level, self._decider.trigger / 10).tolist()
            frame = {"ts": ts, **dict(zip(self._decider.names, values, strict=True))}
            client.publish(f"{self._prefix}/measurements", json.dumps(frame))
            self.frames += 1

    @contextmanager
    def agent(
        self, sources: int = 1, probed: bool = False, **keys: object
    ) -> Iterator[tuple[AgentProcess, float]]:
        """A fresh agent that has reported ready, and the seconds that this took."""
        folder = self._folder / str(time.monotonic_ns())
        folder.mkdir()
        feeds = [{"type": "mqtt", "topic": f"{self._prefix}/measurements"} for _ in range(sources)]
        config = write_config(
            folder, self._model, self.port, feeds, mode="advisory", commands=True, **self._settings | keys
        )
        agent = AgentProcess(config, {"NOTIFY_SOCKET": str(folder / "notify")}, _PROBED if probed else AGENT)
        self.level = self.pre
        with ExitStack() as stack:
            manager = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
            manager.bind(str(folder / "notify"))
            manager.settimeout(TIMEOUT_S)
            started_s = time.monotonic()
            agent.start()
            stack.callback(agent.stop)
            while not manager.recv(1000).startswith(b"READY=1"):
                pass
            yield agent, time.monotonic() - started_s

    def wait(
        self, leaf: str, since: int, timeout_s: float = TIMEOUT_S, **fields: object
    ) -> tuple[float, Any]:
        def first() -> tuple[str, float, Any] | None:
            found = (m for m in self.received[since:] if m[0] == leaf and fields.items() <= m[2].items())
            return next(found, None)

        return wait_for(first, f"{fields} on {leaf}", timeout_s)[1:]

    def _state(self) -> str | None:
        return next((body["state"] for leaf, _, body in reversed(self.received) if leaf == "status"), None)

    def trip(self, patience_s: float = 2.0) -> tuple[float, float, float]:
        """An event and a reset. Returns when the step was sent, the agent saw it, and its setpoint came.

        The last two are NaN if the agent did not act, as happens with short timing on a busy machine.
        """
        wait_for(lambda: self._state() == "armed", "an armed agent")
        mark, self.level = len(self.received), self.post
        try:
            arrived_ts, _ = self.wait("advice", mark, patience_s, state="latched")
            onset_ts = self.wait("status", mark, state="latched")[1]["last_event"]["ts"]
        except AssertionError:
            arrived_ts = onset_ts = math.nan
        sent_ts, self.level = self.first_sent_ts, self.pre
        # Blocked, the agent does not take the way back for an event.
        for commands, state in ((("block", "reset"), "blocked"), (("arm",), "armed")):
            mark = len(self.received)
            for command in commands:
                self._client.publish(f"{self._prefix}/command", command)
            self.wait("advice", mark, state=state, event_id=None)
        return sent_ts, onset_ts, arrived_ts


def process_figures(agent: AgentProcess) -> tuple[float, float, float]:
    """Resident MiB now and at most, and CPU seconds, from /proc."""
    folder = Path(f"/proc/{agent.process.pid}")
    status = dict(line.split(":", 1) for line in (folder / "status").read_text().splitlines())
    ticks = sum(map(int, (folder / "stat").read_text().rpartition(")")[2].split()[11:13]))
    now_mib, peak_mib = (int(status[key].split()[0]) / 1024 for key in ("VmRSS", "VmHWM"))
    return now_mib, peak_mib, ticks / os.sysconf("SC_CLK_TCK")


def allocated(agent: AgentProcess) -> tuple[int, float]:
    """Python's blocks in use, and malloc's MiB in use, of a probed agent."""

    def logged() -> list[tuple[str, str]]:
        return re.findall(r"^heap (\d+) (\d+)\n", agent.log, re.MULTILINE)

    count = len(logged())
    agent.process.send_signal(signal.SIGUSR1)
    blocks, size = wait_for(lambda: logged()[count:], "the agent's heap")[0]
    return int(blocks), int(size) / 2**20


@contextmanager
def bare_publisher(port: int) -> Iterator[None]:
    """Plain paho in a process of its own, as the agent is."""
    with subprocess.Popen([sys.executable, "-c", _BARE_PAHO, str(port), BARE_TOPIC]) as process:
        try:
            yield
        finally:
            process.kill()
