"""The interior-point method's arithmetic on its inequalities, as compiled loops."""

from typing import NamedTuple

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid._elimination import Places
from gridshed_trainer.grid.compiled import kernel
from gridshed_trainer.ols.kkt import BOUND_WEIGHT, FLOW_WEIGHT, Terms
from gridshed_trainer.ols.program import FLOW_PENALTY, QG, RESERVE_PENALTY, VOLTAGE_PENALTY, Program

_NEVER = 1e8  # the penalty of a bound that is not to give way
_BOUND_PENALTIES = np.array([_NEVER, VOLTAGE_PENALTY, RESERVE_PENALTY, _NEVER, _NEVER])


class Inequalities(NamedTuple):
    """A program's finite bounds and then its flow limits, as one vector c."""

    fixed: Flags  # like x: a variable with no room, whose bounds are left out
    variable: Places  # by bound: its place in x
    sign: Floats  # by bound
    ends: Places  # by flow limit
    offset: Floats
    penalty: Floats
    least_compliance: Floats


def inequalities(program: Program) -> Inequalities:
    lower, upper = program.lower.ravel(), program.upper.ravel()
    free = upper - lower > 1e-9
    below, above = np.flatnonzero(free & np.isfinite(lower)), np.flatnonzero(free & np.isfinite(upper))
    variable, ends = np.append(below, above), np.flatnonzero(program.rate > 0)
    rows, each = np.minimum(variable // len(program.live), QG), np.ones(len(ends))
    return Inequalities(
        ~free.reshape(program.lower.shape),
        variable.astype(np.uint32),
        np.repeat([-1.0, 1.0], [len(below), len(above)]),
        ends.astype(np.uint32),
        np.concatenate([lower[below], -upper[above], 0 * each]),
        np.append(_BOUND_PENALTIES[rows], FLOW_PENALTY * each),
        np.append(np.full(len(variable), 1 / BOUND_WEIGHT), each / FLOW_WEIGHT),
    )


@kernel
def gather(limits: Inequalities, by_variable: Floats, by_end: Floats) -> Floats:
    variable, sign, ends, flat = limits.variable, limits.sign, limits.ends, by_variable.ravel()
    values = np.empty(len(variable) + len(ends))
    for k in range(len(variable)):
        values[k] = sign[k] * flat[variable[k]]
    for k in range(len(ends)):
        values[len(variable) + k] = by_end[ends[k]]
    return values


@kernel
def scatter(limits: Inequalities, values: Floats, at_fixed: Floats, end_count: int, signed: bool) -> Terms:
    variable, sign, ends, fixed = limits.variable, limits.sign, limits.ends, limits.fixed.ravel()
    bound, flow, given = np.empty(len(fixed)), np.zeros(end_count), at_fixed.ravel()
    for k in range(len(fixed)):
        bound[k] = given[k] if fixed[k] else 0.0
    for k in range(len(variable)):
        bound[variable[k]] += sign[k] * values[k] if signed else values[k]
    for k in range(len(ends)):
        flow[ends[k]] = values[len(variable) + k]
    return Terms(bound.reshape(at_fixed.shape), flow)


@kernel
def drift_towards(aim: Floats, c: Floats, stiffness: Floats, dual: Floats) -> Floats:
    """How far each z moves towards slack·dual = aim if x stays where it is."""
    drift = np.empty(len(c))
    for k in range(len(c)):
        drift[k] = stiffness[k] * (c[k] + aim[0, k] / dual[0, k] - aim[1, k] / dual[1, k])
    return drift


@kernel
def slack_step(
    aim: Floats, drift: Floats, stiffness: Floats, change: Floats, slack: Floats, dual: Floats
) -> tuple[Floats, Floats, Floats]:
    """Δslack and Δdual for a `change` of c, and how steeply a slack and a dual fall, as shares of it."""
    by_slack, by_dual, falls = np.empty(slack.shape), np.empty(slack.shape), np.zeros(2)
    for row in range(2):
        for k in range(len(drift)):
            by_dual[row, k] = (1 - 2 * row) * (drift[k] + stiffness[k] * change[k])
            by_slack[row, k] = (aim[row, k] - slack[row, k] * by_dual[row, k]) / dual[row, k] - slack[row, k]
    for kind, (values, moves) in enumerate(
        ((slack.ravel(), by_slack.ravel()), (dual.ravel(), by_dual.ravel()))
    ):
        steepest = 0.0
        for k in range(len(values)):
            if -moves[k] > steepest * values[k]:
                steepest = -moves[k] / values[k]
        falls[kind] = steepest
    return by_slack, by_dual, falls


@kernel
def products(slack: Floats, dual: Floats, by_slack: Floats, by_dual: Floats, lengths: Floats) -> Floats:
    """slack·dual after a primal and a dual step of these lengths."""
    after, primal_length, dual_length = np.empty(slack.shape), lengths[0], lengths[1]
    for row in range(2):
        for k in range(slack.shape[1]):
            moved = slack[row, k] + primal_length * by_slack[row, k]
            after[row, k] = moved * (dual[row, k] + dual_length * by_dual[row, k])
    return after


@kernel
def recentred(target: Floats, reached: Floats, aim: float) -> Floats:
    """A target that pulls the products `reached` to within a factor of 10 of `aim`."""
    pulled = np.empty(target.shape)
    for row in range(2):
        for k in range(target.shape[1]):
            pull = min(max(reached[row, k], aim / 10), aim * 10) - reached[row, k]
            pulled[row, k] = target[row, k] + max(pull, -10 * aim)
    return pulled
