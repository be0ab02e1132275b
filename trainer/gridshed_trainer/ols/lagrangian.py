"""First and second derivatives of a program's Lagrangian, and the KKT conditions that they define."""

from typing import NamedTuple

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.compiled import kernel
from gridshed_trainer.grid.injection import end_gradient, powers
from gridshed_trainer.grid.state import Phasors
from gridshed_trainer.ols.program import QG, RESERVE, SHED, VA, VM, Point, Program

ALPHA, BETA = 2, 3  # a bus's block of the KKT matrix is ordered θ, V, α, β


class Residuals(NamedTuple):
    stationarity: Floats  # [row, bus]: ∂L/∂x, with every multiplier of the point
    balance: Floats  # [2, bus]
    excess: Floats  # by branch end: (|S|² − rate²) / (2·rate), or −1 where there is no limit
    excess_gradient: Floats  # [end, 4]: by θ_near, V_near, θ_far and V_far
    at_end: Phasors
    cross: Phasors


@kernel
def residuals(program: Program, point: Point) -> Residuals:
    y, x, price = program.y, point.x, point.price
    at_bus, at_end, cross = powers(y, x[VA], x[VM])
    stationarity, balance = np.zeros(x.shape), np.zeros(price.shape)
    for bus in range(len(at_bus)):
        if program.live[bus]:
            for row in range(5):
                cost = program.curvature[row, bus] * x[row, bus] + program.slope[row, bus]
                stationarity[row, bus] = cost + point.bound_price[row, bus]
            ratio, needed = program.mvar_per_mw[bus], at_bus[bus] - program.injection[bus]
            balance[0, bus] = needed.real - x[RESERVE, bus] - x[SHED, bus]
            balance[1, bus] = needed.imag - x[QG, bus] - ratio * x[SHED, bus]
            shunt = price[0, bus] * y.shunt[bus].real - price[1, bus] * y.shunt[bus].imag
            stationarity[VM, bus] += 2 * x[VM, bus] * shunt
            stationarity[RESERVE, bus] -= price[0, bus]
            stationarity[SHED, bus] -= price[0, bus] + ratio * price[1, bus]
            stationarity[QG, bus] -= price[1, bus]

    excess, excess_gradient = np.full(len(at_end), -1.0), np.zeros((len(at_end), 4))
    for end in range(len(at_end)):
        near, far, rate, flow = y.near[end], y.far[end], program.rate[end], at_end[end]
        if not program.live[near]:
            continue
        gradient, inverse = end_gradient(flow, cross[end], x[VM, near], x[VM, far]), 0.0
        if rate > 0:
            inverse = 1 / rate
            excess[end] = ((flow.real**2 + flow.imag**2) * inverse - rate) / 2
        current = rate > 0 and len(program.current) > 0 and program.current[end]
        if current:
            excess[end] += rate * (1 - x[VM, near] ** 2) / 2
        for k in range(4):
            p, q = gradient[k].real, gradient[k].imag
            excess_gradient[end, k] = (flow.real * p + flow.imag * q) * inverse
            if current and k == 1:
                excess_gradient[end, k] -= rate * x[VM, near]
            stationarity[k % 2, near if k < 2 else far] += (
                price[0, near] * p + price[1, near] * q + point.flow_price[end] * excess_gradient[end, k]
            )
    return Residuals(stationarity, balance, excess, excess_gradient, at_end, cross)


@kernel
def kkt_error(point: Point, lower: Floats, upper: Floats, at: Residuals) -> float:
    """The worst breach of balance, stationarity, limits, the signs of multipliers and complementarity.

    The last three are one measure: x = clip(x + multiplier) holds only if all of them do. Stationarity
    counts relative to the prices, at a hundredth: its terms are prices times admittances. NaN gives inf.
    """
    worst, stationarity, price, total = 0.0, 0.0, 1.0, 0.0
    for bus in range(point.x.shape[1]):
        for row in range(5):
            value = point.x[row, bus]
            clipped = min(max(value + point.bound_price[row, bus], lower[row, bus]), upper[row, bus])
            worst = max(worst, abs(value - clipped))
            stationarity = max(stationarity, abs(at.stationarity[row, bus]))
            total += at.stationarity[row, bus]
        for k in range(2):
            worst, price = max(worst, abs(at.balance[k, bus])), max(price, abs(point.price[k, bus]))
            total += at.balance[k, bus]
    for end in range(len(at.excess)):
        worst = max(worst, abs(min(point.flow_price[end], -at.excess[end])))
    return max(worst, stationarity / (100 * price)) if np.isfinite(total) else np.inf


