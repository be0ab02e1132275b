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
    y, live, injection, ratios, curvature, slope, _, _, rates, currents = program
    (x, price, bound_price, flow_price), near_bus, far_bus, shunt = point, y.near, y.far, y.shunt
    at_bus, at_end, cross = powers(y, x[VA], x[VM])
    stationarity, balance = np.empty(x.shape), np.zeros(price.shape)
    for row in range(len(x)):
        for bus in range(len(live)):
            cost = curvature[row, bus] * x[row, bus] + slope[row, bus]
            stationarity[row, bus] = cost + bound_price[row, bus] if live[bus] else 0.0
    for bus in range(len(live)):
        if live[bus]:
            ratio, needed, alpha, beta = (
                ratios[bus],
                at_bus[bus] - injection[bus],
                price[0, bus],
                price[1, bus],
            )
            balance[0, bus] = needed.real - x[RESERVE, bus] - x[SHED, bus]
            balance[1, bus] = needed.imag - x[QG, bus] - ratio * x[SHED, bus]
            stationarity[VM, bus] += 2 * x[VM, bus] * (alpha * shunt[bus].real - beta * shunt[bus].imag)
            stationarity[RESERVE, bus] -= alpha
            stationarity[SHED, bus] -= alpha + ratio * beta
            stationarity[QG, bus] -= beta
            for row in range(QG + 1, len(x)):
                balance[0, bus] -= x[row, bus]
                stationarity[row, bus] -= alpha

    excess, excess_gradient = np.full(len(at_end), -1.0), np.zeros((len(at_end), 4))
    for end in range(len(at_end)):
        near, far, rate, flow = np.uint64(near_bus[end]), np.uint64(far_bus[end]), rates[end], at_end[end]
        if not live[near]:
            continue
        vm, alpha, beta, inverse, sag = x[VM, near], price[0, near], price[1, near], 0.0, 0.0
        by_va, by_vm, _, by_far_vm = end_gradient(flow, cross[end], vm, x[VM, far])
        if rate > 0:
            inverse = 1 / rate
            excess[end] = ((flow.real**2 + flow.imag**2) * inverse - rate) / 2
            if len(currents) > 0 and currents[end]:
                excess[end], sag = excess[end] + rate * (1 - vm**2) / 2, rate * vm
        p, q, pull = flow.real * inverse, flow.imag * inverse, flow_price[end]
        angle, near_size = p * by_va.real + q * by_va.imag, p * by_vm.real + q * by_vm.imag - sag
        far_size = p * by_far_vm.real + q * by_far_vm.imag
        excess_gradient[end, 0], excess_gradient[end, 1] = angle, near_size
        excess_gradient[end, 2], excess_gradient[end, 3] = -angle, far_size
        turning = alpha * by_va.real + beta * by_va.imag + pull * angle
        stationarity[VA, near] += turning
        stationarity[VA, far] -= turning
        stationarity[VM, near] += alpha * by_vm.real + beta * by_vm.imag + pull * near_size
        stationarity[VM, far] += alpha * by_far_vm.real + beta * by_far_vm.imag + pull * far_size
    return Residuals(stationarity, balance, excess, excess_gradient, at_end, cross)


@kernel
def kkt_error(point: Point, lower: Floats, upper: Floats, at: Residuals) -> float:
    """The worst breach of balance, stationarity, limits, the signs of multipliers and complementarity.

    The last three are one measure: x = clip(x + multiplier) holds only if all of them do. Stationarity
    counts relative to the prices, at a hundredth: its terms are prices times admittances. NaN gives inf.
    """
    (x, prices, bound_price, flow_price), gradient, balance, excess = (
        point,
        at.stationarity,
        at.balance,
        at.excess,
    )
    worst, stationarity, price, total = 0.0, 0.0, 1.0, 0.0
    for bus in range(x.shape[1]):
        breach, steepest, summed = (
            max(abs(balance[0, bus]), abs(balance[1, bus])),
            0.0,
            balance[0, bus] + balance[1, bus],
        )
        for row in range(len(x)):
            clipped = min(max(x[row, bus] + bound_price[row, bus], lower[row, bus]), upper[row, bus])
            breach = max(breach, abs(x[row, bus] - clipped))
            steepest, summed = max(steepest, abs(gradient[row, bus])), summed + gradient[row, bus]
        worst, stationarity, total = max(worst, breach), max(stationarity, steepest), total + summed
        price = max(price, max(abs(prices[0, bus]), abs(prices[1, bus])))
    for end in range(len(excess)):
        worst = max(worst, abs(min(flow_price[end], -excess[end])))
    return max(worst, stationarity / (100 * price)) if np.isfinite(total) else np.inf


