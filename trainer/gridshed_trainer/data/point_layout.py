"""The rows of a dataset over operating points, which also says how each sample's limits answer the agents."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gridshed_agent.core.signals import FREQ, PG, VM, Floats
from gridshed_trainer.data.events import Event
from gridshed_trainer.data.layout import Layout
from gridshed_trainer.grid.case import Case
from gridshed_trainer.grid.powerflow import PowerFlow, carry_out
from gridshed_trainer.grid.sensitivity import sensitivities
from gridshed_trainer.ols.problem import Limits
from gridshed_trainer.ols.security import loading

_WATCHED_BRANCHES, _WATCHED_VOLTAGES = 12, 2
# A voltage 0.01 pu outside its band counts like a line 4% over its rating.
STRESS_PER_PU = 4.0
_UNIT_ROWS = ("room_down_mw", "room_up_mw", "capacity_mw")
_LARGEST_HALF = float(np.finfo(np.float16).max)
_COST_UNIT = 100.0


@dataclass(frozen=True)
class Packed:
    rows: Floats
    slopes: NDArray[np.int8]  # [limit, control], in units of each limit's `slope_unit`


class PointLayout(Layout):
    """The sites' rows as in a Layout; then the sample's weight, its watched limits, and its units' room.

    A limit's stress is 1 at the limit. The controls are the reserve of each site with units, and then the
    shed of each site with load.
    """

    def __init__(self, case: Case, nominal_hz: float) -> None:
        super().__init__(case)
        sites = self.meters.sites
        self.generating = np.array([site.index for site in sites if PG in site.signals], np.int64)
        self.loaded = np.array([site.index for site in sites if case.buses.pd_mw[site.index] > 0], np.int64)
        self._branches = min(_WATCHED_BRANCHES, len(case.branches))
        self._voltages = min(_WATCHED_VOLTAGES, len(case.buses))
        limits = self._branches + self._voltages
        self.slopes_shape = (limits, len(self.generating) + len(self.loaded))
        self.weight_row = self.flow_rows.start
        self.stress_rows = slice(self.weight_row + 1, self.weight_row + 1 + limits)
        self.slope_unit_rows = slice(self.stress_rows.stop, self.stress_rows.stop + limits)
        self.size = self.slope_unit_rows.stop + len(_UNIT_ROWS) * len(self.generating)
        self.unit_rows = slice(self.slope_unit_rows.stop, self.size)
        # Half precision keeps three digits, so a value near a round figure is stored as the difference.
        centres = {f"pre.{VM}": 1.0, f"pre.{FREQ}": nominal_hz}
        names = self.names()
        self.offset = np.array([centres.get(name.partition(".")[2], 0.0) for name in names], np.float32)
        self.offset[self.stress_rows] = 1.0
        self.unit = np.ones(self.size, np.float32)
        self.unit[self.COST], self.unit[self.slope_unit_rows] = _COST_UNIT, 1e-5

    def names(self) -> list[str]:
        numbers, limits = self.case.buses.number, range(1, self.slopes_shape[0] + 1)
        return [
            *super().names()[: self.weight_row],
            "weight",
            *(f"limit_{k}.{name}" for name in ("stress", "slope_unit") for k in limits),
            *(f"bus_{numbers[bus]}.{name}" for name in _UNIT_ROWS for bus in self.generating),
        ]

    def halved(self, samples: Floats) -> NDArray[np.float16]:
        """From [sample, row] to a chunk."""
        stored = np.clip((samples - self.offset) / self.unit, -_LARGEST_HALF, _LARGEST_HALF)
        return np.ascontiguousarray(stored.T, np.float16)

    def pack_with_limits(
        self, event: Event, flow: PowerFlow, limits: Limits, weight: float, observed: Floats | None = None
    ) -> Packed:
        """Only an outage has limits to watch. Raises CollapseError."""
        rows, slopes = np.zeros(self.size), np.zeros(self.slopes_shape)
        before = loading(event.post, limits)
        rows[: self.weight_row] = self.pack(event, before.max(initial=0), observed)[: self.weight_row]
        rows[self.weight_row] = weight
        network = flow.network
        output_mw = network.starting_output(event.pre, event.post)
        units = (network.pmin_mw - output_mw, network.pmax_mw - output_mw, network.pmax_mw)
        rows[self.unit_rows] = np.concatenate([values[self.generating] for values in units])
        if event.solution:
            rows[self.stress_rows], slopes = self._linearised(event, flow, limits, before)
        unit = np.maximum(np.abs(slopes).max(axis=1, initial=0) / 127, 1e-9)
        rows[self.slope_unit_rows] = unit
        return Packed(rows, np.round(slopes / unit[:, None]).astype(np.int8))

    def _linearised(
        self, event: Event, flow: PowerFlow, limits: Limits, before: Floats
    ) -> tuple[Floats, Floats]:
        """At the label, for the limits that are closest with the label or without."""
        state, solution = event.post, event.solution
        if solution and solution.status == "optimal":
            state = carry_out(flow, event.pre, event.post, solution.reserve_mw, solution.shed_mw)
        after = loading(state, limits)
        branches = np.argsort(-np.maximum(before, after), kind="stable")[: self._branches]
        middle, half = (limits.vmax_pu + limits.vmin_pu) / 2, (limits.vmax_pu - limits.vmin_pu) / 2
        offsets = np.array([(each.vm_pu - middle) * each.energised for each in (event.post, state)])
        buses = np.argsort(-np.abs(offsets).max(axis=0), kind="stable")[: self._voltages]
        found = sensitivities(flow, state, branches, buses)
        rating = np.where(limits.rate_mva > 0, limits.rate_mva, np.inf)[branches]
        per_unit = np.concatenate((1 / rating, np.sign(offsets[1, buses]) * STRESS_PER_PU))
        by_reserve = np.vstack((found.flow_by_reserve, found.vm_by_reserve))[:, self.generating]
        by_shed = np.vstack((found.flow_by_shed, found.vm_by_shed))[:, self.loaded]
        stress = np.concatenate((after[branches], 1 + (np.abs(offsets[1, buses]) - half) * STRESS_PER_PU))
        return stress, np.hstack((by_reserve, by_shed)) * per_unit[:, None]