@kernel
def network_blocks(
    program: Program, point: Point, at: Residuals, flow_weight: Floats, blocks: Floats
) -> None:
    """[[H, Jᵀ], [J, 0]] as a block for each bus, then a (from, to) block for each branch.

    H is the Hessian of the Lagrangian in θ and V, plus flow_weight·∇excess·∇excessᵀ for each branch end.
    """
    y, vm, buses, branches = program.y, point.x[VM], len(program.live), len(program.rate) // 2
    blocks.fill(0.0)
    hessian = np.empty((4, 4))
    for end in range(2 * branches):
        near, far = y.near[end], y.far[end]
        if not program.live[near]:
            continue
        gradient = end_gradient(at.at_end[end], at.cross[end], vm[near], vm[far])
        _end_hessian(program, point, at, end, hessian)
        if flow_weight[end] > 0 or point.flow_price[end] != 0:
            bend = point.flow_price[end] / program.rate[end]
            for a in range(4):
                for b in range(4):
                    hessian[a, b] += bend * (gradient[a] * gradient[b].conjugate()).real
                    hessian[a, b] += (
                        flow_weight[end] * at.excess_gradient[end, a] * at.excess_gradient[end, b]
                    )
            if len(program.current) > 0 and program.current[end]:
                hessian[1, 1] -= point.flow_price[end] * program.rate[end]
        between = blocks[buses + end] if end < branches else blocks[buses + end - branches].T
        for a in range(2):
            for b in range(2):
                blocks[near, a, b] += hessian[a, b]
                blocks[far, a, b] += hessian[2 + a, 2 + b]
                between[a, b] += hessian[a, 2 + b]
            blocks[near, a, ALPHA] += gradient[a].real
            blocks[near, a, BETA] += gradient[a].imag
            between[ALPHA, a] += gradient[2 + a].real
            between[BETA, a] += gradient[2 + a].imag
    for bus in range(buses):
        if program.live[bus]:
            g, b = y.shunt[bus].real, y.shunt[bus].imag
            blocks[bus, VM, VM] += 2 * (point.price[0, bus] * g - point.price[1, bus] * b)
            blocks[bus, VM, ALPHA] += 2 * g * vm[bus]
            blocks[bus, VM, BETA] -= 2 * b * vm[bus]
            for a in range(2):
                blocks[bus, ALPHA, a], blocks[bus, BETA, a] = blocks[bus, a, ALPHA], blocks[bus, a, BETA]


@kernel
def _end_hessian(program: Program, point: Point, at: Residuals, end: int, hessian: Floats) -> None:
    """∇² Re(conj(w)·S), where w = α + jβ + flow_price·S/rate is what a change of S costs."""
    near, far = program.y.near[end], program.y.far[end]
    w = complex(point.price[0, near], point.price[1, near])
    if point.flow_price[end] != 0:
        w += point.flow_price[end] / program.rate[end] * at.at_end[end]
    c, by_near, by_far = w.conjugate() * at.cross[end], 1 / point.x[VM, near], 1 / point.x[VM, far]
    hessian[0, 0] = hessian[2, 2] = -c.real
    hessian[0, 2] = hessian[2, 0] = c.real
    hessian[0, 1] = hessian[1, 0] = -c.imag * by_near
    hessian[0, 3] = hessian[3, 0] = -c.imag * by_far
    hessian[2, 1] = hessian[1, 2] = c.imag * by_near
    hessian[2, 3] = hessian[3, 2] = c.imag * by_far
    hessian[1, 3] = hessian[3, 1] = c.real * by_near * by_far
    hessian[1, 1], hessian[3, 3] = 2 * (w * program.y.own[end]).real, 0.0
