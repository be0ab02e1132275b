"""Whether the power flow of a case's own dispatch gives back the state that its file stores, and why not."""

from collections.abc import Callable

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid.case import Case
from gridshed_trainer.grid.injection import GROUNDING
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.powerflow import PowerFlow
from gridshed_trainer.grid.state import CollapseError, Dispatch, State
from gridshed_trainer.grid.stored_state import StoredBalance, stored_balance

TOLERANCE_PU = 0.001
TOLERANCE_DEG = 1.0
NOT_FOUND = "the power flow does not find the file's stored state"

_ROUNDED_MVAR = 0.05


def departure(case: Case, dispatch: Dispatch) -> str | None:
    """A warning, or None if the state is kept or the file has a flat start. `dispatch` is the file's own."""
    if (balance := stored_balance(case)) is None:
        return None
    buses, flow = case.buses, PowerFlow(Network(case, dispatch))
    try:
        state = flow.solve(buses.pd_mw, buses.qd_mvar)
    except CollapseError:
        return f"{NOT_FOUND}. {_why_unsolved(flow.network, balance)}"
    judged = state.energised & balance.stored
    off_pu = np.abs(state.vm_pu - buses.vm_pu) * judged
    off_deg = np.abs((np.degrees(state.va_rad) - buses.va_deg + 180) % 360 - 180) * judged
    if by_voltage := bool(off_pu.max() > TOLERANCE_PU):
        bus, count = int(off_pu.argmax()), (off_pu > TOLERANCE_PU).sum()
        move = f"from {buses.vm_pu[bus]:.4f} to {state.vm_pu[bus]:.4f}"
        size, tolerance = f"{off_pu[bus]:.4f} pu at {_bus(case, bus)}, {move}", f"{TOLERANCE_PU:g} pu"
    elif off_deg.max() > TOLERANCE_DEG:
        bus, count = int(off_deg.argmax()), (off_deg > TOLERANCE_DEG).sum()
        size, tolerance = f"{off_deg[bus]:.1f} degrees at {_bus(case, bus)}", f"{TOLERANCE_DEG:g} degree"
    else:
        return None
    return (
        f"the power flow leaves the file's stored state by {size} ({count} of {judged.sum()} buses move by "
        f"more than {tolerance}). Likely cause: {_cause(flow, state, balance, 2 * bus + by_voltage)}"
    )


def _cause(flow: PowerFlow, state: State, balance: StoredBalance, variable: int) -> str:
    """To first order, the move of one variable is a sum over all that differs between the two states.

    One adjoint solve gives each term. They are added up by kind, so that rounding errors cancel.
    """
    network, case = flow.network, flow.network.case
    buses, units, live = case.buses, case.generators, network.energised
    side = np.zeros((1, 2 * len(buses)))
    side[0, variable] = 1.0
    try:
        by_p, by_q = flow.linearised(state).solve(side, transposed=True).reshape(-1, 2).T * live
    except CollapseError as error:
        return str(error)
    held = network.regulated & (state.q_limit == 0)
    stated_mvar = np.bincount(units.bus, units.qg_mvar * network.running, len(buses))
    needed_mvar, mismatch = stated_mvar + balance.mismatch_mva.imag, balance.mismatch_mva
    by_mw, by_mvar = by_p / case.base_mva, by_q * ~held / case.base_mva
    setpoint = by_q * held * GROUNDING * (state.vm_pu - buses.vm_pu)
    reactive = by_mvar * (state.qg_mvar - needed_mvar)
    beyond = balance.has_units & _beyond_limits(network, needed_mvar)
    # A unit that runs into a limit only on its way to another setpoint counts under its setpoint.
    chasing = network.regulated & ~beyond & (np.abs(network.vset_pu - buses.vm_pu) > TOLERANCE_PU / 10)
    active = by_mw * (state.pg_mw - network.schedule_mw - mismatch.real)
    stale = (
        balance.has_units & ~network.case.buses.reference & (np.abs(mismatch.real) > 1 + balance.rounding_mva)
    )
    units_share = active * (balance.has_units & ~stale)

    def unbalanced(bus: int) -> str:
        return _unbalanced(case, balance, bus)

    def other_setpoint(bus: int) -> str:
        return (
            f"the setpoint of {_units(case, bus)} is {network.vset_pu[bus]:.4f} pu, but the file's voltage "
            f"there is {buses.vm_pu[bus]:.4f} pu"
        )

    def shared(_: int) -> str:
        worst = int(np.abs(mismatch.real * balance.has_units).argmax())
        return (
            f"the file's state needs {network.schedule_mw[worst] + mismatch.real[worst]:.1f} MW from "
            f"{_units(case, worst)}, not the {network.schedule_mw[worst]:.1f} MW that it lists, and all "
            "units share the difference"
        )

    kinds: list[tuple[Floats, Callable[[int], str]]] = [
        (reactive * beyond, lambda bus: _past_limits(network, bus, needed_mvar[bus])),
        (setpoint + reactive * chasing, other_setpoint),
        (reactive * ~balance.has_units + active - units_share, unbalanced),
        (units_share, shared),
    ]
    moved = np.sign((setpoint + reactive + active).sum())
    terms, sentence = max(kinds, key=lambda kind: moved * kind[0].sum())
    # Rounded voltages give large terms of opposite sign at the ends of a short branch.
    clear = np.abs(mismatch) > 3 * balance.rounding_mva
    return sentence(int((moved * terms * np.where(clear | (sentence is not unbalanced), 1.0, 1e-6)).argmax()))


