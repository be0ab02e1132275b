"""The effect of power swings on the shed, with the agent's handling of them and without.

Every agent of a grid runs its event logic against the testbed's plant, at 30 frames a second on a
simulated clock, and each setpoint is carried out one frame later. The figures do not depend on the machine.

    python benchmarks/swings.py [--study configs/studies/ieee118.yaml] [--models models/ieee118]
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridshed_agent.core.controller import Controller
from gridshed_agent.core.decision import Decider, Reason
from gridshed_agent.core.timing import Timing
from gridshed_agent.errors import JobError
from gridshed_agent.model import load_model
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.ols.security import loading
from gridshed_trainer.study.study import Study, load_study
from gridshed_trainer.testbed.plant import Action, Plant
from gridshed_trainer.testbed.swings import Swing

ROOT = Path(__file__).parents[1]
FRAME_S = 1 / 30
TRIP_S, END_S = 1.5, 13.0
SWINGS = [Swing(hz, 0.1, 0.3) for hz in (0.2, 0.5, 1.0, 2.0)] + [Swing(0.7, 0.03, 0.6)]
HANDLING = {"plain mean": Timing(swing_s=0), "default": Timing()}


@dataclass(frozen=True)
class Run:
    shed_mw: np.ndarray  # by agent
    loading: float  # of the worst line at the end
    delays_s: list[float]  # from the trip to each decision to act
    doubts: int  # agents that could not decide the outage


def play(
    study: Study, deciders: list[Decider], outage: Contingency, swing: Swing | None, timing: Timing, seed: int
) -> Run:
    plant = Plant(study, outage, swing, seed)
    agents = {decider.card.bus: Controller(decider, timing) for decider in deciders}
    # The meters of a grid do not sample at the same instant.
    lag_s = dict(zip(agents, np.random.default_rng(seed).uniform(0, FRAME_S, len(agents)), strict=True))
    delays_s, doubts = [], 0
    for frame in range(round(END_S / FRAME_S)):
        now_s, actions = frame * FRAME_S, {}
        if now_s >= TRIP_S and not plant.tripped:
            plant.switch(now_s, tripped=True)
        for bus, agent in agents.items():
            read_s = now_s + lag_s[bus]
            if event := agent.step(read_s, plant.measure(bus, plant.true_values(read_s))):
                doubts += event.decision.reason.is_doubt and event.onset_s < TRIP_S + timing.settle_s
                if event.decision.reason is Reason.ACT:
                    actions[bus] = Action(event.setpoint.shed_mw, event.setpoint.reserve_mw)
                    delays_s.append(read_s - TRIP_S)
        if actions:
            plant.act(now_s + FRAME_S, actions)
    shed_mw = np.array([agent.setpoint.shed_mw for agent in agents.values()])
    return Run(shed_mw, float(loading(plant.state, study.limits).max()), delays_s, doubts)


def overloading_outages(study: Study, count: int) -> list[Contingency]:
    """Single branch outages that keep the grid connected, spread from the mildest overload to the worst."""
    found = []
    for row in np.flatnonzero(study.case.branches.in_service) + 1:
        outage = Contingency((int(row),))
        try:
            plant = Plant(study, outage)
        except JobError:
            continue
        worst = loading(plant.unaided, study.limits).max()
        if worst > 1 and not plant.outage_flow.network.splits:
            found.append((worst, outage))
    found.sort(key=lambda pair: pair[0])
    return [found[i][1] for i in np.unique(np.linspace(0, len(found) - 1, count).round().astype(int))]


def table_row(swing: Swing | None, handling: str, runs: list[Run], references: list[Run]) -> str:
    reference_mw = sum(run.shed_mw.sum() for run in references)
    errors = np.array([run.shed_mw - calm.shed_mw for run, calm in zip(runs, references, strict=True)])
    delays_s = [delay_s for run in runs for delay_s in run.delays_s]
    cells = (
        f"{swing.frequency_hz:g} Hz, {swing.damping:.0%}, {swing.amplitude:.0%}" if swing else "none",
        handling,
        f"{np.maximum(errors, 0).sum() / reference_mw:.1%}",
        f"{np.maximum(-errors, 0).sum() / reference_mw:.1%}",
        f"{sum(run.loading <= 1 for run in runs)} of {len(runs)}",
        f"{max(run.loading for run in runs):.1%}",
        f"{np.mean([run.doubts for run in runs]):.1f}",
        f"{np.mean(np.array(delays_s) > 1):.0%}",
    )
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--study", type=Path, default=ROOT / "configs/studies/ieee118.yaml")
    parser.add_argument("--models", type=Path, default=ROOT / "models/ieee118")
    parser.add_argument("--outages", type=int, default=6, help="how many of the overloading ones")
    arguments = parser.parse_args()
    study = load_study(arguments.study)
    deciders = [load_model(path).decider for path in sorted(arguments.models.glob("bus_*.onnx"))]
    outages = overloading_outages(study, arguments.outages)

    def runs(swing: Swing | None, timing: Timing, seed: int) -> list[Run]:
        return [play(study, deciders, outage, swing, timing, seed + i) for i, outage in enumerate(outages)]

    references = runs(None, HANDLING["plain mean"], seed=0)
    total_mw = sum(run.shed_mw.sum() for run in references)
    print(f"{study.name}: {len(deciders)} agents; branches {[outage.branches[0] for outage in outages]}.")
    print(f"Without swings they shed {total_mw:.0f} MW in all; the errors are shares of that, bus by bus.\n")
    print("| swing | window | shed too much | too little | relieved | worst line | in doubt | acted late |")
    print("|---|---|---|---|---|---|---|---|")
    print(table_row(None, "plain mean", references, references))
    print(table_row(None, "default", runs(None, HANDLING["default"], seed=0), references), flush=True)
    for swing in SWINGS:
        for handling, timing in HANDLING.items():
            print(table_row(swing, handling, runs(swing, timing, seed=0), references), flush=True)


if __name__ == "__main__":
    main()
