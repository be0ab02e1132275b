"""The power flows after many outages of branches, as one compiled call."""

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid._elimination import Elimination
from gridshed_trainer.grid._flow_newton import SOLVED, Iterate, Tactic, converge
from gridshed_trainer.grid.balancing import Units
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.grid.compiled import kernel
from gridshed_trainer.grid.network import Admittances
from gridshed_trainer.grid.state import Phasors


@kernel
def converge_each(
    y: Admittances,
    units: Units,
    references: Indices,
    load: Phasors,
    each: Iterate,
    tactic: Tactic,
    plan: Elimination,
    values: Floats,
    lost: Indices,
) -> tuple[Flags, Phasors]:
    """`lost` has a branch, from 0, for each row of the arrays in `each`. No loss may split the grid.

    Moves `each`. Returns which rows were solved, and their powers at each branch end.
    """
    own, mutual, branches = y.own.copy(), y.mutual.copy(), len(y.near) // 2
    after = Admittances(y.near, y.far, own, mutual, y.shunt, y.fixed)
    solved, at_ends = np.zeros(len(lost), np.bool_), np.empty((len(lost), 2 * branches), np.complex128)
    for k, branch in enumerate(lost):
        for end in (branch, branches + branch):
            own[end] = mutual[end] = 0.0
        at = Iterate(each.va[k], each.vm[k], each.pickup[k], each.q_limit[k], each.pg[k], each.qg[k])
        result, at_end = converge(after, units, references, load, at, tactic, plan, values)
        solved[k] = result == SOLVED
        for end in range(2 * branches):
            at_ends[k, end] = at_end[end]
        for end in (branch, branches + branch):
            own[end], mutual[end] = y.own[end], y.mutual[end]
    return solved, at_ends