def _why_unsolved(network: Network, balance: StoredBalance) -> str:
    case, units = network.case, network.case.generators
    needed = (
        np.bincount(units.bus, units.qg_mvar * network.running, len(case.buses)) + balance.mismatch_mva.imag
    )
    past = np.maximum(needed - network.qmax_mvar, network.qmin_mvar - needed) * balance.has_units
    if balance.is_solved() and past.max() > 1:
        return f"Likely cause: {_past_limits(network, int(past.argmax()), needed[past.argmax()])}"
    size = np.abs(np.where(balance.has_units, balance.mismatch_mva.real, balance.mismatch_mva))
    if (size := np.nan_to_num(size - 3 * balance.rounding_mva)).max() > 1:
        return f"Likely cause: {_unbalanced(case, balance, int(size.argmax()))}"
    return "Likely cause: the units are at their P limits, so none can take up the file's rounding"


def _beyond_limits(network: Network, mvar: Floats) -> Flags:
    return np.asarray((mvar > network.qmax_mvar + _ROUNDED_MVAR) | (mvar < network.qmin_mvar - _ROUNDED_MVAR))


def _past_limits(network: Network, bus: int, mvar: float) -> str:
    low, high = network.qmin_mvar[bus], network.qmax_mvar[bus]
    limits = (
        f"the Q limits of {low:g} to {high:g} Mvar" if low < high else f"the fixed output of {low:g} Mvar"
    )
    return f"the file's state needs {mvar:.1f} Mvar from {_units(network.case, bus)}, against {limits}"


def _unbalanced(case: Case, balance: StoredBalance, bus: int) -> str:
    mva = balance.mismatch_mva[bus]
    size = f"{abs(mva.real):.1f} MW" + f" and {abs(mva.imag):.1f} Mvar" * (not balance.has_units[bus])
    if case.buses.fixed_mva[bus]:
        why = "the fixed injection there is not what the device drew"
    elif balance.is_solved():
        why = "equipment there was changed after the case was solved, or is not in the file"
    else:
        why = "the case was not solved as it stands, or its voltages are rounded"
    return f"the file's own voltages leave {size} unbalanced at {_bus(case, bus)}, so {why}"


def _bus(case: Case, bus: int) -> str:
    name = case.bus_names[bus] if case.bus_names else ""
    return f"bus {case.buses.number[bus]}" + f" {name}" * bool(name)


def _units(case: Case, bus: int) -> str:
    rows = np.flatnonzero(case.generators.in_service & (case.generators.bus == bus)) + 1
    return f"generator{'s' * (len(rows) > 1)} {', '.join(map(str, rows))} at {_bus(case, bus)}"
