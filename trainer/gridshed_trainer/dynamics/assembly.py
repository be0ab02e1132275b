"""A case and its machines as an ANDES system, at rest in a given state."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridshed_trainer.dynamics.library import empty_system, generate_code
from gridshed_trainer.dynamics.machines import Device, Machine, Outputs
from gridshed_trainer.grid.case import Case
from gridshed_trainer.grid.state import State

_ADDED_PU = 1e-8  # by ANDES, to every R and X
_SHORT_S = 1e-3


def assembled(
    case: Case, frequency_hz: float, state: State, outputs: Outputs, machines: Mapping[int, Machine]
) -> Any:
    """Without loads, and with every branch closed.

    A bus's idx is its number, and that of each device of a unit is its generator row from 0.
    """
    system = empty_system(case.base_mva, frequency_hz)
    _add_network(system, case, state)
    for row, machine in machines.items():
        bus = case.generators.bus[row]
        at = {"idx": row, "bus": int(case.buses.number[bus]), "Sn": machine.rating_mva}
        power = {"p0": outputs.pg_mw[row] / case.base_mva, "q0": outputs.qg_mvar[row] / case.base_mva}
        system.add("PV", {**at, **power, "v0": state.vm_pu[bus]})
        _add(system, machine.generator, **at, gen=row, fn=frequency_hz)
        _add(system, machine.exciter, idx=row, syn=row)
        _add(system, _opened_gate(machine, outputs.pg_mw[row]), idx=row, syn=row)
        _add(system, machine.stabiliser, idx=row, avr=row)
    for model in system.models.values():
        # A limit that the operating point violates is moved out to it.
        model.config.adjust_lower = model.config.adjust_upper = 1
    # ANDES 2.0 leaves this limiter tied to bounds that the model has replaced.
    system.ESDC1A.LA.lim.lower, system.ESDC1A.LA.lim.upper = system.ESDC1A.VRL, system.ESDC1A.VRU
    system.TDS.config.test_init = system.TDS.config.criteria = 0
    with np.errstate(all="ignore"):
        _start(system)
    return system


def _add_network(system: Any, case: Case, state: State) -> None:
    """Every device has the default rated voltage, so that per unit stays per unit."""
    buses, branches, base = case.buses, case.branches, case.base_mva
    number = buses.number.tolist()
    for i, idx in enumerate(number):
        system.add("Bus", {"idx": idx, "v0": state.vm_pu[i] or 1.0, "a0": state.va_rad[i]})
        if buses.gs_mw[i] or buses.bs_mvar[i]:
            system.add(
                "Shunt", {"bus": idx, "Sn": base, "g": buses.gs_mw[i] / base, "b": buses.bs_mvar[i] / base}
            )
    # ANDES 2.0 gives both ends of a line the shunt of the first, so these are devices that switch with it.
    at, shunts = np.append(branches.from_bus, branches.to_bus), case.end_shunts_pu
    for end in np.flatnonzero(shunts).tolist():
        place = {"idx": f"end {end}", "bus": number[at[end]], "Sn": base}
        system.add("Shunt", {**place, "g": shunts[end].real, "b": shunts[end].imag})
    for k in range(len(branches)):
        ends = {"idx": k, "bus1": number[branches.from_bus[k]], "bus2": number[branches.to_bus[k]]}
        series = {"r": branches.r_pu[k] - _ADDED_PU, "x": branches.x_pu[k] - _ADDED_PU}
        if not (branches.r_pu[k] or branches.x_pu[k]):  # only out of service
            series["x"] = 1.0
        ratio = {"tap": branches.tap[k], "phi": np.radians(branches.shift_deg[k])}
        system.add("Line", {**ends, **series, **ratio, "b": branches.b_pu[k], "Sn": base})


def _add(system: Any, device: Device | None, **links: float) -> None:
    if device:
        system.add(device.model, {**device.values, **_bypassed_filters(device), **links})


def _opened_gate(machine: Machine, pg_mw: float) -> Device | None:
    """The governor. ANDES moves other limits out to the operating point, but not those of HYGOV's gate."""
    governor = machine.governor
    if governor is None or governor.model != "HYGOV":
        return governor
    gain, idle, low, high = (governor.values[name] or 0.0 for name in ("At", "qNL", "GMIN", "GMAX"))
    gate = pg_mw / machine.rating_mva / gain + idle
    return Device("HYGOV", {**governor.values, "GMIN": min(low, 0.99 * gate), "GMAX": max(high, 1.01 * gate)})


def _bypassed_filters(device: Device) -> dict[str, float]:
    """ANDES has no solution at a switching for a second-order filter of all zeros, so it gets a short lag."""
    if device.model != "IEEEST":
        return {}
    values = device.values
    first = {} if values["A1"] or values["A2"] else {"A1": _SHORT_S}
    lag_s = values["A3"] or _SHORT_S
    return first if values["A4"] else {**first, "A3": lag_s + _SHORT_S, "A4": lag_s * _SHORT_S}


def _start(system: Any) -> None:
    """The state is a solved power flow already, so ANDES takes its starting values for the solution."""
    generate_code(system)
    system.setup()
    generate_code(system)  # of the meters that the set-up has added for stabilisers
    system.PFlow.init()
    system.PFlow.x_sol, system.PFlow.y_sol = system.dae.x.copy(), system.dae.y.copy()
    system.TDS.init()
