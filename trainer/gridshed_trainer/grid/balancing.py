"""How the units respond in a power flow: they share an imbalance, and hold their voltage while they can."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.grid.compiled import kernel

# Per unit. An optimal dispatch puts many units exactly on a Q limit, where rounding must not switch them.
_DEADBAND = 1e-8
_UNCOVERED = 1e-6


class Units(NamedTuple):
    """By bus, in per unit."""

    island: Indices
    schedule: Floats
    pmin: Floats
    pmax: Floats
    weight: Floats
    regulated: Flags
    vset: Floats
    qmin: Floats
    qmax: Floats


@kernel
def share_pickup(units: Units, island: int, pickup: float, output: Floats, part: Floats) -> bool:
    """Set the outputs in an island, and each unit's part in a further pickup. False if limits are passed.

    Past the last limit all units go on in proportion, so that an iterate on the way may lie there.
    """
    level, free = 0.0, -1.0
    for _ in range(len(output) + 1):
        # The total is piecewise linear in the level, and each pass that saturates no further unit is exact.
        left, was_free, free, capacity = pickup, free, 0.0, 0.0
        for bus in range(len(output)):
            if units.island[bus] == island:
                wanted = units.schedule[bus] + level * units.weight[bus]
                output[bus] = min(max(wanted, units.pmin[bus]), units.pmax[bus])
                part[bus] = units.weight[bus] if output[bus] == wanted else 0.0
                left -= output[bus] - units.schedule[bus]
                free, capacity = free + part[bus], capacity + units.weight[bus]
        if free in (0.0, was_free):
            break
        level += left / free
    for bus in range(len(output)):
        if units.island[bus] == island:
            part[bus] = part[bus] / free if free > 0 else units.weight[bus] / capacity
            output[bus] += left * part[bus]
    return free > 0 or abs(left) < _UNCOVERED


@kernel
def switch_q_limits(units: Units, qg: Floats, vm: Floats, q_limit: NDArray[np.int8], singly: bool) -> bool:
    """PV → PQ past a Q limit, PQ → PV once the voltage crosses its setpoint. True if any unit switched."""
    regulated, vset, qmin, qmax = units.regulated, units.vset, units.qmin, units.qmax

    def excess(bus: int) -> float:
        at_limit = q_limit[bus] * (vm[bus] - vset[bus])
        held = max(qg[bus] - qmax[bus], qmin[bus] - qg[bus]) if regulated[bus] else 0.0
        return float(at_limit if q_limit[bus] != 0 else held)

    worst = 0.0
    for bus in range(len(vm)):
        worst = max(worst, excess(bus))
    if not worst > _DEADBAND:
        return False
    for bus in range(len(vm)):
        if excess(bus) > _DEADBAND and (excess(bus) == worst or not singly):
            if q_limit[bus] != 0:
                q_limit[bus], vm[bus] = 0, vset[bus]
            else:
                q_limit[bus] = 1 if qg[bus] > qmax[bus] else -1
    return True
