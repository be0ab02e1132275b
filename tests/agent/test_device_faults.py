"""Faults of devices, through real agents: none may add a shed, drop a latched one or end the daemon.

Each agent first latches a shed. Each fault then meets it armed, lasts longer than an event, and where it
can, carries a step that would shed more if it were believed. At the end, a true step still adds its shed.
"""

import math
import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from tests.support.agent_process import AgentProcess, write_config
from tests.support.broker import Broker
from tests.support.faulty_meter import FaultyMeter
from tests.support.modbus_server import float_words
from tests.support.pmu import BASE_KV, PHASE_V, STREAM_ID, PmuServer, Station, current_for, data_frame, framed
from tests.support.subscriber import Feed, Subscriber
from tests.support.tiny_model import QUIET, P, Q, write_tiny_model
from tests.support.waiting import wait_for

SETPOINT, STATUS = "gridshed/7/setpoint", "gridshed/7/status"
TIMING = {"settle_s": 0.1, "window_s": 0.3, "guard_s": 0.05, "pre_s": 0.2, "pre_gap_s": 0.1}
TIMING |= {"action_s": 0.1, "own_action_s": 0.1}
FAULT_S = 0.6
# Branch 1 runs from −60 to −40 MW and then to −20 MW, so that a false 0 looks like a step up.
BEFORE, LATCHED, FURTHER, Q_MVAR = -60.0, -40.0, -20.0, -5.0
# Python imports this at its start. The agent's wall clock is then ahead by the seconds in a file.
CLOCK = """
import pathlib, time
true_time, offset = time.time, pathlib.Path(__file__).with_name("offset")
time.time = lambda: true_time() + float(offset.read_text() or 0)
"""


class Bench:
    """An agent that takes branch 1 from the device under test, and all else from a sound MQTT feed."""

    def __init__(self, folder, stack):
        self.folder, self.enter = folder, stack.enter_context
        self.broker = self.enter(Broker(folder))
        self.subscriber = self.enter(Subscriber(self.broker.port))
        self.enter(Feed(self.subscriber, "rest", QUIET))
        (folder / "sitecustomize.py").write_text(CLOCK)
        self.step_clock(0)

    def step_clock(self, offset_s):
        (self.folder / "offset").write_text(str(offset_s))

    def start(self, source, set_flow):
        rest = {"type": "mqtt", "topic": "rest", "ts_path": None}
        model, self._set_flow = write_tiny_model(self.folder), set_flow
        set_flow(BEFORE)
        config = write_config(
            self.folder, model, self.broker.port, [source | {"name": "device"}, rest], timing=TIMING
        )
        self.agent = self.enter(AgentProcess(config, {"PYTHONPATH": str(self.folder)}))
        self._step(LATCHED, 10)
        self._latched = self.subscriber.mark()

    def _step(self, flow_mw, shed_mw):
        self._wait_until_armed()
        self._set_flow(flow_mw)
        self.subscriber.wait(SETPOINT, lambda body: math.isclose(body["shed_mw"], shed_mw, abs_tol=0.01))

    def _wait_until_armed(self):
        def armed():
            age_s = self.agent.metric("gridshed_signal_age_seconds", signal=P)
            status = self.subscriber.bodies(STATUS)[-1]
            doubt = {"missing_signal", "implausible_signal", "source_down"} & set(status["alarms"])
            return age_s < 0.1 and status["phase"] == "armed" and not doubt

        self.subscriber.wait(STATUS, phase="armed")
        time.sleep(0.2)
        wait_for(armed, "the agent to be armed")

    def errors(self, kind):
        return self.agent.metric("gridshed_source_errors_total", source="device", kind=kind)

    @contextmanager
    def fault(self, counted_as=None, alarm=None):
        self._wait_until_armed()
        count, mark = counted_as and self.errors(counted_as), self.subscriber.mark()
        yield
        time.sleep(FAULT_S)
        if counted_as:
            wait_for(lambda: self.errors(counted_as) > count, counted_as)
        if alarm:
            self.subscriber.wait(STATUS, lambda body: alarm in body["alarms"], mark)
        self._set_flow(LATCHED)
        self.step_clock(0)

    def finish(self):
        self._wait_until_armed()
        held = self.subscriber.bodies(SETPOINT, self._latched)
        assert {(body["state"], round(body["shed_mw"], 2)) for body in held} == {("latched", 10)}
        self._step(FURTHER, 20)
        assert self.agent.stop() == 0
        assert "Traceback" not in self.agent.log


def modbus_faults(bench):
    meter = bench.enter(FaultyMeter())

    def set_flow(p_mw):
        meter.fault, meter.words = None, float_words([PHASE_V], 3035) | float_words([p_mw * 1e3], 3059)
        meter.words |= float_words([Q_MVAR * 1e3], 3067)

    source = {"type": "modbus_tcp", "host": "127.0.0.1", "port": meter.port, "base_kv": BASE_KV}
    bench.start(source | {"profile": "schneider_pm5100", "measures": "branch_1", "vt_side": "bus"}, set_flow)
    for fault, kind in (("reset", "no_reply"), ("short", "bad_reply")):
        with bench.fault(kind):
            meter.fault = fault
    with bench.fault("no_reply", "source_down"):
        meter.fault = "hang"
        bench.step_clock(-3600)
    with bench.fault("no_voltage", "missing_signal"):
        meter.words = dict.fromkeys(meter.words, 0)
    with bench.fault(alarm="missing_signal"):
        meter.words = meter.words | float_words([math.nan], 3059)


