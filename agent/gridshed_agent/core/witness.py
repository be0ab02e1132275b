"""What a bus's other meters say of one that shows a violation. A real change seldom moves one meter alone."""

import math

import numpy as np

from gridshed_agent.core.balance import balances
from gridshed_agent.core.decision import Decider
from gridshed_agent.core.signals import FREQ, PG, VM, branch_row

_SMALL_SAG_PU = 0.03


class Witness:
    """`places` are those of one instrument's signals, and `before` is a snapshot before the violation."""

    def __init__(self, decider: Decider) -> None:
        self._balances = balances(decider.card)
        self._triggers = [
            (place, float(decider.trigger[place])) for place, name in enumerate(decider.names) if name != FREQ
        ]
        names = decider.names
        self._free_voltage = (names.index(VM),) if VM in names and PG not in names else ()
        self._lines = len(set(map(branch_row, names)) - {None})

    def is_complete(self, values: list[float]) -> bool:
        """The frequency says nothing of a limit, and may be missing."""
        return not any(math.isnan(values[place]) for place, _ in self._triggers)

    def stands_alone(self, places: tuple[int, ...], before: list[float] | None, values: list[float]) -> bool:
        if before is None or (places == self._free_voltage and self._may_sag_alone(before, values)):
            return False
        # A change that is just past one trigger may be just short of all others.
        steps = [(at in places, abs(values[at] - before[at]) / trigger) for at, trigger in self._triggers]
        own = max(size for is_own, size in steps if is_own)
        return own > 2 and all(size < 1 for is_own, size in steps if not is_own)

    def _may_sag_alone(self, before: list[float], values: list[float]) -> bool:
        """At the end of a spur the load fixes the flow. In a string of loads it does so for a small sag."""
        sag_pu = max(abs(values[at] - before[at]) for at in self._free_voltage)
        return self._lines == 1 or (self._lines == 2 and sag_pu < _SMALL_SAG_PU)

    def implied(
        self, places: tuple[int, ...], before: list[float] | None, values: list[float]
    ) -> list[float]:
        """The snapshot with all of the bus's imbalance put down to this instrument."""
        implied, now = list(values), np.array([0.0 if math.isnan(value) else value for value in values])
        for balance in self._balances:
            error = balance.residual(now)
            closes = abs(error) <= balance.noise or balance.closes(now)
            if before is not None and closes:
                # The meters' constant errors cancel in a change, so that a smaller fault shows.
                then = np.nan_to_num(before)
                error -= balance.residual(then)
                error *= abs(error) > balance.noise and abs(error) > balance.tolerance(now - then)
            elif closes:
                continue
            for place in places:
                implied[place] -= float(balance.signs[place]) * error
        return implied
