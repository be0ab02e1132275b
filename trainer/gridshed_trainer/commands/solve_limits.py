"""For `solve`: each line and voltage that is past its limit with no action, or still is after the action."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.ols.restore import Island
from gridshed_trainer.ols.security import flow_mva, out_of_band, overloaded
from gridshed_trainer.study.labels import Labels
from gridshed_trainer.study.study import Study


def violations(study: Study, islands: Sequence[Island]) -> dict[str, list[dict[str, Any]]]:
    """The worst come first. A figure is None where there is no such power flow, or no action."""
    case, limits, labels = study.case, study.limits, Labels(study.case)
    lines: list[dict[str, Any]] = []
    voltages: list[dict[str, Any]] = []
    for island in islands:
        # An island has a restored state only if it has no unaided one.
        if not (state := island.unaided or island.restored):
            continue
        flows_before, vm_before = (flow_mva(state), state.vm_pu) if island.unaided else (None, None)
        flows_after, vm_after = _after(island)
        for k in np.flatnonzero(overloaded(state, limits)).tolist():
            limit = float(limits.rate_mva[k])
            lines.append(
                {
                    "branch": k + 1,
                    "name": labels.branch(k + 1),
                    "limit_mva": limit,
                    "loading_before": _at(flows_before, k, limit),
                    "loading_after": _at(flows_after, k, limit),
                }
            )
        for k in np.flatnonzero(out_of_band(state, limits)).tolist():
            bus = int(case.buses.number[k])
            voltages.append(
                {
                    "bus": bus,
                    "name": labels.bus_name(bus) or None,
                    "limit_pu": limits.vmin_pu if state.vm_pu[k] < limits.vmin_pu else limits.vmax_pu,
                    "vm_before_pu": _at(vm_before, k),
                    "vm_after_pu": _at(vm_after, k),
                }
            )
    lines.sort(key=lambda line: -(line["loading_before"] or line["loading_after"]))
    voltages.sort(key=lambda bus: -abs((bus["vm_before_pu"] or bus["vm_after_pu"]) - bus["limit_pu"]))
    return {"violated_lines": lines, "violated_voltages": voltages}


def _after(island: Island) -> tuple[Floats | None, Floats | None]:
    if island.solution.status == "optimal":
        return island.solution.flow_mva, island.solution.vm_pu
    return (flow_mva(island.restored), island.restored.vm_pu) if island.restored else (None, None)


def _at(values: Floats | None, index: int, scale: float = 1.0) -> float | None:
    return None if values is None else float(values[index]) / scale
