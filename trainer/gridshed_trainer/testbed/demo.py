"""The demo's live part: an agent process for each model, one trip, and what came of it."""

import time
from collections.abc import Mapping
from pathlib import Path

from gridshed_agent.core.signals import Floats
from gridshed_agent.errors import JobError
from gridshed_trainer.testbed.agents import ModelFile, write_configs
from gridshed_trainer.testbed.condition import condition
from gridshed_trainer.testbed.outcome import BusOutcome, Outcome
from gridshed_trainer.testbed.plant import Action, Plant
from gridshed_trainer.testbed.processes import Children, Interrupt, python_module
from gridshed_trainer.testbed.rig import Layout, Rig, open_rig

# All agents share one computer, so they get half the usual frame rate and a longer guard. With no swings to
# wait out, the guard's time comes from the settling, and the three still add up to the default 0.9 s.
_RATE_HZ = 15.0
_TIMING = {"settle_s": 0.15, "window_s": 0.5, "guard_s": 0.25}
_ARMING_S = 120.0
_DECIDING_S = 2.0
_RECOVERING_S = 20.0


def run_live(
    plant: Plant, models: Mapping[int, ModelFile], optimum_mw: Floats, folder: Path, interrupt: Interrupt
) -> Outcome:
    """Leaves configs and logs in `folder`, and no process."""
    layout = Layout(list(models), "mixed", _RATE_HZ)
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
        for bus, config in write_configs(folder, rig, models, _TIMING).items():
            command = python_module("gridshed_agent", "run", "--config", config)
            agents.start(f"the agent of bus {bus}", command, config.with_suffix(".log"))
        rig.checks.append(agents.check)
        return _trip(rig, optimum_mw)


def optimum(plant: Plant) -> Floats:
    """By bus: the cheapest shed that a control centre with exact data would order, with no margin."""
    solver = plant.study.solver(plant.outage_flow.network, margin=0.0)
    solution = solver.solve_ipopt(plant.study.nominal, plant.unaided)
    if solution.status == "secure":
        raise JobError(f"the loss of {plant.outage} breaks no limit, so there is nothing to relieve")
    if solution.status != "optimal":
        raise JobError(f"no shed can relieve the loss of {plant.outage}: {solution.cause}")
    return solution.shed_mw


def _trip(rig: Rig, optimum_mw: Floats) -> Outcome:
    plant, study = rig.plant, rig.plant.study
    if not rig.run(_ARMING_S, until=rig.all_armed):
        late = ", ".join(map(str, rig.unarmed())) or "none just now"
        raise JobError(f"the agents did not all stay armed within {_ARMING_S:g} s; buses not armed: {late}")
    print(f"All are armed. Tripping {plant.outage}.", flush=True)
    intact, tripped_ts = condition(study, plant.state), time.time()
    rig.switch(tripped=True)
    rig.run(_DECIDING_S)
    # Until they are armed again, so that an agent that took the others' actions for an outage would show.
    rig.run(_RECOVERING_S, until=rig.all_armed)
    numbers, branches = study.case.buses.number, study.case.branches
    return Outcome(
        case=study.case.name,
        outage=str(plant.outage),
        branch_ends=tuple(
            zip(numbers[branches.from_bus].tolist(), numbers[branches.to_bus].tolist(), strict=True)
        ),
        intact=intact,
        tripped=condition(study, plant.unaided),
        final=condition(study, plant.state),
        delays_s=tuple(at_s - rig.tripped_s for at_s in rig.ordered_s.values()),
        buses=tuple(
            _bus_outcome(rig, bus, tripped_ts, float(optimum_mw[site.index]))
            for bus, site in sorted(plant.sites.items())
        ),
    )


def _bus_outcome(rig: Rig, bus: int, tripped_ts: float, optimum_mw: float) -> BusOutcome:
    if bus not in rig.agents:
        return BusOutcome(bus, "", "no agent", 0.0, optimum_mw)
    event = rig.agents[bus].event
    # An agent dates a Modbus reading from its request, which can precede the trip.
    decision = event[1] if event and event[0] > tripped_ts - 1 else "no_event"
    meter = "Modbus" if bus in rig.modbus.device_ids else "MQTT"
    return BusOutcome(bus, meter, decision, rig.plant.actions.get(bus, Action()).shed_mw, optimum_mw)
