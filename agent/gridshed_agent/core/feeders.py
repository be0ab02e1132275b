"""Which feeders to open for a shed, and which to close again."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

_KW_PER_MW = 1000


@dataclass(frozen=True)
class Feeder:
    name: str
    """The name by which the setpoint refers to it."""
    size_mw: float
    """Its load. This is a fixed figure, and not a measurement."""
    priority: int = 1
    """The lowest number is opened first."""
    critical: bool = False
    """A critical feeder is never opened."""


@dataclass(frozen=True)
class SiteLimits:
    """What the site allows, whatever a model asks for."""

    max_shed_mw: float = math.inf
    feeders: tuple[Feeder, ...] = ()
    tolerance_mw: float = 0.0  # a shortfall up to this opens no further feeder


def total_mw(feeders: Iterable[Feeder]) -> float:
    return sum(map(_kw, feeders)) / _KW_PER_MW


def open_for(shed_mw: float, opened: tuple[Feeder, ...], limits: SiteLimits) -> tuple[Feeder, ...]:
    """`opened` and those to add, so that they cover the shed, or as much of it as the limit allows.

    A priority is drawn on only if those before it cannot cover the shed. Among the feeders so admitted,
    the set with the least overshoot is taken.
    """
    names, opened_kw = {feeder.name for feeder in opened}, sum(map(_kw, opened))
    closed = [feeder for feeder in limits.feeders if not feeder.critical and feeder.name not in names]
    closed.sort(key=lambda feeder: feeder.priority)
    need_kw = round((shed_mw - limits.tolerance_mw) * _KW_PER_MW) - opened_kw
    if need_kw <= 0 or not closed:
        return opened
    allowed_kw = limits.max_shed_mw * _KW_PER_MW + 1e-6 - opened_kw
    room_kw = int(max(min(allowed_kw, need_kw + max(map(_kw, closed))), 0))
    # Bit k of sums[i] says that some of the first i feeders add up to k kW.
    sums, within_room = [1], (2 << room_kw) - 1
    for index, feeder in enumerate(closed):
        if index and feeder.priority > closed[index - 1].priority and sums[-1] >> need_kw:
            break
        sums.append((sums[-1] | sums[-1] << _kw(feeder)) & within_room)
    covering = sums[-1] >> need_kw
    best_kw = need_kw + (covering & -covering).bit_length() - 1 if covering else sums[-1].bit_length() - 1
    return (*opened, *_adding_up_to(best_kw, closed, sums))


def close_down_to(shed_mw: float, opened: tuple[Feeder, ...]) -> tuple[Feeder, ...]:
    """Those that stay open. The most important are closed first, while the rest still cover the shed."""
    staying = list(opened)
    for feeder in sorted(opened, key=lambda feeder: feeder.priority)[::-1]:
        if sum(map(_kw, staying)) - _kw(feeder) < round(shed_mw * _KW_PER_MW):
            break
        staying.remove(feeder)
    return tuple(staying)


def _adding_up_to(target_kw: int, feeders: Sequence[Feeder], sums: Sequence[int]) -> list[Feeder]:
    """Where there is a choice, the feeders later in the list stay closed."""
    chosen = []
    for index in reversed(range(len(sums) - 1)):
        if not sums[index] >> target_kw & 1:
            chosen.append(feeders[index])
            target_kw -= _kw(feeders[index])
    return chosen[::-1]


def _kw(feeder: Feeder) -> int:
    """Rounded up, so that rounding cannot pass the site's limit."""
    return math.ceil(feeder.size_mw * _KW_PER_MW - 1e-6)
