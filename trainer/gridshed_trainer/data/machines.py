"""Draws how a grid's machines and loads answer an event in its first seconds.

A study has no dynamic data, so the ranges are wide enough to hold any usual machine, exciter and load.
benchmarks/short_term.py compares them with a simulation through time.
"""

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.short_term import Injections, ShortTermFlow
from gridshed_trainer.grid.state import State

_SMALLEST_UNIT = (0.1, 1.5)  # of the case's base: the limits of a small unit say little of its size
# Per unit on the machine's base: from a fast exciter, which holds the terminal voltage, to about X'd.
_REACTANCE, _TRANSIENT_REACTANCE = (0.008, 0.35), 0.3
_EXPONENT, _EXPONENT_SCATTER = 2.0, 0.4
_SCATTER = 0.7  # the largest σ of the logarithm of a unit's reactance and share, about the sample's
# A fault saturates the machines next to it and swings the distant ones, so it is felt beyond its first dip.
_REACH = 0.6

# What a mean over the swings leaves of them. Each is the range of a σ, which is drawn for the sample.
_SWING_MW = (0.004, 0.06)  # for each MVA of a unit, and each radian that the event turns it against the rest
_KICK_MW = (0.002, 0.03)  # for each MW of a unit whose voltage a fault takes to zero
_RECOVERY_PU = (0.005, 0.06)  # of the voltage that such a unit holds
_SWING_PU = (0.005, 0.08)  # of a unit's voltage, for each radian that it is turned
_SETTLING = (0.05, 0.4)  # of the voltage that an exciter has to make up


def draw_injections(
    flow: ShortTermFlow,
    pre: State,
    post: State,
    output_mw: Floats,
    fault_bus: int | None,
    rng: np.random.Generator,
) -> Injections:
    """`post` is the steady state after the event, and `output_mw` what its units gave before."""
    network, buses = flow.network, len(output_mw)
    size_mva, surviving = _sizes(network, rng)
    vm_pu = np.where(pre.energised, pre.vm_pu, np.where(post.energised, post.vm_pu, 1.0))
    scatter = np.exp(rng.uniform(0, _SCATTER) * rng.standard_normal((2, buses)))
    regulating_mva = size_mva * network.regulated
    stiffness_mvar = regulating_mva / np.minimum(_spread(_REACTANCE, rng) * scatter[0], 2 * _REACTANCE[1])
    # A condenser has inertia and no governor, so its share passes as the frequency settles.
    share = size_mva * scatter[1] * np.where(network.pmax_mw > 0, 1.0, rng.random() ** 2)

    turned_rad = (post.va_rad - pre.va_rad) * pre.energised
    turned_rad -= _island_mean(network, turned_rad, size_mva)
    swing_mw = _residual(_SWING_MW, size_mva * turned_rad, rng)
    more_mvar = (post.qg_mvar - pre.qg_mvar * surviving) / np.maximum(size_mva, 1.0)
    off_pu = _residual(_SETTLING, more_mvar * _TRANSIENT_REACTANCE, rng)
    off_pu += _residual(_SWING_PU, turned_rad, rng)
    if fault_bus is not None and network.energised[fault_bus]:
        dip = flow.dip(post, fault_bus, regulating_mva / _TRANSIENT_REACTANCE) ** _REACH
        swing_mw += _residual(_KICK_MW, dip * (np.abs(output_mw) + 0.2 * size_mva), rng)
        off_pu += _residual(_RECOVERY_PU, dip, rng)

    governed = rng.random() ** 2  # how far the units have come towards their steady output
    return Injections(
        vm_pu=vm_pu,
        pd_mw=post.pd_mw,
        qd_mvar=post.qd_mvar,
        p_exponent=_exponents(buses, rng),
        q_exponent=_exponents(buses, rng),
        pg_mw=output_mw + governed * (post.pg_mw - output_mw) + swing_mw,
        qg_mvar=pre.qg_mvar * surviving + off_pu * regulating_mva / _TRANSIENT_REACTANCE,
        share=share,
        stiffness_mvar=stiffness_mvar,
    )


def _sizes(network: Network, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """By bus: the MVA of the units that run, and which share that is of those in service."""
    case, units = network.case, network.case.generators
    reactive_mvar = np.nan_to_num(np.maximum(units.qmax_mvar, -units.qmin_mvar), posinf=0.0)
    size_mva = np.maximum(
        np.hypot(units.pmax_mw, reactive_mvar), case.base_mva * _spread(_SMALLEST_UNIT, rng)
    )
    running, in_service = (
        np.bincount(units.bus, size_mva * counted, len(case.buses)).astype(np.float64)
        for counted in (network.running, units.in_service)
    )
    return running, running / np.where(in_service > 0, in_service, 1.0)


def _island_mean(network: Network, values: Floats, weights: Floats) -> Floats:
    totals, weighted = (np.bincount(network.island + 1, x)[1:] for x in (weights, weights * values))
    return np.asarray((weighted / totals)[network.island])


def _exponents(buses: int, rng: np.random.Generator) -> Floats:
    """Constant power and constant impedance are common in models, so each end gets a share of its own."""
    common = _EXPONENT * np.clip(rng.uniform(-0.15, 1.15), 0, 1)
    scatter = _EXPONENT_SCATTER * max(rng.uniform(-1, 1.5), 0)
    return np.asarray(np.clip(common + scatter * rng.standard_normal(buses), 0, _EXPONENT))


def _residual(sigmas: tuple[float, float], disturbance: Floats, rng: np.random.Generator) -> Floats:
    """In proportion to each unit's disturbance; half of the variance is common, as in one mode of a swing."""
    draws = (rng.standard_normal() + rng.standard_normal(len(disturbance))) / 2**0.5
    return np.asarray(_spread(sigmas, rng) * disturbance * draws)


def _spread(bounds: tuple[float, float], rng: np.random.Generator) -> float:
    """Uniform in the logarithm."""
    return float(bounds[0] * (bounds[1] / bounds[0]) ** rng.random())
