"""Signal names, and the values that a working instrument can report for each."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

PD, QD, VM, FREQ, PG = "pd_mw", "qd_mvar", "vm_pu", "freq_hz", "pg_mw"

_BRANCH = re.compile(r"branch_([1-9][0-9]*)_(p_mw|q_mvar)")

# Wider than any state in which a bus still serves load, and narrower than the values that failing
# instruments send: a zero phasor, 65.5 Hz, an integer's "not available" marker.
_VOLTAGE_PU = (0.5, 1.5)
_FREQUENCY_SHARE = 0.08
_POWER_MVA = 1e5


def branch_p(row: int) -> str:
    return f"branch_{row}_p_mw"


def branch_q(row: int) -> str:
    return f"branch_{row}_q_mvar"


def branch_row(name: str) -> int | None:
    """The case row (from 1) of a branch signal, or None for any other name."""
    match = _BRANCH.fullmatch(name)
    return int(match[1]) if match else None


def is_signal(name: str) -> bool:
    return name in (PD, QD, VM, FREQ, PG) or branch_row(name) is not None


def plausible_range(names: Sequence[str], nominal_hz: float) -> tuple[Floats, Floats]:
    """The lowest and the highest plausible value of each signal."""
    special = {
        VM: _VOLTAGE_PU,
        FREQ: (nominal_hz * (1 - _FREQUENCY_SHARE), nominal_hz * (1 + _FREQUENCY_SHARE)),
    }
    low, high = np.array([special.get(name, (-_POWER_MVA, _POWER_MVA)) for name in names]).T
    return low, high
