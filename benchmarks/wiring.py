"""How many wiring faults `gridshed-agent check` finds, and how many healthy buses it fails.

python benchmarks/wiring.py configs/studies/ieee118.yaml models/ieee118
"""

import argparse
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gridshed_agent.core.card import ModelCard
from gridshed_agent.core.miswiring import diagnose
from gridshed_agent.core.signals import FREQ, VM, Floats, branch_q, branch_row
from gridshed_agent.model import load_model
from gridshed_trainer.data.meters import Meters, Site
from gridshed_trainer.data.noise import instruments
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.powerflow import PowerFlow
from gridshed_trainer.grid.state import CollapseError, State
from gridshed_trainer.study.study import Study, load_study


def faults(card: ModelCard) -> Iterator[tuple[str, set[str], float]]:
    """Each with its kind, the signals that it touches, and their factor."""
    powers = [name for name in card.signal_names if name not in (VM, FREQ)]
    for name in powers:
        kind = "Q" if name.endswith("_mvar") else "P"
        for fault, factor in (("reversed", -1), ("in kW or kvar", 1e3), ("in W or var", 1e6)):
            yield f"one {kind} {fault}", {name}, factor
        if kind == "P" and (row := branch_row(name)):
            yield "P and Q of one line reversed", {name, branch_q(row)}, -1
    yield "all lines reversed", set(filter(branch_row, powers)), -1
    yield "all powers reversed", set(powers), -1
    yield "all powers in kW and kvar", set(powers), 1e3
    yield "all powers 1000 times too low", set(powers), 1e-3
    yield "voltage in kV", {VM}, card.base_kv
    yield "voltage to neutral", {VM}, 3**-0.5


def healthy_states(study: Study, rng: np.random.Generator) -> Iterator[tuple[str, int | None, State]]:
    nominal, intact = study.nominal, study.power_flow()

    def at(flow: PowerFlow, low: float, high: float) -> State:
        factors = rng.uniform(low, high, len(nominal.pd_mw))
        return flow.solve(nominal.pd_mw * factors, nominal.qd_mvar * factors, start=nominal)

    for _ in range(5):
        yield "as trained", None, at(intact, *study.settings.loads.scale)
    for _ in range(2):
        yield "loads at 60 to 80%", None, at(intact, 0.6, 0.8)
    for row in np.flatnonzero(study.case.branches.in_service) + 1:
        flow = study.power_flow(Contingency((int(row),)))
        if not flow.network.splits:
            try:
                yield "a line out", row, at(flow, *study.settings.loads.scale)
            except CollapseError:
                continue


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path)
    parser.add_argument("models", type=Path)
    arguments = parser.parse_args()
    study, rng = load_study(arguments.study), np.random.default_rng(0)
    meters = Meters(study.case)
    cards = [load_model(arguments.models / f"bus_{site.number}.onnx").card for site in meters.sites]

    def measured(site: Site, true: Floats) -> Floats:
        values = true[site.span]
        return instruments(site.signals, study.noise).snapshots(values, 0 * values, rng)[0]

    healthy, injected, states = defaultdict(Counter), defaultdict(Counter), list(healthy_states(study, rng))
    for kind, row, state in states:
        true = meters.read(state)
        for site, card in zip(meters.sites, cards, strict=True):
            own = branch_q(row) in site.signals
            if row and not own and rng.random() > 0.1:
                continue
            found = diagnose(card, measured(site, true))
            name = f"{kind}, {'at this bus' if own else 'elsewhere'}" if row else kind
            failed = bool(found.faults or found.unexplained)
            healthy[name].update(cases=1, failed=int(failed), noted=int(row in found.open_branches))

    true = meters.read(states[0][2])
    for site, card in zip(meters.sites, cards, strict=True):
        for kind, names, factor in faults(card):
            values = measured(site, true)
            wrong = np.where([name in names for name in site.signals], factor * values, values)
            found = diagnose(card, wrong)
            caught = bool(found.faults or found.unexplained)
            named = [(set(f.signals), round(f.factor * factor, 6)) for f in found.faults] == [(names, 1)]
            injected[kind].update(cases=1, caught=int(caught), named=int(named))

    print("| healthy bus | cases | failed | noted as out |\n|---|---|---|---|")
    for kind, n in healthy.items():
        print(f"| {kind} | {n['cases']} | {n['failed']} | {n['noted'] or ''} |")
    print("\n| fault | cases | caught | with the right fix |\n|---|---|---|---|")
    for kind, n in injected.items():
        print(f"| {kind} | {n['cases']} | {n['caught']} | {n['named']} |")


if __name__ == "__main__":
    main()
