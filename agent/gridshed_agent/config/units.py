"""The units that devices use, and the quantity that each signal is."""

import math
from typing import Literal

from gridshed_agent.core.signals import FREQ, VM

Quantity = Literal["active_power", "reactive_power", "voltage", "frequency"]
Unit = Literal["W", "kW", "MW", "var", "kvar", "Mvar", "V_LN", "V_LL", "kV_LN", "kV_LL", "Hz", "mHz"]

# To MW, Mvar, kV between lines, and Hz.
UNITS: dict[Quantity, dict[Unit, float]] = {
    "active_power": {"W": 1e-6, "kW": 1e-3, "MW": 1.0},
    "reactive_power": {"var": 1e-6, "kvar": 1e-3, "Mvar": 1.0},
    "voltage": {"V_LN": math.sqrt(3) * 1e-3, "V_LL": 1e-3, "kV_LN": math.sqrt(3), "kV_LL": 1.0},
    "frequency": {"Hz": 1.0, "mHz": 1e-3},
}


def quantity_of(signal: str) -> Quantity:
    if signal == VM:
        return "voltage"
    if signal == FREQ:
        return "frequency"
    return "reactive_power" if signal.endswith("_mvar") else "active_power"


def is_power(signal: str) -> bool:
    return signal not in (VM, FREQ)
