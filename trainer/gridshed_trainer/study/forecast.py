"""A load forecast as the nominal load of a case."""

import time
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_agent.files.settings import Range
from gridshed_agent.files.tables import Table, read_table, read_time
from gridshed_trainer.grid.case import Case, Indices
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.readers.caveats import listed
from gridshed_trainer.ols.dispatch import capacity_error, case_dispatch
from gridshed_trainer.study.bus_column import BUS_ALIASES, REMARKS, bus_positions, refuse_duplicates
from gridshed_trainer.study.settings import LoadSettings

_ALIASES = (
    BUS_ALIASES
    | dict.fromkeys(("ts", "timestamp", "date_time"), "time")
    | dict.fromkeys(("mw", "p_mw", "load_mw", "total_mw", "forecast_mw"), "pd_mw")
    | dict.fromkeys(("mvar", "q_mvar", "load_mvar"), "qd_mvar")
    | {"name": "bus_name"}
)
_POWER = Range(min=-1e9, max=1e9)
_UNIT_SLIP = 10  # a total this many times off the case's is not in MW, or not for this grid
_HOUR_S = 3600


def with_forecast(case: Case, loads: LoadSettings, redispatch: bool) -> Case:
    """The case at the middle of the forecast's span. With `redispatch`, its units cover the change."""
    if loads.forecast is None:
        return case
    table = read_table(loads.forecast, ("pd_mw",), ("time", "date", "bus", "qd_mvar", *REMARKS), _ALIASES)
    at = bus_positions(table, case) if _is_by_bus(table, case) else None
    rows = _span_rows(table, at, loads)
    pd_mw = np.array(table.numbers("pd_mw", within=_POWER))[rows]
    qd_mvar = _middle(np.array(table.numbers("qd_mvar", within=_POWER))[rows]) if "qd_mvar" in table else None
    if at is None:
        forecast = _scaled(case, table, _middle(pd_mw), qd_mvar)
    else:
        forecast = _by_bus(case, table, rows[0], at[rows[0]], _middle(pd_mw), qd_mvar)
    before, after = _total_mw(case), _total_mw(forecast)
    if before > 0 and not before / _UNIT_SLIP < after < before * _UNIT_SLIP:
        cause = (
            f"the forecast makes the load {after:.6g} MW, and {case.name} has {before:.6g} MW; is it in MW?"
        )
        raise table.error(cause, column="pd_mw")
    forecast = replace(forecast, warnings=(*forecast.warnings, *_beyond_sampling(table, pd_mw, loads)))
    return _redispatched(forecast, after - before, table) if redispatch else forecast


def _is_by_bus(table: Table, case: Case) -> bool:
    """Without `bus`, one name throughout is only the title of a total."""
    names = {name.casefold() for name in table.texts("bus_name")}
    return "bus" in table or (
        len(names) > 1 and not names.isdisjoint(map(str.casefold, filter(None, case.bus_names)))
    )


def _span_rows(table: Table, at: Indices | None, loads: LoadSettings) -> Indices:
    """The table's rows that count, by time and bus."""
    buses = np.zeros(len(table), dtype=np.int64) if at is None else at
    if "time" not in table:
        if loads.start or loads.hours or "date" in table:
            raise table.error("no column 'time', which loads.start, loads.hours and a column 'date' need")
        refuse_duplicates(
            table, buses.tolist(), "total with no column of time or bus" if at is None else "bus"
        )
        return np.arange(len(table))[np.newaxis]
    stamps = table.times("time", dated=True)
    refuse_duplicates(
        table, zip(stamps, buses.tolist(), strict=True), "time" if at is None else "time and bus"
    )
    times, when = np.unique(stamps, return_inverse=True)
    _, first, which, counts = np.unique(buses, return_index=True, return_inverse=True, return_counts=True)
    if (short := np.flatnonzero(counts < len(times))).size:
        missing = np.setdiff1d(times, times[when[which == short[0]]])[0]
        raise table.error(f"this bus has no row for {_shown(missing)}", int(first[short[0]]), "bus")
    return np.lexsort((which, when)).reshape(len(times), -1)[_in_span(table, times, loads)]


