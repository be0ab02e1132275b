"""What a user should know about a case that is sound enough to load."""

from collections.abc import Iterator

import numpy as np

from gridshed_trainer.grid.case import Case, Indices
from gridshed_trainer.grid.readers.dc_lines import carrying
from gridshed_trainer.grid.readers.tables import CaseTables

_MOST_LISTED = 5


def listed(component: str, ids: Indices) -> str:
    plural = component + ("es" if component in ("bus", "branch") else "s")
    rest = f" and {len(ids) - _MOST_LISTED} more" if len(ids) > _MOST_LISTED else ""
    return f"{component if len(ids) == 1 else plural} {', '.join(map(str, ids[:_MOST_LISTED]))}{rest}"


def caveats(case: Case, tables: CaseTables) -> Iterator[str]:
    yield from _about_branches(case, tables)
    yield from _about_loads(case)
    yield from _about_generators(case, tables)


def _about_branches(case: Case, tables: CaseTables) -> Iterator[str]:
    live = case.branches.in_service
    unrated = np.flatnonzero(live & (case.branches.rate_mva == 0)) + 1
    if len(unrated) == live.sum():
        yield "no branch has a rating (rateA), so nothing can overload"
    elif len(unrated):
        yield f"no rating (rateA), so nothing can overload there: {listed('branch', unrated)}"
    links = tables.dc_line
    if links is not None and len(idle := np.flatnonzero((links["status"] > 0) & ~carrying(links)) + 1):
        yield f"carrying no power, so left out: {listed('DC line', idle)}"


def _about_loads(case: Case) -> Iterator[str]:
    buses = case.buses
    if (negative := buses.in_service & (buses.pd_mw < 0)).any():
        yield f"negative load, which cannot be shed: {listed('bus', buses.number[negative])}"
    if (unserved := ~buses.in_service & (buses.pd_mw != 0)).any():
        load_mw = buses.pd_mw[unserved].sum()
        yield f"{load_mw:g} MW of load is isolated and left out: {listed('bus', buses.number[unserved])}"


def _about_generators(case: Case, tables: CaseTables) -> Iterator[str]:
    units = case.generators
    consuming = np.flatnonzero(units.in_service & (units.pmin_mw < 0) & (units.pmax_mw <= 0)) + 1
    if len(consuming):
        yield f"consuming only, so dispatched as negative output: {listed('generator', consuming)}"
    # Columns 11 to 16 give a capability curve, which is in force where its two P values differ.
    curve = tables.generator.values[:, 10:16]
    if curve.shape[1] == 6:
        sloped = (curve[:, 0] != curve[:, 1]) & ((curve[:, 2] != curve[:, 4]) | (curve[:, 3] != curve[:, 5]))
        if len(rows := np.flatnonzero(units.in_service & sloped) + 1):
            yield f"capability curves are ignored in favour of Qmin and Qmax: {listed('generator', rows)}"
    if tables.cost is None:
        yield "the case has no generator costs, so only its own dispatch can be used (dispatch: case)"
    elif len(tables.cost) > len(units):
        yield "costs of reactive power are ignored"
