"""The testbed's grid in the time domain, kept up with the caller's clock."""

from collections import deque
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_agent.errors import JobError
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.dynamics.plant import LostSynchronism, Switching, TimeDomainPlant
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.study.study import Study
from gridshed_trainer.testbed.plant import Action, Plant

_AVERAGED = ("vm_pu", "from_mva", "to_mva")


class MovingPlant(Plant):
    """`state` has the mean voltages and flows of the last second. It delays and lags actions by itself."""

    moves = True

    def __init__(
        self, study: Study, outage: Contingency, fault: bool = False, seed: int = 0, frames_per_s: int = 30
    ) -> None:
        """A fault is at the from end of the outage's first branch, or else at its first generator."""
        super().__init__(study, outage, seed=seed)
        case, dynamics = study.case, study.settings.dynamics
        at = [
            *(case.branches.from_bus[row - 1] for row in outage.branches),
            *(case.generators.bus[row - 1] for row in outage.generators),
        ]
        self._fault_bus = int(at[0]) if fault and at else None
        dyr, rng = dynamics.dyr if dynamics else None, stream(seed, "machines")
        self._grid = TimeDomainPlant(study, study.nominal, (), rng, dyr, frames_per_s)
        self._frame_s = 1 / frames_per_s
        # The first frame loads compiled code, which must not hold up the meters.
        self._frames = deque([self._grid.step()], maxlen=frames_per_s)
        self._zero_s: float | None = None  # the plant's time 0 on the caller's clock

    def switch(self, now_s: float, tripped: bool) -> None:
        self._catch_up(now_s)
        if tripped:
            self._grid.switch_next(Switching(0.0, opens=self.outage, fault_bus=self._fault_bus))
        else:
            self._grid.switch_next(Switching(0.0, closes=self.outage))
        self.tripped = tripped

    def act(self, now_s: float, actions: Mapping[int, Action]) -> None:
        self._catch_up(now_s)
        self.actions.update(actions)
        shed_mw, reserve_mw = self._by_index(self.actions)
        self._grid.order(reserve_mw, shed_mw)

    def true_values(self, now_s: float) -> Floats:
        self._catch_up(now_s)
        return self._meters.read(self._frames[-1])

    def _catch_up(self, now_s: float) -> None:
        if self._zero_s is None:
            self._zero_s = now_s - self._grid.time_s
        try:
            while self._grid.time_s + self._frame_s / 2 < now_s - self._zero_s:
                self._frames.append(self._grid.step())
        except LostSynchronism as error:
            raise JobError(f"the grid does not hold together: {error}") from None
        last = self._frames[-1]
        alike = [frame for frame in self._frames if np.array_equal(frame.energised, last.energised)]
        means = {name: np.mean([getattr(frame, name) for frame in alike], axis=0) for name in _AVERAGED}
        self.state = replace(last, **means)
