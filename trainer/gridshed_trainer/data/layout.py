"""Where each quantity lies in a chunk: a float32 array with a row for each quantity and a column a sample."""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from gridshed_agent.core.features import features
from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.events import Event
from gridshed_trainer.data.meters import Meters, Site
from gridshed_trainer.grid.case import Case
from gridshed_trainer.ols.security import flow_mva

LABELS = ("alpha", "alpha_shed", "reserve_mw", "shed_mw")


class SolveResult(IntEnum):
    FAILED = 0  # every other row of the sample is NaN
    NO_ACTION = 1
    ACTION = 2


class Layout:
    """Three rows about the sample; each site's features and labels; then flows and voltages at the label."""

    OUTCOME, COST, LOADING_BEFORE = range(3)

    def __init__(self, case: Case) -> None:
        self.case = case
        self.meters = meters = Meters(case)
        self._site_rows: dict[int, slice] = {}
        order: list[int] = []
        for site in meters.sites:
            signals = range(len(meters))[site.span]
            start = 3 + len(order)
            order += [*signals, *(len(meters) + i for i in signals)]
            order += [2 * len(meters) + j * len(case.buses) + site.index for j in range(len(LABELS))]
            self._site_rows[site.number] = slice(start, 3 + len(order))
        self._order = np.array(order, dtype=np.int64)
        self.flow_rows = slice(3 + len(order), 3 + len(order) + len(case.branches))
        self.voltage_rows = slice(self.flow_rows.stop, self.flow_rows.stop + len(case.buses))
        self.size = self.voltage_rows.stop

    def site_rows(self, site: Site) -> slice:
        return self._site_rows[site.number]

    def label_rows(self, site: Site) -> slice:
        stop = self.site_rows(site).stop
        return slice(stop - len(LABELS), stop)

    def names(self) -> list[str]:
        names = ["outcome", "cost_per_hour", "max_loading_before"]
        for site in self.meters.sites:
            local = [f"{part}.{signal}" for part in ("pre", "step") for signal in site.signals]
            names += [f"bus_{site.number}.{name}" for name in (*local, *LABELS)]
        names += [f"optimum.branch_{k + 1}_mva" for k in range(len(self.case.branches))]
        return names + [f"optimum.bus_{number}_vm_pu" for number in self.case.buses.number]

    def pack(
        self, event: Event, loading_before: float, observed: Floats | None = None
    ) -> NDArray[np.float32]:
        """`observed` is what the meters read after the event, if that is not its steady state."""
        post, solution = event.post, event.solution
        if solution and solution.status == "optimal":
            head = (float(SolveResult.ACTION), solution.cost_per_hour, loading_before)
            labels = np.concatenate([getattr(solution, label) for label in LABELS])
            tail = (solution.flow_mva, solution.vm_pu)
        else:
            head = (float(SolveResult.NO_ACTION), 0.0, loading_before)
            labels = np.zeros(len(LABELS) * len(self.case.buses))
            tail = (flow_mva(post), post.vm_pu)
        after = self.meters.read(post) if observed is None else observed
        values = np.concatenate((features(self.meters.read(event.pre), after), labels))
        return np.concatenate((head, values[self._order], *tail), dtype=np.float32)


Outcome = SolveResult  # the released name
