"""The demo's live part: an agent process for each model, one trip, and what came of it."""

import time
from collections.abc import Mapping
from pathlib import Path

from gridshed_agent.core.rounds import CorrectionPlan, Mode
from gridshed_agent.core.signals import Floats
from gridshed_agent.errors import JobError
from gridshed_trainer.evaluation.actuators import SHED_DELAY_S, UNIT_LAG_S
from gridshed_trainer.testbed.agents import ModelFile, write_configs
from gridshed_trainer.testbed.condition import condition
from gridshed_trainer.testbed.outcome import BusResult, DemoResult
from gridshed_trainer.testbed.plant import Action, Plant
from gridshed_trainer.testbed.processes import Children, Interrupt, python_module
from gridshed_trainer.testbed.rig import Layout, Rig, open_rig

# All agents share one computer, so they get half the usual frame rate and a longer guard. With no swings to
# wait out, the guard's time comes from the settling, and the three still add up to the default 0.9 s.
_RATE_HZ = 15.0
_TIMING = {"settle_s": 0.15, "window_s": 0.5, "guard_s": 0.25}
_ARMING_S = 120.0
# Every network has decided by the first of these, and no round of the correction has been held yet.
_PREDICTING_S, _LONGEST_S = 4.5, 60.0
_ROUNDS_SILENCE_S = CorrectionPlan.patience_s + CorrectionPlan.round_s
_SECURE_S = 2.5


def run_live(
    plant: Plant,
    models: Mapping[int, ModelFile],
    optimum_mw: Floats,
    folder: Path,
    interrupt: Interrupt,
    correction: Mode = "own",
    killed: int | None = None,
) -> DemoResult:
    """Leaves configs and logs in `folder`, and no process. The agent of bus `killed` dies before the trip."""
    layout = Layout(list(models), "mixed", _RATE_HZ, shed_delay_s=SHED_DELAY_S, unit_lag_s=UNIT_LAG_S)
    folder.mkdir(parents=True, exist_ok=True)
    with (
        (folder / "testbed.log").open("w", encoding="utf-8") as log,
        open_rig(plant, layout, folder, interrupt, lambda text: print(text, file=log)) as rig,
        Children() as agents,
    ):
        on_modbus = len(layout.modbus_buses)
        print(
            f"Starting {len(models)} agents on {rig.broker_name}: {on_modbus} read their meters over "
            f"Modbus TCP and {len(models) - on_modbus} over MQTT, {_RATE_HZ:g} times a second.",
            flush=True,
        )
        for bus, config in write_configs(folder, rig, models, _TIMING, correction).items():
            command = python_module("gridshed_agent", "run", "--config", config)
            agents.start(f"the agent of bus {bus}", command, config.with_suffix(".log"))
        rig.checks.append(agents.check)
        _arm(rig)
        print("All are armed.", end=" ")
        if killed is not None:
            print(f"Killing the agent of bus {killed}.", end=" ")
            rig.dead.add(killed)
            agents.kill(f"the agent of bus {killed}")
        print(f"Tripping {plant.outage}.", flush=True)
        return _trip(rig, optimum_mw, correction if any(m.corrects for m in models.values()) else "off")


def optimum(plant: Plant) -> Floats:
    """By bus: the cheapest shed that a control centre with exact data would order, with no margin."""
    solver = plant.study.solver(plant.outage_flow.network, margin=0.0)
    solution = solver.solve_ipopt(plant.study.nominal, plant.unaided)
    if solution.status == "secure":
        raise JobError(f"the loss of {plant.outage} breaks no limit, so there is nothing to relieve")
    if solution.status != "optimal":
        raise JobError(f"no shed can relieve the loss of {plant.outage}: {solution.cause}")
    return solution.shed_mw


def _arm(rig: Rig) -> None:
    if not rig.run(_ARMING_S, until=rig.all_armed):
        late = ", ".join(map(str, rig.unarmed())) or "none just now"
        raise JobError(f"the agents did not all stay armed within {_ARMING_S:g} s; buses not armed: {late}")


