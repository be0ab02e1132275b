"""The network equations as CasADi expressions, and the Ipopt settings that all problems share."""

from typing import Any, NamedTuple

import casadi
import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.grid.network import Admittances

Expression = Any  # a CasADi matrix, symbolic or numeric

QUIET = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.option_file_name": "",  # or a stray ipopt.opt in the working folder would change the labels
}


class Powers(NamedTuple):
    p: Expression  # leaving each bus
    q: Expression
    flow_squared: Expression  # by branch end


def coefficients(y: Admittances) -> Floats:
    return np.concatenate([y.own.real, y.own.imag, y.mutual.real, y.mutual.imag, y.shunt.real, y.shunt.imag])


def symbolic_powers(near: Indices, far: Indices, y: Expression, va: Expression, vm: Expression) -> Powers:
    """`y` holds the admittances in the order of `coefficients`, as numbers or as symbols."""
    buses, ends = va.numel(), len(near)
    offsets = np.cumsum([0, ends, ends, ends, ends, buses, buses]).tolist()
    g_own, b_own, g, b, g_shunt, b_shunt = casadi.vertsplit(y, offsets)
    i, k = near[: ends // 2].tolist(), far[: ends // 2].tolist()
    product, angle = vm[i, 0] * vm[k, 0], va[i, 0] - va[k, 0]
    cos, sin = product * casadi.cos(angle), product * casadi.sin(angle)
    cos, sin = casadi.vertcat(cos, cos), casadi.vertcat(sin, -sin)
    squared = vm**2
    p = g_own * squared[near.tolist(), 0] + g * cos + b * sin
    q = -b_own * squared[near.tolist(), 0] + g * sin - b * cos
    gather = incidence(near, buses)
    return Powers(gather @ p + g_shunt * squared, gather @ q - b_shunt * squared, p**2 + q**2)


def incidence(bus: Indices, buses: int) -> Expression:
    """The matrix that sums elements into their buses."""
    return casadi.DM(casadi.Sparsity.triplet(buses, len(bus), bus.tolist(), list(range(len(bus)))), 1.0)
