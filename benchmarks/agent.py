"""The agent's latency, speed, memory and start, measured on real processes through Mosquitto. Linux only.

python benchmarks/agent.py [--model models/ieee118/bus_59.onnx] [--events 300] [--frames 1000000]
python benchmarks/agent.py --peers --model models/ieee118-year/bus_59.onnx --study STUDY.yaml
"""

import argparse
import gc
import os
import platform
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from agent_rig import BARE_TOPIC, Rig, acting_case, allocated, bare_publisher, process_figures

from gridshed_agent.core.decision import Decider
from gridshed_agent.core.signals import Floats
from gridshed_agent.model import load_model
from tests.support.agent_process import AgentProcess
from tests.support.broker import Broker

Row = tuple[str, str, str]  # the figure, its value and its target

ROOT = Path(__file__).parents[1]
# For many events in little time. The guard keeps its default, since the state is written during it.
QUICK = {"settle_s": 0.02, "window_s": 0.04, "guard_s": 0.1, "confirm_s": 0.01, "swing_s": 0}
QUICK |= {"pre_s": 0.08, "pre_gap_s": 0.03, "action_s": 0.05, "own_action_s": 0.05}
# A source takes at most 1,000 messages a second, so several listen to the same topic.
SOURCES, FLOOD_HZ = 4, 700
REST_S = 6


def decision_time(decider: Decider, pre: Floats, post: Floats) -> Iterator[Row]:
    times_s = []
    for _ in range(5000):
        started_s = time.perf_counter()
        decider.decide(pre, post)
        times_s.append(time.perf_counter() - started_s)
    yield "features, guard, model and rule, median", f"{np.median(times_s) * 1e6:.0f} µs", "200 µs"


def start_time(rig: Rig) -> Iterator[Row]:
    times_s = []
    for _ in range(5):
        with rig.agent() as (_, ready_s):
            times_s.append(ready_s)
    yield "start to ready, slowest of 5", f"{max(times_s):.2f} s", "2 s"


def _cpu_share(agent: AgentProcess) -> float:
    started_s, (_, _, cpu_before_s) = time.monotonic(), process_figures(agent)
    for _ in range(4):
        time.sleep(5)
        agent.metrics_text()
    return (process_figures(agent)[2] - cpu_before_s) / (time.monotonic() - started_s)


def with_peers(rig: Rig) -> Iterator[Row]:
    """For long enough that the history behind the records is full."""
    with rig.agent() as (agent, _):
        rig.emergency = True
        share = max(_cpu_share(agent) for _ in range(3))
        rig.emergency, peak_mib = False, process_figures(agent)[1]
        heard, rounds = (
            agent.metric("gridshed_peers_heard"),
            agent.metric("gridshed_correction_rounds_total", why="peer"),
        )
    yield "peers heard, and rounds in a minute in which ten report", f"{heard:.0f} and {rounds:.0f}", ""
    yield "resident memory in that minute, peak", f"{peak_mib:.1f} MiB", "90 MiB"
    yield "CPU in its busiest 20 s", f"{share:.1%} of a core", "5%"


def default_running(rig: Rig) -> Iterator[Row]:
    with rig.agent() as (agent, _):
        sent_ts, _, arrived_ts = np.array([rig.trip() for _ in range(5)]).T
        share, peak_mib = _cpu_share(agent), process_figures(agent)[1]
    yield "step to setpoint, slowest of 5", f"{np.max(arrived_ts - sent_ts):.3f} s", "1 s"
    yield "resident memory at 60 frames/s, peak", f"{peak_mib:.1f} MiB", "90 MiB"
    yield "CPU at 60 frames/s, scraped every 5 s", f"{share:.1%} of a core", "5%"