class _Course:
    """Follows the grid from the trip, frame by frame, and tells when there is nothing more to wait for."""

    def __init__(self, rig: Rig, corrects: bool) -> None:
        self._rig, self._silence_s = rig, _ROUNDS_SILENCE_S if corrects else _PREDICTING_S
        self.worst_pct: list[tuple[float, float]] = []  # each with its time
        self.relief_s: float | None = None
        self._ordered: dict[int, Action] = {}
        self._will_be_secure = False

    def note(self) -> None:
        rig, plant = self._rig, self._rig.plant
        since_s, now = time.monotonic() - rig.tripped_s, condition(plant.study, plant.state)
        self.worst_pct.append((since_s, now.worst_pct))
        self.relief_s = (self.relief_s or since_s) if now.secure else None
        if rig.actuators.ordered != self._ordered:
            self._ordered = dict(rig.actuators.ordered)
            self._will_be_secure = condition(plant.study, plant.state_under(self._ordered)).secure

    def is_over(self) -> bool:
        rig, now_s = self._rig, time.monotonic()
        if not self._will_be_secure:
            return now_s - max([rig.tripped_s, *rig.ordered_s.values()]) > self._silence_s
        # Long enough that an agent that took the others' actions for an outage would show.
        return self.relief_s is not None and now_s - rig.tripped_s - self.relief_s > _SECURE_S


def _trip(rig: Rig, optimum_mw: Floats, correction: Mode) -> DemoResult:
    plant, study = rig.plant, rig.plant.study
    intact, tripped_ts = condition(study, plant.state), time.time()
    rig.switch(tripped=True)
    course = _Course(rig, correction != "off")
    rig.checks.append(course.note)
    rig.run(_PREDICTING_S)
    predicted, predicted_s = dict(rig.actuators.ordered), dict(rig.ordered_s)
    decisions = {bus: _decision(rig, bus, tripped_ts) for bus in plant.all_sites}
    after_prediction = condition(study, plant.state_under(predicted))
    print(f"Predict: {_shed(predicted)}, which leaves the {after_prediction}.", flush=True)
    rig.run(_LONGEST_S - _PREDICTING_S, until=course.is_over)
    ordered = rig.actuators.ordered
    if corrected_s := [at_s for bus, at_s in rig.ordered_s.items() if at_s != predicted_s.get(bus)]:
        print(f"Correct: {len(corrected_s)} agents change their setpoints, and {_shed(ordered)}.", flush=True)
    numbers, branches = study.case.buses.number, study.case.branches
    return DemoResult(
        case=study.case.name,
        outage=str(plant.outage),
        branch_ends=tuple(
            zip(numbers[branches.from_bus].tolist(), numbers[branches.to_bus].tolist(), strict=True)
        ),
        intact=intact,
        tripped=condition(study, plant.unaided),
        final=condition(study, plant.state),
        delays_s=tuple(at_s - rig.tripped_s for at_s in predicted_s.values()),
        buses=tuple(
            BusResult(
                bus,
                ("Modbus" if bus in rig.modbus.device_ids else "MQTT") if bus in rig.agents else "",
                decisions[bus],
                ordered.get(bus, Action()).shed_mw,
                float(optimum_mw[site.index]),
                predicted.get(bus, Action()).shed_mw,
            )
            for bus, site in sorted(plant.all_sites.items())
            if bus in plant.sites or bus in rig.agents
        ),
        predicted=after_prediction,
        correction=correction,
        corrected_s=tuple(at_s - rig.tripped_s for at_s in corrected_s),
        relief_s=course.relief_s,
        course=tuple(course.worst_pct),
        point=study.point_name,
        killed=tuple(sorted(rig.dead)),
    )


def _shed(actions: Mapping[int, Action]) -> str:
    sheds = [action.shed_mw for action in actions.values() if action.shed_mw]
    return f"{len(sheds)} buses shed {sum(sheds):.1f} MW"


def _decision(rig: Rig, bus: int, tripped_ts: float) -> str:
    if bus in rig.dead or bus not in rig.agents:
        return "killed" if bus in rig.dead else "no agent"
    if bus not in rig.plant.sites:
        return "only watches"
    event = rig.agents[bus].event
    # An agent dates a Modbus reading from its request, which can precede the trip.
    return event[1] if event and event[0] > tripped_ts - 1 else "no_event"
