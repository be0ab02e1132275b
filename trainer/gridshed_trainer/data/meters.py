"""What each bus measures, read from a solved power flow."""

from dataclasses import dataclass

import numpy as np

from gridshed_agent.core.signals import FREQ, PD, PG, QD, VM, Floats, branch_p, branch_q
from gridshed_trainer.grid.case import Case, Indices
from gridshed_trainer.grid.state import State


@dataclass(frozen=True)
class Site:
    """A bus with load or generation, or one that only watches."""

    index: int  # in the case's arrays
    number: int
    signals: tuple[str, ...]
    far_bus: tuple[int | None, ...]  # by signal
    span: slice  # of `Meters.read`


class Meters:
    def __init__(self, case: Case, watching: bool = False) -> None:
        """The buses that can act. With `watching`, all others follow them in `sites`."""
        buses, branches, units = case.buses, case.branches, case.generators
        n, lines = len(buses), len(branches)
        generates = np.bincount(units.bus, units.pmax_mw * units.in_service, n) > 0
        ends: list[list[tuple[int, int, int]]] = [[] for _ in range(n)]
        for k in map(int, np.flatnonzero(branches.in_service)):
            near, far = int(branches.from_bus[k]), int(branches.to_bus[k])
            ends[near].append((k + 1, 5 * n + k, int(buses.number[far])))
            ends[far].append((k + 1, 5 * n + 2 * lines + k, int(buses.number[near])))

        sites: list[Site] = []
        sources: list[int] = []
        feeders, fixed_at = case.fixed_feeders, 5 * n + 4 * lines
        self._reads_fixed = bool(feeders)
        acts = buses.in_service & (generates | (buses.pd_mw > 0))
        for i in map(int, (*np.flatnonzero(acts), *np.flatnonzero(buses.in_service & ~acts & watching))):
            local = (PD, QD, VM, FREQ, PG) if generates[i] else (PD, QD, VM, FREQ)
            # A junction has no load to put a meter on.
            absent = () if acts[i] or buses.pd_mw[i] or buses.qd_mvar[i] else (PD, QD)
            rows: list[tuple[str, int, int | None]] = [
                (name, j * n + i, None) for j, name in enumerate(local) if name not in absent
            ]
            for row, source, far in ends[i]:
                rows += [(branch_p(row), source, far), (branch_q(row), source + lines, far)]
            if feeder := feeders.get(i):
                rows += [(branch_p(feeder), fixed_at + i, None), (branch_q(feeder), fixed_at + n + i, None)]
            names, positions, far_buses = zip(*rows, strict=True)
            span = slice(len(sources), len(sources) + len(rows))
            sites.append(Site(i, int(buses.number[i]), names, far_buses, span))
            sources += positions
        self.sites = tuple(sites)
        self.watching = self.sites[int(acts.sum()) :]
        self._sources: Indices = np.array(sources, dtype=np.int64)
        self.bus_of: Indices = np.array([site.index for site in sites for _ in site.signals], np.int64)

    def __len__(self) -> int:
        return len(self._sources)

    def read(self, state: State) -> Floats:
        """The true value of every signal, site after site."""
        at_buses = (state.pd_mw, state.qd_mvar, state.vm_pu, state.freq_hz, state.pg_mw)
        at_ends = (state.from_mva.real, state.from_mva.imag, state.to_mva.real, state.to_mva.imag)
        if not self._reads_fixed:
            return np.concatenate(at_buses + at_ends)[self._sources]
        fixed = (state.fixed_mva if len(state.fixed_mva) else 0j) * state.energised
        return np.concatenate((*at_buses, *at_ends, fixed.real, fixed.imag), dtype=np.float64)[self._sources]
