"""The ambient movement of a real grid between two snapshots: all powers of a bus move by one share.

Meters that are not synchronised catch it at different times, so some of it differs from circuit to circuit.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gridshed_agent.core.signals import FREQ, PD, QD, Flags, Floats, branch_p, branch_q, branch_row
from gridshed_trainer.learning.bus_data import View

_MOVING_SHARE = 0.35
_LEAST = 0.3  # of the largest σ
_UNSYNCHRONISED_SHARE, _APART = 0.4, 0.6  # of the buses that move, and the most of their σ that differs


def with_ambient(view: View, largest: float, quiet: Flags, rng: np.random.Generator) -> View:
    """The view with one draw of the movement, and the triggers that it had.

    An agent widens its triggers where its site moves, so movement alone seldom gets the network asked. Here
    it does in the quiet samples only, which teach that it is harmless. Frequency alone never does.
    """
    names, step = view.site.signals, view.post - view.pre
    sigmas = _draw_sigmas(largest, quiet, rng)
    with_movement = moved(
        view.pre, step, sigmas, circuits(names, len(names)), rng.standard_normal((2, *step.shape))
    )
    stepped = np.abs(np.where(quiet[:, None], with_movement, step)) > view.trigger
    seen = view.plausible & stepped[:, np.array(names) != FREQ].any(axis=1)
    return replace(view, post=view.pre + with_movement, seen=seen, ambient=sigmas)


def _draw_sigmas(largest: float, always: Flags, rng: np.random.Generator) -> Floats:
    """[sample, 2]: the σ of the bus's share and of each circuit's. Where `always` is set, the bus moves."""
    moves, size, unsynchronised, apart = rng.random((4, len(always)))
    common = largest * (_LEAST + (1 - _LEAST) * size**2) * ((moves < _MOVING_SHARE) | always)
    return np.column_stack((common, common * _APART * apart * (unsynchronised < _UNSYNCHRONISED_SHARE)))


def circuits(signals: Sequence[str], width: int) -> Floats:
    """[draw, signal], padded to `width`: which draw moves each power. A circuit's P and Q share one."""
    found = np.zeros((width, width))
    for i, name in enumerate(signals):
        if name.endswith(("_mw", "_mvar")):
            row = branch_row(name)
            active = branch_p(row) if row and name == branch_q(row) else PD if name == QD else name
            found[signals.index(active), i] = 1.0
    return found


def moved(pre: Any, step: Any, sigmas: Any, of_circuit: Any, draws: Any) -> Any:
    """The step with the movement in it. `draws` are standard normal, [2, sample, signal].

    It is plain arithmetic, so that NumPy and JAX arrays both pass through.
    """
    shares = sigmas[:, :1] * draws[0, :, :1] + sigmas[:, 1:] * draws[1]
    return step + (pre + step) * (shares @ of_circuit)