@kernel
def network_blocks(
    program: Program, point: Point, at: Residuals, flow_weight: Floats, blocks: Floats
) -> None:
    """[[H, Jᵀ], [J, 0]] as a block for each bus, then a (from, to) block for each branch.

    H is the Hessian of the Lagrangian in θ and V, plus flow_weight·∇excess·∇excessᵀ for each branch end.
    """
    y, live, rates, currents = program.y, program.live, program.rate, program.current
    near_bus, far_bus, own, shunt = y.near, y.far, y.own, y.shunt
    vm, price, flow_price = point.x[VM], point.price, point.flow_price
    at_end, cross, slopes = at.at_end, at.cross, at.excess_gradient
    buses, branches = len(live), len(rates) // 2
    blocks.fill(0.0)
    hessian = np.empty((4, 4))
    for end in range(2 * branches):
        near, far = np.uint64(near_bus[end]), np.uint64(far_bus[end])
        if not live[near]:
            continue
        gradient = end_gradient(at_end[end], cross[end], vm[near], vm[far])
        # ∇² Re(conj(w)·S), where w = α + jβ + flow_price·S/rate is what a change of S costs.
        bend = flow_price[end] / rates[end] if flow_price[end] != 0 else 0.0
        w = complex(price[0, near] + bend * at_end[end].real, price[1, near] + bend * at_end[end].imag)
        c, by_near, by_far = w.conjugate() * cross[end], 1 / vm[near], 1 / vm[far]
        hessian[0, 0] = hessian[2, 2] = -c.real
        hessian[0, 2] = hessian[2, 0] = c.real
        hessian[0, 1] = hessian[1, 0] = -c.imag * by_near
        hessian[0, 3] = hessian[3, 0] = -c.imag * by_far
        hessian[2, 1] = hessian[1, 2] = c.imag * by_near
        hessian[2, 3] = hessian[3, 2] = c.imag * by_far
        hessian[1, 3] = hessian[3, 1] = c.real * by_near * by_far
        hessian[1, 1], hessian[3, 3] = 2 * (w * own[end]).real, 0.0
        if flow_weight[end] > 0 or bend != 0:
            for a in range(4):
                for b in range(4):
                    hessian[a, b] += bend * (gradient[a] * gradient[b].conjugate()).real
                    hessian[a, b] += flow_weight[end] * slopes[end, a] * slopes[end, b]
            if len(currents) > 0 and currents[end]:
                hessian[1, 1] -= flow_price[end] * rates[end]
        between = np.uint64(buses + end if end < branches else buses + end - branches)
        for a in range(2):
            for b in range(2):
                blocks[near, a, b] += hessian[a, b]
                blocks[far, a, b] += hessian[2 + a, 2 + b]
                blocks[between, a, b] += hessian[a, 2 + b] if end < branches else hessian[b, 2 + a]
            blocks[near, a, ALPHA] += gradient[a].real
            blocks[near, a, BETA] += gradient[a].imag
            if end < branches:
                blocks[between, ALPHA, a], blocks[between, BETA, a] = (
                    gradient[2 + a].real,
                    gradient[2 + a].imag,
                )
            else:
                blocks[between, a, ALPHA], blocks[between, a, BETA] = (
                    gradient[2 + a].real,
                    gradient[2 + a].imag,
                )
    for bus in range(buses):
        if live[bus]:
            g, b = shunt[bus].real, shunt[bus].imag
            blocks[bus, VM, VM] += 2 * (price[0, bus] * g - price[1, bus] * b)
            blocks[bus, VM, ALPHA] += 2 * g * vm[bus]
            blocks[bus, VM, BETA] -= 2 * b * vm[bus]
            for a in range(2):
                blocks[bus, ALPHA, a], blocks[bus, BETA, a] = blocks[bus, a, ALPHA], blocks[bus, a, BETA]