def latency(rig: Rig, events: int) -> Iterator[Row]:
    with rig.agent(timing=QUICK), bare_publisher(rig.port):
        rig.wait(BARE_TOPIC, 0)
        _, onset_ts, arrived_ts = np.array([rig.trip() for _ in range(events)]).T
    due_ts = onset_ts + QUICK["settle_s"] + QUICK["window_s"] + QUICK["guard_s"]
    agent_ms = 1e3 * (arrived_ts - due_ts)[~np.isnan(due_ts)]
    bare_ms = [1e3 * (ts - body["ts"]) for leaf, ts, body in rig.received if leaf == BARE_TOPIC]
    (median, p99), (bare_median, bare_p99) = (np.percentile(ms, (50, 99)) for ms in (agent_ms, bare_ms))
    yield f"due to subscriber, p99 of {len(agent_ms)}", f"{p99:.2f} ms (bare paho: {bare_p99:.2f})", "5 ms"
    yield "due to subscriber, median", f"{median:.3f} ms (bare paho: {bare_median:.3f})", ""
    yield "that median over bare paho's", f"{median / bare_median:.2f}×", "2×"


def growth(rig: Rig, frames: int) -> Iterator[Row]:
    """A flood with events throughout, and after each quarter a rest in which the bounded buffers drain."""
    with rig.agent(SOURCES, probed=True) as (agent, _):

        def run_until(count: float) -> tuple[float, int, float, float]:
            rig.rate_hz = FLOOD_HZ
            while (handled := _frames_handled(agent)) < count:
                before = agent.metric("gridshed_frames_dropped_total")
                rig.trip()
                overrun = agent.metric("gridshed_frames_dropped_total") > before
                rig.rate_hz = min(rig.rate_hz * (0.8 if overrun else 1.1), FLOOD_HZ)
            rig.rate_hz = 60
            time.sleep(REST_S)
            rig.trip()  # the agent holds on to its last recording, which is now a short one
            time.sleep(REST_S)
            return handled, *allocated(agent), process_figures(agent)[0]

        start = run_until(frames // 10)
        rests = [start, *(run_until(start[0] + frames * k // 4) for k in range(1, 5))]
    counts, blocks, malloc_mib, resident_mib = zip(*rests, strict=True)
    yield "frames since the warm-up", "; ".join(f"{count - start[0]:,.0f}" for count in counts), ""
    yield "Python's blocks in use", "; ".join(f"{count:,}" for count in blocks), "no growth"
    yield "malloc's MiB in use", "; ".join(f"{size:.2f}" for size in malloc_mib), "no growth"
    yield "resident MiB", "; ".join(f"{size:.1f}" for size in resident_mib), ""


def _frames_handled(agent: AgentProcess) -> float:
    lines = agent.metrics_text().splitlines()
    taken = sum(float(line.split()[-1]) for line in lines if line.startswith("gridshed_source_frames_total"))
    return taken - agent.metric("gridshed_frames_dropped_total")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", type=Path, default=ROOT / "models/ieee118/bus_59.onnx")
    parser.add_argument(
        "--study", type=Path, default=ROOT / "configs/studies/ieee118.yaml", help="the model's"
    )
    parser.add_argument("--events", type=int, default=300, help="for the latency; 0 leaves it out")
    parser.add_argument("--frames", type=int, default=10**6, help="for the growth; 0 leaves it out")
    parser.add_argument("--peers", action="store_true", help="with `correction: peers`, and all other buses")
    arguments = parser.parse_args()
    decider = load_model(arguments.model).decider
    if arguments.peers and not decider.card.corrects:
        parser.error("--peers needs a model that can correct")
    case = acting_case(arguments.study, decider)
    gc.freeze()  # a collection over the trainer's objects would stall the subscriber
    print(f"Bus {decider.card.bus} of {decider.card.study}, {len(decider.names)} signals;", end=" ")
    print(f"{os.cpu_count()} {platform.machine()} cores, load {os.getloadavg()[0]:.1f} at the start.\n")
    print("| figure | measured | at most |\n|---|---|---|")
    show(decision_time(decider, *case))
    with tempfile.TemporaryDirectory() as folder:
        broker = Broker(Path(folder), "mosquitto")
        broker.start()
        try:
            rig = Rig(Path(folder), arguments.model.absolute(), decider, case, broker.port, arguments.peers)
            show(start_time(rig))
            show(default_running(rig))
            show(with_peers(rig) if arguments.peers else ())
            show(latency(rig, arguments.events) if arguments.events else ())
            show(growth(rig, arguments.frames) if arguments.frames else ())
        finally:
            broker.stop()


def show(rows: Iterable[Row]) -> None:
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
