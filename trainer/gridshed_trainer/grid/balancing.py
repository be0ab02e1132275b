"""How the units respond in a power flow: they share an imbalance, and hold their voltage while they can."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.grid.compiled import kernel

# Per unit. An optimal dispatch puts many units exactly on a Q limit, where rounding must not switch them.
_DEADBAND = 1e-8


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
def share_pickup(units: Units, pickup: Floats) -> tuple[Floats, Floats, bool]:
    """Each bus's output, its part in a further pickup of its island, and whether the limits were enough.

    Past the last limit all units go on in proportion, so that an iterate on the way may lie there.
    """
    output, part = units.schedule.copy(), np.zeros(len(units.schedule))
    covered = True
    for island in range(len(pickup)):
        members = np.flatnonzero((units.island == island) & (units.weight > 0))
        free, left = members, pickup[island]
        while len(free):
            level = left / units.weight[free].sum()
            inside = np.empty(len(free), np.bool_)
            for k, bus in enumerate(free):
                wanted = units.schedule[bus] + level * units.weight[bus]
                output[bus] = min(max(wanted, units.pmin[bus]), units.pmax[bus])
                inside[k] = output[bus] == wanted
                if not inside[k]:
                    left -= output[bus] - units.schedule[bus]
            if inside.all():
                break
            free = free[inside]
        sharing = free if len(free) else members
        part[sharing] = units.weight[sharing] / units.weight[sharing].sum()
        if not len(free):
            output[members] += left * part[members]
            covered = covered and abs(left) < 1e-6
    return output, part, covered


@kernel
def switch_q_limits(units: Units, qg: Floats, vm: Floats, q_limit: NDArray[np.int8], singly: bool) -> bool:
    """PV → PQ past a Q limit, PQ → PV once the voltage crosses its setpoint. True if any unit switched."""
    wanted, excess = q_limit.copy(), np.zeros(len(vm))
    for bus in np.flatnonzero(units.regulated):
        if q_limit[bus] != 0:
            wanted[bus], excess[bus] = 0, q_limit[bus] * (vm[bus] - units.vset[bus])
        elif qg[bus] > units.qmax[bus]:
            wanted[bus], excess[bus] = 1, qg[bus] - units.qmax[bus]
        else:
            wanted[bus], excess[bus] = -1, units.qmin[bus] - qg[bus]
    worst = excess.max()
    for bus in np.flatnonzero(excess > _DEADBAND):
        if not singly or excess[bus] == worst:
            q_limit[bus] = wanted[bus]
            if wanted[bus] == 0:
                vm[bus] = units.vset[bus]
    return bool(worst > _DEADBAND)
