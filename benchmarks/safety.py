"""The figures of docs/reference/safety.md: fresh outages through real `gridshed-agent simulate` processes.

python benchmarks/safety.py [--study FILE --models DIR] [--samples 40] [--timed N] [--pairs 2000] [--hours 24]

A study with operating points is tried at points that the models never saw. The noise is the reference noise.
"""

import argparse
import json
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from gridshed_agent.core.phases import IN_EVENT
from gridshed_agent.core.signals import Floats
from gridshed_agent.core.timing import Timing
from gridshed_agent.daemon.status import LATCHED, Alarm
from gridshed_agent.simulation import Output
from gridshed_trainer.data.plan import plan_scenarios
from gridshed_trainer.evaluation.closed_loop import conditions, score_snapshots, try_snapshots
from gridshed_trainer.evaluation.fleet import Agents, Fleet
from gridshed_trainer.evaluation.quiet import buses_by_shed, quiet_hours
from gridshed_trainer.evaluation.summary import (
    describe_closed_loop,
    describe_conditions,
    describe_through_time,
)
from gridshed_trainer.evaluation.timed import through_time
from gridshed_trainer.evaluation.variants import PREDICTION, Variant
from gridshed_trainer.models import read_models, read_training
from gridshed_trainer.parallel import Workers, available_cores
from gridshed_trainer.study.settings import Evaluation, Noise
from gridshed_trainer.study.study import Study, load_study

ROOT = Path(__file__).parents[1]
REFERENCE_NOISE = Noise(gain=0, load_drift=0, frequency_drift_hz=0)
_LONGEST_EVENT_S = Timing.settle_s + Timing.window_s + Timing.swing_s + Timing.guard_s


class SimulateProcess:
    """`gridshed-agent simulate`, spoken to in JSON lines."""

    def __init__(self, folder: Path, signals: Mapping[int, tuple[str, ...]], correction: str = "off") -> None:
        command = [sys.executable, "-m", "gridshed_agent", "simulate", "--models", str(folder)]
        self.process = subprocess.Popen(
            [*command, "--correction", correction], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        self._signals, self._corrects = signals, correction != "off"
        self.rounds = None  # the process does not tell them
        self.outputs: dict[int, Output] = {}
        self._waited_s, self._ts = 0.0, 0.0

    @property
    def busy(self) -> bool:
        """A latched agent does not say whether it is in another event, so it is given the time for one."""
        states = {output.state for output in self.outputs.values()}
        return bool(states & IN_EVENT) or (LATCHED in states and self._ts < self._waited_s)

    @property
    def correcting(self) -> bool:
        """A round comes only while some agent has one of these alarms."""
        alarms = {alarm for output in self.outputs.values() for alarm in output.alarms}
        return self._corrects and not alarms.isdisjoint((Alarm.OVERLOAD, Alarm.VOLTAGE))

    def restart(self) -> None:
        self._ask({"restart": True})
        self.outputs, self._waited_s = {}, 0.0

    def step(self, ts: float, readings: Mapping[int, Floats]) -> dict[int, Output]:
        buses = {
            bus: dict(zip(self._signals[bus], row.tolist(), strict=True)) for bus, row in readings.items()
        }
        changed = {
            int(bus): Output(
                fields["shed_mw"], fields["reserve_mw"], fields["state"], tuple(fields["alarms"])
            )
            for bus, fields in self._ask({"ts": ts, "buses": buses})["buses"].items()
        }
        self.outputs |= changed
        self._ts = ts
        if changed:
            self._waited_s = ts + _LONGEST_EVENT_S
        return changed

    def _ask(self, message: dict[str, Any]) -> Any:
        assert self.process.stdout
        print(json.dumps(message), file=self.process.stdin, flush=True)
        if not (answer := self.process.stdout.readline()):
            raise SystemExit(f"gridshed-agent simulate ended with status {self.process.wait()}")
        return json.loads(answer)


class ProcessFleet(Fleet):
    @contextmanager
    def in_lock_step(self, variant: Variant = PREDICTION, study: Study | None = None) -> Iterator[Agents]:
        signals = {site.number: site.signals for site, _ in self.all_agents}
        agents = SimulateProcess(self._folder, signals, variant.correction)
        with agents.process:
            yield agents


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--study", type=Path, default=ROOT / "configs/studies/ieee118.yaml")
    parser.add_argument("--models", type=Path, default=ROOT / "models/ieee118")
    parser.add_argument("--samples", type=int, default=40, help="for each outage, on snapshots")
    parser.add_argument("--timed", type=int, help="overloads through time, with three times as many harmless")
    parser.add_argument("--pairs", type=int, default=2000, help="double outages never trained on")
    parser.add_argument("--hours", type=float, default=24, help="without an event, at ten buses")
    parser.add_argument(
        "--offset-hz",
        type=float,
        help="of the frequency; default: the study's, and 0 for one operating point",
    )
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--workers", type=int, default=available_cores())
    parser.add_argument("--json", type=Path, help="also write every figure here")
    arguments = parser.parse_args()

    study, workers = load_study(arguments.study), Workers(arguments.workers)
    evaluation = Evaluation(arguments.samples, arguments.pairs, arguments.hours, 10, arguments.seed)
    if timed := arguments.timed:
        evaluation = replace(
            evaluation,
            timed_overloading=timed,
            timed_harmless=3 * timed,
            timed_near_limit=-(-timed // 2),
            timed_disturbances=-(-timed // 3),
        )
    offset_hz = arguments.offset_hz
    if offset_hz is None:
        offset_hz = study.noise.frequency_offset_hz if study.points else 0.0
    own, reference = (
        replace(study, settings=replace(study.settings, evaluation=evaluation, noise=noise))
        for noise in (
            replace(noise, frequency_offset_hz=offset_hz) for noise in (study.noise, REFERENCE_NOISE)
        )
    )
    models = read_models(arguments.models)
    test_share = read_training(arguments.models)["test_share"] if study.points else 0.0

    fleet = ProcessFleet(reference, models, arguments.models)
    snapshots = try_snapshots(fleet, plan_scenarios(study), workers, test_share)
    loop, held = score_snapshots(reference, snapshots, models), conditions(reference, snapshots)
    print(*describe_conditions(held), *describe_closed_loop(loop), sep="\n", flush=True)
    in_time = through_time(fleet, snapshots, workers)
    print(*describe_through_time(in_time), sep="\n", flush=True)

    buses = buses_by_shed(list(fleet.buses), loop)
    quiet = quiet_hours(Fleet(own, models, arguments.models), buses, workers, snapshots.points)
    print(f"\nwithout an event: {quiet}")
    if arguments.json:
        figures = {"conditions": held, "through_time": in_time, "closed_loop": loop, "quiet": quiet}
        arguments.json.write_text(json.dumps(figures))


if __name__ == "__main__":
    main()
