"""The DC lines of a MATPOWER case as fixed injections."""

from collections.abc import Iterator

import numpy as np

from gridshed_agent.core.signals import Flags
from gridshed_trainer.grid.readers.tables import Injection, Table

_POWERS = ("Pf", "Pt", "Qf", "Qt")
_LOSS_COLUMNS = slice(15, 17)  # in MW, and as a share of Pf


def carrying(table: Table) -> Flags:
    return np.asarray((table["status"] > 0) & np.any([table[column] != 0 for column in _POWERS], axis=0))


def dc_line_injections(table: Table) -> Iterator[Injection]:
    """Pf leaves the from bus. Pt, Qf and Qt enter their buses, and Pt follows from the losses if given."""
    table.require_numbers(("status",))
    for row in np.flatnonzero(carrying(table)).tolist():
        start, end, _, sent, received, q_start, q_end = table.values[row, :7].tolist()
        if not (start.is_integer() and end.is_integer()):
            table.refuse(row, "a bus number must be a whole number")
        constant, share = (*table.values[row, _LOSS_COLUMNS].tolist(), 0.0, 0.0)[:2]
        if constant or share or not received:
            received = sent - constant - share * sent
        device, line = f"DC line {row + 1}", table.lines[row] if table.lines else None
        yield Injection(device, int(start), complex(sent, -q_start), line)
        yield Injection(device, int(end), complex(-received, -q_end), line)