def _in_span(table: Table, times: Floats, loads: LoadSettings) -> slice:
    """Each time holds until the next, and the last as long as the one before it, or alone an hour."""
    if not (loads.start or loads.hours):
        return slice(None)
    start = _start(table, loads.start) if loads.start else times[0]
    stop = start + (loads.hours or 0) * _HOUR_S
    end = times[-1] + (times[-1] - times[-2] if len(times) > 1 else _HOUR_S)
    if not times[0] <= start < end or stop > end:
        wanted = _shown(start) + (f" to {_shown(stop)}" if loads.hours else "")
        cause = f"the forecast runs from {_shown(times[0])} to {_shown(end)}, and the study asks for {wanted}"
        raise table.error(cause + (" (all UTC)" if table.has_zone("time") else ""), column="time")
    first = int(np.searchsorted(times, start, side="right")) - 1
    return slice(first, max(int(np.searchsorted(times, stop)), first + 1))


def _start(table: Table, start: str) -> float:
    if start.lower() == "now":
        now = time.time()
        return now if table.has_zone("time") else now + time.localtime(now).tm_gmtoff
    seconds, has_zone = read_time(start)
    if has_zone != table.has_zone("time"):
        cause = "only one of these times and loads.start has a time zone; give both one, such as Z or +01:00"
        raise table.error(cause, column="time")
    return seconds


def _shown(seconds: float) -> str:
    if not 0 <= seconds < 2**37:
        return f"{seconds:.0f} s"
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M")


def _middle(values: Floats) -> Floats:
    return np.asarray((values.min(axis=0) + values.max(axis=0)) / 2)


def _total_mw(case: Case) -> float:
    return float(case.buses.pd_mw[case.buses.in_service].sum())


def _scaled(case: Case, table: Table, total_mw: Floats, total_mvar: Floats | None) -> Case:
    buses = case.buses
    mw, mvar = _total_mw(case), buses.qd_mvar[buses.in_service].sum()
    if mw <= 0 or (total_mvar is not None and mvar <= 0):
        raise table.error(f"{case.name} has no load to scale to this total; give the forecast by bus")
    factor = total_mw / mw
    qd_mvar = buses.qd_mvar * (factor if total_mvar is None else total_mvar / mvar)
    return replace(case, buses=replace(buses, pd_mw=buses.pd_mw * factor, qd_mvar=qd_mvar))


def _by_bus(case: Case, table: Table, rows: Indices, at: Indices, mw: Floats, mvar: Floats | None) -> Case:
    buses = case.buses
    if (dead := rows[~buses.in_service[at] & (mw != 0)]).size:
        raise table.error("this bus is out of service in the case", int(dead[0]), "bus")
    pd_mw, qd_mvar = buses.pd_mw.copy(), buses.qd_mvar.copy()
    factor = np.divide(mw, pd_mw[at], out=np.ones(len(at)), where=pd_mw[at] != 0)
    pd_mw[at], qd_mvar[at] = mw, qd_mvar[at] * factor if mvar is None else mvar
    warnings = case.warnings
    if (left := np.setdiff1d(np.flatnonzero(buses.in_service & (buses.pd_mw != 0)), at)).size:
        warnings += (
            f"{table.path}: no forecast, so the case's load stays: {listed('bus', buses.number[left])}",
        )
    return replace(case, buses=replace(buses, pd_mw=pd_mw, qd_mvar=qd_mvar), warnings=warnings)


def _beyond_sampling(table: Table, pd_mw: Floats, loads: LoadSettings) -> list[str]:
    middle = _middle(pd_mw)
    factors = np.divide(pd_mw, middle, out=np.ones_like(pd_mw), where=middle != 0)
    if len(pd_mw) == 1 or loads.scale[0] <= factors.min() <= factors.max() <= loads.scale[1]:
        return []
    return [
        f"{table.path}: the forecast runs from {factors.min():.3f} to {factors.max():.3f} times its middle, "
        "beyond loads.scale; widen that, or narrow the span with loads.start and loads.hours"
    ]


def _redispatched(case: Case, change_mw: float, table: Table) -> Case:
    """Each unit moves in proportion to its room. Left to the governors, the frequency would shift."""
    units = case.generators
    room_mw = units.pmax_mw - units.pg_mw if change_mw > 0 else units.pg_mw - units.pmin_mw
    room_mw = np.maximum(room_mw, 0.0) * units.in_service
    if abs(change_mw) > room_mw.sum():
        cause = (
            f"the load changes by {change_mw:+.1f} MW, and the units can follow only {room_mw.sum():.1f} MW"
        )
        if beyond := capacity_error(Network(case, case_dispatch(case))):
            cause += f"; {beyond}"
        raise table.error(cause, column="pd_mw")
    pg_mw = units.pg_mw + change_mw * room_mw / (room_mw.sum() or 1.0)
    return replace(case, generators=replace(units, pg_mw=pg_mw))
