"""`solve`: the AC-OLS of one outage, at nominal load or at one operating point."""

import argparse
import json
import math
from typing import TYPE_CHECKING, Any

from gridshed_agent.errors import InputError
from gridshed_trainer.commands.arguments import add_point, add_study, open_study, outage_of, study_at
from gridshed_trainer.commands.solve_text import FIGURES, as_text

if TYPE_CHECKING:
    from gridshed_trainer.commands.arguments import Commands
    from gridshed_trainer.grid.case import Contingency
    from gridshed_trainer.ols.restore import Island
    from gridshed_trainer.study.study import Study


def register(commands: "Commands") -> None:
    parser = commands.add_parser("solve", help="solve one outage, at nominal load or at one operating point")
    add_study(parser)
    parser.add_argument(
        "--branches", metavar="ROWS", help="lost branches, such as 38,127 or 'ALPHA to BRAVO, circuit 2'"
    )
    parser.add_argument("--generators", metavar="ROWS", help="lost generators, by row or by name")
    add_point(parser)
    parser.add_argument("--json", action="store_true", help="print the whole result as JSON")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    from gridshed_trainer.study.study import outage_fault

    study = study_at(open_study(arguments.study), arguments.at)
    contingency = outage_of(study, arguments.branches, arguments.generators)
    if cause := outage_fault(study.case, contingency):
        raise InputError(f"at {study.point_name}: {cause}" if study.point_name else cause, study.path)
    result = solve_outage(study, contingency)
    print(json.dumps(result, allow_nan=False) if arguments.json else as_text(study.case, result))
    return 1 if result["status"] == "infeasible" else 0


def solve_outage(study: "Study", contingency: "Contingency") -> dict[str, Any]:
    """The optimum for one outage, as `solve --json` prints it. A figure that does not exist is None."""
    import numpy as np

    from gridshed_trainer.commands.solve_limits import violations
    from gridshed_trainer.ols.restore import restore
    from gridshed_trainer.ols.security import loading
    from gridshed_trainer.study.labels import Labels

    labels = Labels(study.case)
    flow, pre, intact = study.power_flow(contingency), study.nominal, study.power_flow().network
    buses: list[dict[str, Any]] = [
        {"bus": int(number), "pg_mw": float(pg), "vset_pu": float(vset) if held else None}
        | dict.fromkeys(FIGURES)
        | {"name": labels.bus_name(int(number)) or None}
        for number, pg, vset, held in zip(
            study.case.buses.number, pre.pg_mw, intact.vset_pu, intact.regulated, strict=True
        )
    ]
    found = restore(flow, study.solver(flow.network), pre)
    solution, numbers = found.solution, study.case.buses.number
    for name in FIGURES:
        for bus, value in zip(buses, getattr(solution, name), strict=True):
            bus[name] = _number(value)
    loadings = [loading(island.unaided, study.limits) for island in found.islands if island.unaided]
    before = np.sum(loadings, axis=0)  # a branch carries nothing in the states of the other islands
    return {
        "contingency": str(contingency),
        "tripped": [
            *({"branch": row, "name": labels.branch(row)} for row in contingency.branches),
            *({"generator": row, "name": labels.unit(row)} for row in contingency.generators),
        ],
        "point": study.point_name or None,
        "status": solution.status,
        "cause": solution.cause or None,
        "acts_in_time": found.defence,
        "cost_per_hour": _number(solution.cost_per_hour),
        "total_shed_mw": _number(solution.shed_mw.sum()),
        "max_loading_before": float(before.max(initial=0)) if loadings else None,
        "worst_branch": int(before.argmax()) + 1 if before.any() else None,
        "rating": study.settings.limits.rating,
        **violations(study, found.islands),
        "lost_load_mw": found.lost_load_mw,
        "lost_buses": numbers[found.lost_buses].tolist(),
        "dispatch_cost_per_hour": study.dispatch.cost_per_hour,
        "islands": [_island(study, island) for island in found.islands],
        "buses": buses,
    }


def _island(study: "Study", island: "Island") -> dict[str, Any]:
    solution, members, load_mw = island.solution, island.buses, study.nominal.pd_mw
    outside_limits = None
    if solution.status == "infeasible" and (state := island.restored):
        outside_limits = {
            "shed_mw": float((load_mw - state.pd_mw)[members].sum()),
            "lowest_vm_pu": float(state.vm_pu[members].min()),
        }
    return {
        "buses": study.case.buses.number[members].tolist(),
        "load_mw": float(load_mw[members].clip(min=0).sum()),
        "status": solution.status,
        "cause": solution.cause or None,
        "acts_in_time": island.defence,
        "deficit_mw": island.deficit_mw,
        "freq_hz_before": float(island.unaided.freq_hz[members][0]) if island.unaided else None,
        "cost_per_hour": _number(solution.cost_per_hour),
        "total_shed_mw": _number(solution.shed_mw.sum()),
        "outside_limits": outside_limits,
    }


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
