"""What a file's stored state tells about its fixed injections and its swing bus."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gridshed_agent.core.signals import Flags
from gridshed_agent.errors import InputError
from gridshed_trainer.grid.case import Case
from gridshed_trainer.grid.readers.caveats import listed
from gridshed_trainer.grid.readers.tables import CaseTables, Injection
from gridshed_trainer.grid.stored_state import StoredBalance, stored_balance

_MOST_DEVICES = 5  # that get a warning each
# A stored state counts for a device only if it has about the scheduled MW.
_SCHEDULE_SHARE, _SCHEDULE_MW = 0.1, 1.0


def with_injections(case: Case, tables: CaseTables) -> Case:
    if not tables.injections:
        return case
    position = {number: row for row, number in enumerate(case.buses.number.tolist())}
    for one in tables.injections:
        if one.bus not in position:
            raise InputError(
                f"{one.device}: bus {one.bus} is not in the bus table", tables.bus.file, one.line
            )
        if not abs(one.drawn_mva) < 1e15:
            raise InputError(f"{one.device}: its power is not a finite number", tables.bus.file, one.line)
    cut_off = {one.device for one in tables.injections if not case.buses.in_service[position[one.bus]]}
    live = [one for one in tables.injections if case.buses.in_service[position[one.bus]]]
    live = _settled(case, live, [position[one.bus] for one in live])
    fixed = np.zeros(len(case.buses), np.complex128)
    np.add.at(fixed, [position[one.bus] for one in live], [one.drawn_mva for one in live])
    case = replace(case, buses=replace(case.buses, fixed_mva=fixed))
    return replace(case, warnings=(*case.warnings, *_described(case, live, cut_off)))


def _settled(case: Case, injections: list[Injection], at: list[int]) -> list[Injection]:
    """A solved state holds what a schedule leaves open: the losses, and the Mvar that hold a voltage."""
    balance = stored_balance(case)
    if balance is None:
        return injections
    at = balance.node[at].tolist()
    if not balance.is_solved(apart_from=at):
        return injections
    rest, counts = -balance.mismatch_mva, Counter(at)
    np.subtract.at(rest, at, [one.drawn_mva for one in injections])
    settled = []
    for one, bus in zip(injections, at, strict=True):
        noise, change = balance.rounding_mva[bus], complex(rest[bus]) / counts[bus]
        agrees = abs(change.real) <= _SCHEDULE_SHARE * abs(one.drawn_mva.real) + _SCHEDULE_MW + noise
        if one.settles and not balance.has_units[bus] and (agrees or not one.scheduled):
            change = complex(*(round(part, 3) * (abs(part) > noise) for part in (change.real, change.imag)))
            one = replace(one, drawn_mva=one.drawn_mva + change)
        settled.append(one)
    return settled


def _described(case: Case, injections: Sequence[Injection], cut_off: set[str]) -> Iterator[str]:
    terminals = defaultdict(list)
    for one in injections:
        mw, mvar = (round(-part, 1) + 0.0 for part in (one.drawn_mva.real, one.drawn_mva.imag))
        terminals[one.device].append(f"{mw:g} MW and {mvar:g} Mvar into bus {one.bus}")
    for device, powers in list(terminals.items())[:_MOST_DEVICES]:
        yield f"{device} is taken as fixed injections, which no outage or shed changes: {'; '.join(powers)}"
    if len(terminals) > _MOST_DEVICES:
        yield f"{len(terminals) - _MOST_DEVICES} more devices are taken as fixed injections"
    if cut_off:
        yield f"a terminal at an isolated bus is left out: {listed('device', np.array(sorted(cut_off)))}"
    if feeders := case.fixed_feeders:
        buses, rows = case.buses.number[list(feeders)], np.array(list(feeders.values()))
        yield f"the fixed injections at {listed('bus', buses)} are metered as {listed('branch', rows)}"


def with_free_swing(case: Case, swing: Flags) -> Case:
    """PSS/E applies no Q limits at a swing bus. Where the file's state is past them, neither do we."""
    balance, units, buses = stored_balance(case), case.generators, case.buses
    if balance is None:
        return case
    unlimited, warnings = np.zeros(len(buses), np.bool_), []
    for bus in np.flatnonzero(swing & balance.has_units).tolist():
        own = units.in_service & (units.bus == bus)
        low, high = units.qmin_mvar[own].sum(), units.qmax_mvar[own].sum()
        mvar = _output_past(balance, bus, float(units.qg_mvar[own].sum()), low, high)
        if mvar is not None:
            unlimited[bus] = True
            ids = ", ".join(repr(case.generator_ids[row].id) for row in np.flatnonzero(own))
            name = f" {case.bus_names[bus]}" if case.bus_names and case.bus_names[bus] else ""
            warnings.append(
                f"{listed('generator', np.flatnonzero(own) + 1)} (unit {ids} at the swing bus "
                f"{buses.number[bus]}{name}) gives {mvar:.1f} Mvar in the file's state, outside its Q limits "
                f"of {low:g} to {high:g} Mvar; as in PSS/E, it is taken to have none"
            )
    return replace(case, buses=replace(buses, q_unlimited=unlimited), warnings=(*case.warnings, *warnings))


def _output_past(balance: StoredBalance, bus: int, stated: float, low: float, high: float) -> float | None:
    """The Mvar by the file's QG, or by its voltages if they are solved, where that is past the limits."""
    needed = stated + balance.mismatch_mva[bus].imag
    for mvar, room in ((stated, 0.01), *[(needed, balance.rounding_mva[bus] + 1)] * balance.is_solved()):
        if not low - room <= mvar <= high + room:
            return float(mvar)
    return None
