"""One event through time under several variants. A run is reused wherever another cannot differ from it."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

from gridshed_agent.core.rounds import Mode
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.timeline import Course, Disturbance, Rig
from gridshed_trainer.evaluation.trials import Sample, sample_stream
from gridshed_trainer.evaluation.variants import PREDICTION, Faults, Variant, draw_faults
from gridshed_trainer.study.study import Study

DEAD_SHARE = 0.05
Courses = dict[Mode, Course]


@dataclass(frozen=True)
class Occurrence:
    """An outage or a disturbance. Every run of it gets the same noise, and the same draw of faults."""

    study: Study  # at its point
    sample: Sample
    name: str
    draw: int
    disturbance: Disturbance | None = None

    def faults(self, variant: Variant) -> Faults:
        return draw_faults(
            self.study, variant, sample_stream(self.study, f"faults of {self.name}", self.draw)
        )


class Runner(ExitStack):
    """It keeps the agents of each variant, from their first use to its own end."""

    def __init__(self, fleet: Fleet) -> None:
        super().__init__()
        self._fleet = fleet
        self._rigs: dict[tuple[object, ...], Rig] = {}

    def run(self, event: Occurrence, variant: Variant) -> Course:
        study = event.study
        key = (
            variant.correction,
            variant.loss,
            variant.networks,
            variant.metering is None,
            variant.feeders,
            variant.feeders and study.point_name,
        )
        if key not in self._rigs:
            agents = self.enter_context(self._fleet.in_lock_step(variant, study))
            first = next(iter(self._rigs.values()), None)
            self._rigs[key] = first.with_agents(agents) if first else Rig(self._fleet, agents)
        noise = sample_stream(study, f"frames of {event.name}", event.draw)
        faults = event.faults(variant)
        return self._rigs[key].follow(study, event.sample, noise, event.disturbance, faults, variant.metering)

    def in_every_mode(self, event: Occurrence, variant: Variant = PREDICTION) -> Courses:
        """Models that cannot correct have the mode `off` alone."""
        return self._by_mode(lambda mode: self.run(event, replace(variant, correction=mode)))

    def with_faults(self, event: Occurrence, variant: Variant, sound: Courses) -> Courses:
        """For a variant that differs from that of `sound` in dead agents or failed actuators alone.

        A reused course may still count the alarm of a dead agent.
        """
        faults = event.faults(variant)

        def run(mode: Mode) -> Course:
            # An agent that sends nothing is not missed. Among peers, any may have sent a report.
            missed = bool(faults.dead) if mode == "peers" else not faults.dead.isdisjoint(sound[mode].acted)
            if missed or not faults.failed.isdisjoint(sound[mode].acted):
                return self.run(event, replace(variant, correction=mode))
            return sound[mode]

        return self._by_mode(run)

    def _by_mode(self, run: Callable[[Mode], Course]) -> Courses:
        if not self._fleet.corrects:
            return {"off": run("off")}
        own = run("own")
        return {
            "off": run("off") if own.corrected else own,
            "own": own,
            "peers": run("peers") if own.set_off else own,
        }


def modes_of(fleet: Fleet) -> Sequence[Mode]:
    return ("off", "own", "peers") if fleet.corrects else ("off",)
