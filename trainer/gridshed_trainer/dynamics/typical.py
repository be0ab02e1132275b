"""Machine data drawn at random over textbook ranges, for units that have none."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gridshed_trainer.dynamics.machines import Device, Machine, Outputs

_STATIC_SHARE = 0.55  # of the exciters; the others are DC machines
_LEAST_FIELD_PU = 0.1
_VALVE_MARGIN = 1e-5  # so that a unit at a P limit starts just inside it


@dataclass(frozen=True)
class Damping:
    """Drawn once for a grid. Draws by unit alone would average out, and damp every grid alike."""

    stabilised_share: float  # of the generators with a static exciter
    per_inertia: float  # the mean of D/H

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "Damping":
        return cls(rng.uniform(0.2, 1.0), rng.uniform(0.0, 0.7))


def typical_machine(outputs: Outputs, row: int, damping: Damping, rng: np.random.Generator) -> Machine:
    """A unit that cannot produce is a condenser: it is light, and has no governor."""
    pmax_mw, pg_mw, qg_mvar = outputs.pmax_mw[row], outputs.pg_mw[row], outputs.qg_mvar[row]
    condenser = pmax_mw <= 0 and pg_mw == 0
    rating_mva = max(
        outputs.qrange_mvar[row] if condenser else pmax_mw / rng.uniform(0.8, 0.9),
        1.05 * math.hypot(pg_mw, qg_mvar),
        # A machine that absorbs V²/Xq has no field left.
        -3.0 * qg_mvar,
        1.0,
    )
    generator, exciter = _generator(condenser, damping, rng), typical_exciter(rng)
    machine = Machine(float(rating_mva), generator, exciter)
    if condenser:
        return replace(machine, exciter=_with_least_field(exciter))
    static = exciter.model == "SEXS"
    stabiliser = _stabiliser(rng) if rng.random() < damping.stabilised_share and static else None
    return replace(machine, governor=typical_governor(outputs, row, rating_mva, rng), stabiliser=stabiliser)


def typical_exciter(rng: np.random.Generator) -> Device:
    draw = rng.uniform
    if rng.random() < _STATIC_SHARE:
        gain, transient_gain, ceiling = draw(100, 400), draw(20, 60), draw(5, 7)
        lag = {"TATB": transient_gain / gain, "TB": draw(1, 2) * gain / transient_gain}
        return Device("SEXS", {**lag, "K": gain, "TE": draw(0.02, 0.06), "EMAX": ceiling, "EMIN": -4.0})
    saturation, ceiling, field_s = draw(0.05, 0.12), draw(6.5, 9), draw(0.3, 0.8)
    return Device(
        "IEEET1",
        {"TR": 0.02, "KA": draw(20, 60), "TA": draw(0.04, 0.1), "VRMAX": ceiling, "VRMIN": -ceiling}
        | {"KE": 1.0, "TE": field_s, "KF": draw(0.06, 0.12), "TF": draw(0.6, 1.2)}
        | {"E1": 2.3, "SE1": saturation, "E2": 3.1, "SE2": 3 * saturation},
    )


def _with_least_field(exciter: Device) -> Device:
    """It stands for the under-excitation limiter.

    A small condenser cannot hold a rising voltage down. Without a floor it reverses its field, and slips.
    """
    key = "EMIN" if exciter.model == "SEXS" else "VRMIN"
    return replace(exciter, values={**exciter.values, key: _LEAST_FIELD_PU})


def typical_governor(outputs: Outputs, row: int, rating_mva: float, rng: np.random.Generator) -> Device:
    """A reheat steam unit. Its droop is a share of Pmax, as in the power flow."""
    low, high = outputs.pmin_mw[row] / rating_mva, outputs.pmax_mw[row] / rating_mva
    reheat_s = rng.uniform(4, 8)
    return Device(
        "TGOV1",
        {"R": rng.uniform(0.04, 0.06) / max(high, 0.01), "T1": rng.uniform(0.2, 0.5)}
        | {"T2": reheat_s * rng.uniform(0.25, 0.4), "T3": reheat_s}
        | {"VMIN": low - _VALVE_MARGIN, "VMAX": high + _VALVE_MARGIN},
    )


def _generator(condenser: bool, damping: Damping, rng: np.random.Generator) -> Device:
    draw = rng.uniform
    xd, xd1 = draw(1.4, 2.1), draw(0.22, 0.38)
    x2, inertia_s = xd1 * draw(0.62, 0.8), draw(1, 2) if condenser else draw(2.5, 6.5)
    per_inertia = damping.per_inertia * draw(0.5, 1.5)
    return Device(
        "GENROU",
        {"M": 2 * inertia_s, "D": inertia_s * per_inertia, "ra": 0.0, "xl": x2 * draw(0.65, 0.85)}
        | {"xd": xd, "xq": xd * draw(0.9, 0.98), "xd1": xd1, "xq1": xd1 * draw(1.4, 2.2)}
        | {"xd2": x2, "xq2": x2, "S10": draw(0.05, 0.15), "S12": draw(0.3, 0.5)}
        | {"Td10": draw(4.5, 9), "Tq10": draw(0.4, 1.5), "Td20": draw(0.025, 0.05), "Tq20": draw(0.04, 0.09)},
    )


def _stabiliser(rng: np.random.Generator) -> Device:
    """On the rotor's speed: a washout and two stages of lead."""
    draw = rng.uniform
    lead_s, lag_s, washout_s = draw(0.15, 0.3), draw(0.03, 0.05), draw(3, 10)
    return Device(
        "IEEEST",
        {"MODE": 1, "KS": draw(4, 12), "LSMAX": 0.1, "LSMIN": -0.1, "T5": washout_s, "T6": washout_s}
        | {"T1": lead_s, "T2": lag_s, "T3": lead_s, "T4": lag_s}
        | dict.fromkeys(("A1", "A2", "A3", "A4", "A5", "A6"), 0.0),
    )