def mqtt_faults(bench):
    bench.subscriber.publish("line", {P: 0}, retain=True)
    feed = bench.enter(Feed(bench.subscriber, "line", None))

    def set_flow(p_mw, **more):
        feed.values = {P: p_mw, Q: Q_MVAR, "vm_pu": 1, **more}

    bench.start({"type": "mqtt", "topic": "line", "signals": {P: {}, Q: {}, "vm_pu": {}}}, set_flow)
    assert bench.errors("retained") == 1
    for kind, offset_s in (("out_of_order", -0.5), ("stale", -60), ("stale", 3600)):
        with bench.fault(kind):
            set_flow(0, ts=time.time() + offset_s)
    with bench.fault("out_of_order"):
        feed.values = None
        time.sleep(0.1)
        set_flow(LATCHED, ts=(repeated := time.time()))
        time.sleep(0.1)
        set_flow(0, ts=repeated)
    with bench.fault("stale"):
        bench.step_clock(3600)
    with bench.fault(alarm="missing_signal"):
        set_flow(math.nan)
    with bench.fault(alarm="implausible_signal"):
        feed.values = dict.fromkeys(feed.values, 0)


def mqtt_floods(bench):
    feed = bench.enter(Feed(bench.subscriber, "line", None))

    def set_flow(p_mw, **more):
        feed.values = {P: p_mw, Q: Q_MVAR, **more}

    def peak_kib():
        return int(
            re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{bench.agent.process.pid}/status").read_text())[1]
        )

    bench.start({"type": "mqtt", "topic": "line", "signals": {P: {}, Q: {}}}, set_flow)
    nested = []
    for _ in range(40):
        nested = [nested]
    with bench.fault("malformed"):
        set_flow(0, more=nested)
    before_kib = peak_kib()
    with bench.fault("oversized"):
        bench.subscriber.publish("line", bytes(30_000_000))
        set_flow(0, more="x" * 70_000)
    assert peak_kib() - before_kib < 10_000
    with bench.fault("flood"):
        while not bench.errors("flood"):
            for _ in range(200):
                bench.subscriber.publish("line", "[" * 60_000)


def mqtt_silence(bench):
    """Branch 1's reactive power is sent once, and holds. Its active power may not fall silent."""
    feed = bench.enter(Feed(bench.subscriber, "line", {Q: Q_MVAR}))

    def set_flow(p_mw):
        feed.values = {P: p_mw} | ({Q: Q_MVAR} if p_mw == BEFORE else {})

    signals = {P: {}, Q: {"on_change": True, "max_age_s": 600}}
    bench.start({"type": "mqtt", "topic": "line", "signals": signals}, set_flow)
    with bench.fault(alarm="missing_signal"):
        feed.values = None
    assert bench.agent.metric("gridshed_signal_age_seconds", signal=Q) > 1


def pmu_faults(bench):
    pmu = bench.enter(PmuServer())

    def station(p_mw):
        return Station({"V1": PHASE_V + 0j, "I1": current_for(p_mw, Q_MVAR, PHASE_V)})

    def set_flow(p_mw):
        pmu.stations, pmu.emit = [station(p_mw)], pmu.true_frame

    source = {"type": "c37118_tcp", "host": "127.0.0.1", "port": pmu.port, "stream_id": STREAM_ID}
    source |= {"base_kv": BASE_KV, "voltage": "V1", "vt_side": "bus"}
    bench.start(source | {"signals": {P: {"current": "I1"}, Q: {"current": "I1"}, "freq_hz": {}}}, set_flow)
    false = station(0)
    with bench.fault("bad_status", "missing_signal"):
        pmu.stations = [replace(false, status=0x8000)]
    with bench.fault("no_voltage", "missing_signal"):
        pmu.stations = [replace(false, phasors={"V1": 0j, "I1": 0j}, frequency_hz=65.5)]
    with bench.fault(alarm="implausible_signal"):
        pmu.stations = [replace(false, frequency_hz=65.5)]
    with bench.fault("stale"):
        pmu.emit = lambda now: data_frame(now - 60, false)
    with bench.fault("malformed"):
        pmu.emit = lambda now: data_frame(now, false)[:-2] + b"\0\0"
    flood = framed(1, b"") * 2000
    with bench.fault("flood"):
        pmu.emit = lambda _now: flood


def test_no_fault_of_a_device_adds_a_shed_drops_one_or_ends_the_agent(tmp_path):
    """The agents run side by side, because their time goes in waiting."""

    def run(faults):
        (folder := tmp_path / faults.__name__).mkdir()
        with ExitStack() as stack:
            faults(bench := Bench(folder, stack))
            bench.finish()

    with ThreadPoolExecutor(5) as pool:
        list(pool.map(run, [modbus_faults, mqtt_faults, mqtt_floods, mqtt_silence, pmu_faults]))
