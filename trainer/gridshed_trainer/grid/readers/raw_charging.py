"""Where the B of a transformer of version 23 belongs, since writers differ on it.

Some mean charging, half at each end. Others put the magnetising admittance there, all of it at bus I.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridshed_trainer.grid.readers.build import build_case
from gridshed_trainer.grid.readers.caveats import listed
from gridshed_trainer.grid.readers.raw_records import RawFile, Record
from gridshed_trainer.grid.readers.tables import CaseTables
from gridshed_trainer.grid.stored_state import stored_balance

_CLEARLY_LESS = 0.5  # of the mismatch that charging leaves


def tables_by_stored_state(raw: RawFile, tabulate: Callable[[RawFile], CaseTables]) -> CaseTables:
    """With B as charging, unless the file is solved the other way. A warning says which."""
    tables = tabulate(raw)
    doubtful = {row: one for row, one in enumerate(raw["branch"], 1) if one["RATIO"] and one["B"]}
    if not doubtful:
        return tables
    moved = [_at_first_bus(one) if row in doubtful else one for row, one in enumerate(raw["branch"], 1)]
    other = tabulate(replace(raw, sections={**raw.sections, "branch": moved}))
    ends = [bus for one in doubtful.values() for bus in one.buses]
    (as_charging, _), (as_magnetising, solved) = _mismatch_mvar(tables, ends), _mismatch_mvar(other, ends)
    how = "as charging, half at each end"
    if solved and as_magnetising < _CLEARLY_LESS * as_charging:
        tables, how = other, "as a shunt at its first bus, which the file's state fits better than charging"
    note = f"a transformer's B is taken {how}: {listed('branch', np.array(list(doubtful)))}"
    return replace(tables, warnings=(*tables.warnings, note))


def _at_first_bus(branch: Record) -> Record:
    return replace(branch, numbers={**branch.numbers, "B": 0.0, "BI": branch["BI"] + branch["B"]})


def _mismatch_mvar(tables: CaseTables, buses: list[int]) -> tuple[float, bool]:
    """Summed over those buses that have no units, and whether the state is solved."""
    case = build_case(tables, "")
    if (balance := stored_balance(case)) is None:
        return 0.0, False
    judged = np.isin(case.buses.number, buses) & ~balance.has_units
    return float(np.abs(balance.mismatch_mva.imag[judged]).sum()), balance.is_solved()
