"""Newton's iteration for the power flow, as one compiled call."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid._block_lu import factor_blocks, solve_blocks
from gridshed_trainer.grid._elimination import Elimination
from gridshed_trainer.grid.balancing import Units, share_pickup, switch_q_limits
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.grid.compiled import kernel
from gridshed_trainer.grid.injection import fill_jacobian, powers
from gridshed_trainer.grid.network import Admittances
from gridshed_trainer.grid.state import Phasors

SOLVED, UNCOVERED, FAILED = range(3)
LOWEST_VM = 0.2  # an iterate below this is on its way to no operating point

_TOLERANCE = 1e-9  # per unit of power, at every bus
_LARGEST_VA_STEP, _LARGEST_VM_STEP = 1.0, 0.2
_FACTORS_WITHOUT_SWITCH = 12
# A step with the last factors costs a third of one with new factors. It pays while the mismatch falls so.
_REUSE_BELOW, _REUSE_FALL = 5e-2, 0.03


class Tactic(NamedTuple):
    switch_below: float  # Q limits are looked at once the mismatch is this small
    singly: bool
    steps: int  # with new factors
    keeps_q_limits: bool  # of the start


class Iterate(NamedTuple):
    va: Floats
    vm: Floats
    pickup: Floats  # by island
    q_limit: NDArray[np.int8]
    pg: Floats
    qg: Floats


@kernel
def converge(
    y: Admittances,
    units: Units,
    references: Indices,
    load: Phasors,
    at: Iterate,
    tactic: Tactic,
    plan: Elimination,
    values: Floats,
) -> tuple[int, Phasors]:
    """Moves `at`. Returns how it ended, and the power at each branch end."""
    step, by_pickup = np.empty(2 * len(load)), np.empty(2 * len(load))
    part, held = np.zeros(len(load)), units.regulated.copy()
    factors, last_switch, last = 0, 0, 0.0
    while True:
        covered = True
        for island in range(len(references)):
            covered &= share_pickup(units, island, at.pickup[island], at.pg, part)
        at_bus, at_end, cross = powers(y, at.va, at.vm)
        mismatch = _fill_mismatch(units, at, at_bus, load, held, step)
        switched = mismatch < tactic.switch_below and switch_q_limits(
            units, at.qg, at.vm, at.q_limit, tactic.singly
        )
        if switched:
            at_bus, at_end, cross = powers(y, at.va, at.vm)
            mismatch, last_switch = _fill_mismatch(units, at, at_bus, load, held, step), factors
        elif mismatch < _TOLERANCE:
            return SOLVED if covered else UNCOVERED, at_end
        if switched or not mismatch < min(_REUSE_BELOW, _REUSE_FALL * last):
            if factors == tactic.steps or factors - last_switch > _FACTORS_WITHOUT_SWITCH:
                return FAILED, at_end
            fill_jacobian(values, plan.slots, y, at.vm, at_end, cross, held, units.island, references)
            factor_blocks(plan, values)
            for bus in range(len(load)):
                by_pickup[2 * bus], by_pickup[2 * bus + 1] = part[bus], 0.0
            solve_blocks(plan, values, by_pickup)
            factors += 1
        solve_blocks(plan, values, step)
        if not _advance(at, step, by_pickup, units.island, references):
            return FAILED, at_end
        last = mismatch


@kernel
def _fill_mismatch(
    units: Units, at: Iterate, at_bus: Phasors, load: Phasors, held: Flags, side: Floats
) -> float:
    """Also sets the reactive outputs, and which voltages are held. Returns the largest mismatch."""
    regulated, qmin, qmax, q_limit, pg, qg = units.regulated, units.qmin, units.qmax, at.q_limit, at.pg, at.qg
    worst, total = 0.0, 0.0
    for bus in range(len(load)):
        needed, held[bus] = at_bus[bus] + load[bus], regulated[bus] and q_limit[bus] == 0
        limit = qmax[bus] if q_limit[bus] > 0 else qmin[bus]
        qg[bus] = needed.imag if held[bus] else limit
        p, q = pg[bus] - needed.real, qg[bus] - needed.imag
        side[2 * bus], side[2 * bus + 1] = p, q
        worst, total = max(worst, max(abs(p), abs(q))), total + (p + q)
    return worst if np.isfinite(total) else np.inf


@kernel
def _advance(at: Iterate, step: Floats, by_pickup: Floats, island: Indices, references: Indices) -> bool:
    """Move by step + pickup·by_pickup, with the pickup that leaves each reference angle alone."""
    pickup, va, vm = np.zeros(len(references) + 1), at.va, at.vm  # the last is for de-energised buses
    for k, bus in enumerate(references):
        pickup[k] = -step[2 * bus] / by_pickup[2 * bus]
    most_va, most_vm = _LARGEST_VA_STEP, _LARGEST_VM_STEP
    for bus in range(len(island)):
        step[2 * bus] += pickup[island[bus]] * by_pickup[2 * bus]
        step[2 * bus + 1] += pickup[island[bus]] * by_pickup[2 * bus + 1]
        most_va, most_vm = max(most_va, abs(step[2 * bus])), max(most_vm, abs(step[2 * bus + 1]))
    share = min(_LARGEST_VA_STEP / most_va, _LARGEST_VM_STEP / most_vm)
    for k in range(len(references)):
        at.pickup[k] += share * pickup[k]
    alive = True
    for bus in range(len(island)):
        va[bus] += share * step[2 * bus]
        vm[bus] += share * step[2 * bus + 1]
        alive &= vm[bus] > LOWEST_VM
    return alive
