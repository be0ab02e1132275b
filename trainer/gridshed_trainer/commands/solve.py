"""`solve`: one AC-OLS at nominal load."""

import argparse
import json
import math
from typing import TYPE_CHECKING, Any

from gridshed_agent.errors import InputError
from gridshed_trainer.commands.arguments import add_study, open_study, rows

if TYPE_CHECKING:
    from gridshed_trainer.commands.arguments import Commands
    from gridshed_trainer.grid.case import Contingency
    from gridshed_trainer.study.study import Study

_FIGURES = ("reserve_mw", "shed_mw", "alpha", "alpha_shed")
_SHOWN_MW = 0.005


def register(commands: "Commands") -> None:
    parser = commands.add_parser("solve", help="solve one outage at nominal load")
    add_study(parser)
    parser.add_argument(
        "--branches", type=rows, default=(), metavar="ROWS", help="lost branches, such as 38,127"
    )
    parser.add_argument("--generators", type=rows, default=(), metavar="ROWS", help="lost generators")
    parser.add_argument("--json", action="store_true", help="print the whole result as JSON")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    from gridshed_trainer.grid.case import Contingency
    from gridshed_trainer.study.study import outage_fault

    study = open_study(arguments.study)
    contingency = Contingency(arguments.branches, arguments.generators)
    if cause := outage_fault(study.case, contingency):
        raise InputError(cause, study.path)
    result = solve_outage(study, contingency)
    print(json.dumps(result, allow_nan=False) if arguments.json else _table(result))
    return 1 if result["status"] == "infeasible" else 0


def solve_outage(study: "Study", contingency: "Contingency") -> dict[str, Any]:
    """What `solve --json` prints. A figure that does not exist is None."""
    from gridshed_trainer.grid.state import CollapseError
    from gridshed_trainer.ols.security import loading

    flow, pre, intact = study.power_flow(contingency), study.nominal, study.power_flow().network
    buses: list[dict[str, Any]] = [
        {"bus": int(number), "pg_mw": float(pg), "vset_pu": float(vset) if held else None}
        | dict.fromkeys(_FIGURES)
        for number, pg, vset, held in zip(
            study.case.buses.number, pre.pg_mw, intact.vset_pu, intact.regulated, strict=True
        )
    ]
    result: dict[str, Any] = {
        "contingency": str(contingency),
        "status": "infeasible",
        **dict.fromkeys(("cause", "cost_per_hour", "total_shed_mw", "max_loading_before", "lost_load_mw")),
        "dispatch_cost_per_hour": study.dispatch.cost_per_hour,
        "buses": buses,
    }
    try:
        post = flow.solve(pre.pd_mw, pre.qd_mvar, start=pre)
    except CollapseError as error:
        return result | {"cause": f"collapse: {error}"}
    solution = study.solver(flow.network).solve(pre, post)
    for name in _FIGURES:
        for bus, value in zip(buses, getattr(solution, name), strict=True):
            bus[name] = _number(value)
    return result | {
        "status": solution.status,
        "cause": solution.cause or None,
        "cost_per_hour": _number(solution.cost_per_hour),
        "total_shed_mw": _number(solution.shed_mw.sum()),
        "max_loading_before": float(loading(post, study.limits).max(initial=0)),
        "lost_load_mw": post.lost_load_mw,
    }


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _table(result: dict[str, Any]) -> str:
    lines = [
        f"{result['contingency']}: {result['status']}" + (f" ({result['cause']})" if result["cause"] else "")
    ]
    if result["max_loading_before"] is not None:
        lines.append(f"worst line with no action: {100 * result['max_loading_before']:.1f}% of its limit")
    if result["lost_load_mw"]:
        lines.append(f"lost in islands without generation: {result['lost_load_mw']:.2f} MW")
    if result["status"] == "optimal":
        lines.append(f"shed {result['total_shed_mw']:.2f} MW, at a cost of {result['cost_per_hour']:.1f} $/h")
        lines += ["", "".join(f"{title:>12}" for title in ("bus", *_FIGURES))]
        lines += [
            f"{bus['bus']:>12}" + "".join(f"{bus[name]:>12.2f}" for name in _FIGURES)
            for bus in result["buses"]
            if max(abs(bus["reserve_mw"]), bus["shed_mw"]) >= _SHOWN_MW
        ]
    return "\n".join(lines)
