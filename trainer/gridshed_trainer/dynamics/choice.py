"""Each running unit's machine: from the user's data where there are some, and typical otherwise."""

from collections.abc import Mapping

import numpy as np

from gridshed_trainer.dynamics.dyr import UnitData
from gridshed_trainer.dynamics.machines import Machine, Outputs
from gridshed_trainer.dynamics.typical import Damping, typical_exciter, typical_governor, typical_machine


def choose_machines(
    outputs: Outputs, given: Mapping[int, UnitData], rng: np.random.Generator
) -> dict[int, Machine]:
    """By generator row. An inverter has none, nor has a unit without data that holds no voltage."""
    machines, damping = {}, Damping.drawn(rng)
    for row in np.flatnonzero(outputs.running).tolist():
        unit = given.get(row)
        if unit is None:
            if outputs.qrange_mvar[row] > 0:
                machines[row] = typical_machine(outputs, row, damping, rng)
        elif "inverter" not in unit.devices:
            machines[row] = _from_data(unit, outputs, row, damping, rng)
    return machines


def _from_data(
    unit: UnitData, outputs: Outputs, row: int, damping: Damping, rng: np.random.Generator
) -> Machine:
    """As in PSS/E, a machine that the file gives no exciter or governor keeps its field or its power."""
    devices = unit.devices
    generator, exciter, governor = (devices.get(role) for role in ("generator", "exciter", "governor"))
    whole = "generator" in devices
    if exciter is None and ("exciter" in devices or not whole):
        exciter = typical_exciter(rng)
    if governor is None and ("governor" in devices or not whole):
        governor = typical_governor(outputs, row, unit.base_mva, rng)
    generator = generator or typical_machine(outputs, row, damping, rng).generator
    return Machine(unit.base_mva, generator, exciter, governor, devices.get("stabiliser"))
