"""Units that hold their voltage until a Q limit, as bounds that change between solves or steps.

A unit is on one of three pieces: 0 (V = Vset), +1 (Q = Qmax, V ≤ Vset) or −1 (Q = Qmin, V ≥ Vset). At first
a piece's inequality is left out, and a unit that breaks it moves to the next piece. One that comes back has
its optimum near the corner of the two. It is then fenced: the inequality is kept, and the unit crosses
the corner only if the multipliers show that the cost falls beyond it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.grid.compiled import kernel
from gridshed_trainer.ols.outcome import breach
from gridshed_trainer.ols.program import QG, VM, Point, Program

# A move after a whole solve counts 2, and one after a single Newton step, which may be a passing error, 1.
FENCED = 4
_MOST_MOVES = 12  # only rounding can send a fenced unit to and fro, and then either piece will do
_ROUNDS = 30
_LEAST_MENDED = 0.25  # of a breach of the limits, by each round of moves
_LARGE_BREACH = 150.0  # at the penalties: 0.0015 pu of voltage, or 0.15 pu of flow
_CROSSED = 1e-7  # per unit
_AT_CORNER = 1e-8
_DESCENT = 1e-6  # the least multiplier that is worth a move


class Regulation(NamedTuple):
    """By bus. `piece` and `moves` change as a solve goes on."""

    holds: Flags
    vset: Floats
    piece: Indices
    moves: Indices


def regulation_for(program: Program, holds: Flags, vset: Floats, piece: Indices) -> Regulation:
    """A unit whose setpoint lies outside the voltage limits can keep them only on a finite Q limit."""
    holds = holds & program.live
    too_high = (vset > program.upper[VM]) & np.isfinite(program.upper[QG])
    too_low = (vset < program.lower[VM]) & np.isfinite(program.lower[QG])
    forced = np.where(too_high, 1, np.where(too_low, -1, piece))
    return Regulation(holds, vset, forced * holds, np.zeros(len(vset), np.int64))


@kernel
def piece_bounds(program: Program, units: Regulation) -> tuple[Floats, Floats]:
    lower, upper = program.lower.copy(), program.upper.copy()
    for bus in range(len(units.holds)):
        if not units.holds[bus]:
            continue
        fenced, vset = units.moves[bus] >= FENCED, units.vset[bus]
        if units.piece[bus] == 0:
            lower[VM, bus] = upper[VM, bus] = vset
            if not fenced:
                lower[QG, bus], upper[QG, bus] = -np.inf, np.inf
        elif units.piece[bus] > 0:
            lower[QG, bus] = upper[QG, bus]
            if fenced:
                upper[VM, bus] = min(upper[VM, bus], vset)
        else:
            upper[QG, bus] = lower[QG, bus]
            if fenced:
                lower[VM, bus] = max(lower[VM, bus], vset)
    return lower, upper


@kernel
def next_piece(program: Program, units: Regulation, point: Point, bus: int) -> int:
    """Where a unit belongs, given a point that is stationary on its present piece."""
    piece = int(units.piece[bus])
    if piece != 0:
        if not program.lower[VM, bus] <= units.vset[bus] <= program.upper[VM, bus]:
            return piece
        side, beyond = piece, piece * (point.x[VM, bus] - units.vset[bus])
        fence, gain = piece * point.bound_price[VM, bus], -piece * point.bound_price[QG, bus]
    else:
        above, below = point.x[QG, bus] - program.upper[QG, bus], program.lower[QG, bus] - point.x[QG, bus]
        side, beyond = (1, above) if above > below else (-1, below)
        fence, gain = side * point.bound_price[QG, bus], -side * point.bound_price[VM, bus]
    if units.moves[bus] < FENCED:
        return side - piece if beyond > _CROSSED else piece
    at_corner = beyond > -_AT_CORNER and beyond + fence > 0
    return side - piece if at_corner and gain > _DESCENT and units.moves[bus] < _MOST_MOVES else piece


@kernel
def move_units(program: Program, units: Regulation, point: Point, count: int) -> int:
    """Returns how many moved."""
    moved = 0
    for bus in range(len(units.holds)):
        piece = next_piece(program, units, point, bus) if units.holds[bus] else 0
        if piece != units.piece[bus]:
            units.piece[bus] = piece
            units.moves[bus] += count
            moved += 1
    return moved


def on_pieces(program: Program, units: Regulation) -> Program:
    lower, upper = piece_bounds(program, units)
    return program._replace(lower=lower, upper=upper)


def settle(
    solve: Callable[[Program, Point], Point | None],
    program: Program,
    units: Regulation,
    start: Point,
    stops_early: bool = False,
) -> Point | None:
    """Solve and move units in turn until none moves. None if a solve fails or the units never rest.

    Where limits give way on a large grid, hundreds of units are near their corners and take a dozen rounds
    to rest, which hardly changes the breach. With `stops_early`, a large breach is final once two rounds in
    a row fail to mend much of it, or once the next solve fails.
    """
    breaches: list[float] = []  # of the latest rounds, since the last that kept the limits
    for _ in range(_ROUNDS):
        if (point := solve(on_pieces(program, units), start)) is None:
            break
        size = breach(program, point) if stops_early else 0.0
        breaches = [*breaches, size] if size else []
        hopeless = len(breaches) > 2 and size > max(_LARGE_BREACH, (1 - _LEAST_MENDED) * max(breaches[-3:-1]))
        if hopeless or not move_units(program, units, point, 2):
            return point
        start = point
    return start if breaches and breaches[-1] > _LARGE_BREACH else None
