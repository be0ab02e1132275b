"""A bus's power balance, from its own signals: what comes in must go out."""

from dataclasses import dataclass

import numpy as np

from gridshed_agent.core.card import ModelCard
from gridshed_agent.core.signals import PG, VM, Floats

# Of the sum of the terms' sizes: room for instruments and transformers of class 0.5 on every one.
_CLASS_ERROR = 0.01


@dataclass(frozen=True)
class Balance:
    unit: str
    signs: Floats  # by signal: 1 flows in, -1 flows out, 0 has no part
    shunt: float  # flows in at 1 pu
    noise: float  # the terms' triggers, added in squares
    voltage: int | None  # the place of that signal

    def residual(self, values: Floats) -> float:
        vm_pu = 1.0 if self.voltage is None else values[self.voltage]
        return float(self.signs @ values + self.shunt * vm_pu**2)

    def tolerance(self, values: Floats) -> float:
        return self.noise + _CLASS_ERROR * float(np.abs(self.signs) @ np.abs(values) + abs(self.shunt))

    def closes(self, values: Floats) -> bool:
        return abs(self.residual(values)) <= self.tolerance(values)


def balances(card: ModelCard) -> list[Balance]:
    """Those that held in training. No signal gives the Mvar of a generator or a condenser."""
    names = card.signal_names
    triggers = np.array([signal.trigger for signal in card.signals])
    typical = np.array([signal.typical for signal in card.signals])
    found = []
    for unit, shunt in (("MW", -card.shunt_mw), ("Mvar", card.shunt_mvar)):
        signs = np.array(
            [name.endswith(f"_{unit.lower()}") * (1.0 if name == PG else -1.0) for name in names]
        )
        noise = float(np.linalg.norm(signs * triggers))
        balance = Balance(unit, signs, shunt, noise, names.index(VM) if VM in names else None)
        # A condenser may idle on average, but will not in the outages of the self-tests too.
        known = (typical, *(np.array(test.post) for test in card.self_tests))
        if balance.closes(typical) and (
            unit == "MW" or (PG not in names and all(map(balance.closes, known)))
        ):
            found.append(balance)
    return found
