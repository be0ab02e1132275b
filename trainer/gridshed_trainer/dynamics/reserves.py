"""How the units' setpoints follow an order for reserve."""

from collections.abc import Mapping

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.dynamics.machines import Device, Machine, Outputs, shared
from gridshed_trainer.grid.case import Case

_UNIT_LAG_S, _LEAST_LAG_S = 5.0, 0.2


class Reserves:
    """A setpoint lags by what its governor and turbine leave of 5 s. Arrays are by generator row."""

    def __init__(self, case: Case, outputs: Outputs, machines: Mapping[int, Machine]) -> None:
        self._case, self._outputs = case, outputs
        own_s = np.zeros(len(case.generators))
        for row, machine in machines.items():
            own_s[row] = _mean_delay_s(machine.governor) if machine.governor else 0.0
        self._lag_s = np.maximum(_UNIT_LAG_S - own_s, _LEAST_LAG_S)
        self._since_s = 0.0
        self._from_mw = self._to_mw = np.zeros(len(case.generators))

    def order(self, at_s: float, reserve_mw: Floats, running: Flags) -> None:
        """A bus's running units share its order by their room, and stop at their P limits."""
        outputs = self._outputs
        up, down = outputs.pmax_mw - outputs.pg_mw, outputs.pg_mw - outputs.pmin_mw
        room = np.where(reserve_mw[self._case.generators.bus] > 0, up, down) * running
        self._from_mw, self._since_s = self.moved_mw(at_s), at_s
        self._to_mw = np.clip(shared(self._case, reserve_mw, room), -down, up)

    def moved_mw(self, at_s: float) -> Floats:
        left = np.exp(min(self._since_s - at_s, 0.0) / self._lag_s)
        return np.asarray(self._to_mw + (self._from_mw - self._to_mw) * left)


def _mean_delay_s(governor: Device) -> float:
    """From setpoint to power: the sum of the lags less that of the leads."""

    def total(*names: str) -> float:
        return sum(governor.values.get(name) or 0.0 for name in names)

    match governor.model:
        case "TGOV1":
            return total("T1", "T3") - total("T2")
        case "GAST":
            return total("T1", "T2")
        case "IEESGO":
            return total("T4") + total("K2") * (total("T5") + total("K3") * total("T6"))
        case "IEEEG1":
            shares = np.array([total(f"K{2 * stage + 1}", f"K{2 * stage + 2}") for stage in range(4)])
            delays = np.cumsum([total("T3", "T4"), total("T5"), total("T6"), total("T7")])
            return float(shares @ delays / (shares.sum() or 1.0))
    return _UNIT_LAG_S  # a hydro unit is slower than that by itself
