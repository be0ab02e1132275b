"""The watch on a bus's limits: its lines' ratings and its voltage band.

Each limit has a level that is 1 on the limit: a line's loading, or 1 plus the pu by which the voltage is out.
"""

import math
from collections import deque
from dataclasses import dataclass
from statistics import median

import numpy as np

from gridshed_agent.core.card import Signal
from gridshed_agent.core.decision import Decider
from gridshed_agent.core.factors import Circuit
from gridshed_agent.core.reports import limit_name
from gridshed_agent.core.signals import VM, Floats, branch_p, branch_q
from gridshed_agent.core.witness import Witness

# A meter's gain may be 0.2% out, so a line that is just over its rating can read just under it.
ALARM_LEVEL, _CLEAR_LEVEL = 0.994, 0.991
_LOOK_EVERY_S, _LOOK_CLOSELY_S = 0.25, 0.09
# Signals that show no step cannot reach a limit from this far off, and are looked at less often.
_NEAR_LEVEL, _QUIET_EXTRA_S = 0.95, 0.75
_PERSIST_S = 1.0
TREND_S = 3.0
_FEWEST_SAMPLES = 3
_JUMP = 0.01  # from one look to the next
_FAR_END_FROM = 0.9  # the ends of a line differ by a few percent
_LOWEST_PU = 0.5
_LONE_S = 1.5  # by then the slowest meter has shown the step too


@dataclass(frozen=True)
class _FarEnd:
    """The end of a line that can relieve it is often not the end that carries more."""

    circuit: Circuit
    place: int  # of this bus's voltage
    signal: Signal

    def mva(self, p_mw: float, q_mvar: float, values: list[float]) -> float:
        """NaN without a voltage. One outside its trained range is clipped, so a bad one can do little."""
        vm_pu = min(max(values[self.place], self.signal.low, _LOWEST_PU), max(self.signal.high, _LOWEST_PU))
        return self.circuit.far_mva(p_mw, q_mvar, vm_pu)


@dataclass(frozen=True)
class _Current:
    """For a rating that is a current. Currents are given as the MVA that they carry at 1 pu: |S| / V."""

    place: int  # of this bus's voltage
    circuit: Circuit | None
    far_ratio: float

    def near(self, p_mw: float, q_mvar: float, values: list[float]) -> float:
        """NaN without a voltage."""
        return math.hypot(p_mw, q_mvar) / (values[self.place] or math.nan)

    def larger(self, p_mw: float, q_mvar: float, values: list[float]) -> float:
        """Of the two ends."""
        near, circuit = self.near(p_mw, q_mvar, values), self.circuit
        if not circuit or math.isnan(near):
            return near
        voltage, charging = values[self.place] / circuit.ratio, 0.5j * circuit.b
        series = complex(p_mw, -q_mvar) / voltage - charging * voltage
        far = series - charging * (voltage - complex(circuit.r, circuit.x) * series)
        return max(near, abs(far) / self.far_ratio)


class Limit:
    """From the first look above the alarm's level until it has been clear for a while, it is `followed`."""

    def __init__(
        self,
        name: str,
        branch: int | None,
        places: tuple[int, ...],
        bound: float,
        jump: float,
        far_end: _FarEnd | None = None,
        current: _Current | None = None,
    ) -> None:
        self._far_end, self.current = far_end, current
        self.name, self.branch, self.places = name, branch, places
        self.bound = bound  # a rating, the lowest voltage, or minus the highest
        self._jump = max(jump, _JUMP)
        self.level = self._known = math.nan
        self.followed = self.alarm = False
        self._begin(math.inf, None)

    def _begin(self, now_s: float, earlier: list[float] | None) -> None:
        self.since_s = self._high_s = now_s  # `since_s` moves on to a later jump
        self.sudden = False  # it came with a jump
        self.peak = 0.0
        self._before = earlier
        self._jumped: tuple[float, float, list[float] | None] | None = None  # when, and from what
        self._seen: deque[tuple[float, float]] = deque()
        self._sound: deque[tuple[float, float]] = deque()
        self._read_s, self._alone_s, self._discredited = -math.inf, math.inf, False

    def level_of(self, values: list[float]) -> float:
        if self.branch is None:
            return 1 + self.bound - math.copysign(values[self.places[0]], self.bound)
        p_mw, q_mvar = values[self.places[0]], values[self.places[1]]
        if self.current:
            return self.current.larger(p_mw, q_mvar, values) / self.bound
        level = math.hypot(p_mw, q_mvar) / self.bound
        if self._far_end and level > _FAR_END_FROM:
            return max(level, self._far_end.mva(p_mw, q_mvar, values) / self.bound)
        return level

    def near_loading(self, values: list[float]) -> float:
        """Of a line, at this end."""
        p_mw, q_mvar = values[self.places[0]], values[self.places[1]]
        flow = self.current.near(p_mw, q_mvar, values) if self.current else math.hypot(p_mw, q_mvar)
        return flow / self.bound

    def reading(self, level: float) -> float:
        """The loading, or the voltage in pu."""
        return level if self.branch else abs(1 + self.bound - level)

    def sound_level(self, now_s: float, span_s: float = _PERSIST_S) -> float:
        """The median of the recent levels that the other meters bear out. NaN if there are too few."""
        if not self._sound or now_s - self._sound[-1][0] > _LONE_S or len(self._sound) < _FEWEST_SAMPLES:
            return math.nan
        return median(level for at_s, level in self._sound if at_s >= self._sound[-1][0] - span_s)

    def final_level(self, now_s: float, lag_s: float) -> float:
        """Where the level ends if its fall is that of units with this lag. A rise is not extrapolated."""
        if math.isnan(level := self.sound_level(now_s, TREND_S)) or not lag_s:
            return level
        times_s, seen = zip(*self._sound, strict=True)
        # A failed reclosure relieves the line for a moment, which is no part of the trend.
        starts = (max(min(at - 2, len(seen) - 5), 0) for at in range(len(seen)))
        middles = [median(seen[start : start + 5]) for start in starts]
        levels = np.where(np.abs(np.subtract(seen, middles)) > 2 * _JUMP, middles, seen)
        to_go = np.exp((times_s[0] - np.array(times_s)) / lag_s)
        spread = to_go - to_go.mean()
        return min(level, float(levels.mean() - to_go.mean() * (spread @ levels) / (spread @ spread)))

    def look(self, now_s: float, level: float, earlier: list[float] | None) -> None:
        """`earlier` is a snapshot from just before."""
        self.level = level
        if level > ALARM_LEVEL and not self.followed:
            self.followed = True
            self._begin(now_s, earlier)
        if self.followed and not math.isnan(level):
            self._follow(now_s, level, earlier)
        if not math.isnan(level):
            self._known = level

    def corroborate(
        self, now_s: float, values: list[float], taken_s: Floats | None, witness: Witness
    ) -> None:
        """After `look`, while followed: keeps the level if the readings are new and agree."""
        read_s = now_s if taken_s is None else float(taken_s[list(self.places)].min())
        if read_s <= self._read_s or self._discredited or not witness.is_complete(values):
            return
        self._read_s = read_s
        doubted = self._jumped or self._alone_s < math.inf
        if doubted and self._stands_alone(values, witness):
            self._alone_s = min(self._alone_s, now_s)
            self._discredited = now_s - self._alone_s > _LONE_S
            return
        self._alone_s = math.inf
        if (level := self.level) > _CLEAR_LEVEL:
            level = min(level, self.level_of(witness.implied(self.places, self._before, values)))
        self._sound.append((now_s, level))
        while self._sound[0][0] < now_s - TREND_S and len(self._sound) > _FEWEST_SAMPLES:
            self._sound.popleft()
        if self._sound[0][0] < now_s - 2 * TREND_S:
            self._sound.popleft()
        if len(self._sound) >= _FEWEST_SAMPLES and now_s - self.since_s <= TREND_S:
            self.peak = max(self.peak, self.sound_level(now_s))

    def _stands_alone(self, values: list[float], witness: Witness) -> bool:
        """A current also jumps when the voltmeter alone reads low."""
        if self.current and witness.stands_alone((self.current.place,), self._before, values):
            return True
        return witness.stands_alone(self.places, self._before, values)

    def _follow(self, now_s: float, level: float, earlier: list[float] | None) -> None:
        if level > ALARM_LEVEL and level - self._known > self._jump and not self._jumped:
            # The return from one low reading, or from frames of zeros, is no jump.
            from_level = max(self._known, self.level_of(earlier)) if earlier else self._known
            self._jumped, self._before = (now_s, from_level, self._before), earlier
        self._seen.append((now_s, level))
        while self._seen[0][0] < now_s - _PERSIST_S:
            self._seen.popleft()
        recent = median(level for _, level in self._seen)
        if self._jumped and now_s - self._jumped[0] >= _PERSIST_S:
            at_s, from_level, before = self._jumped
            if recent - from_level > self._jump / 2:
                self.sudden, self.since_s = True, at_s
            else:
                self._before = before
            self._jumped = None
        if self.alarm or now_s - self.since_s >= _PERSIST_S:
            self.alarm = recent > (_CLEAR_LEVEL if self.alarm else ALARM_LEVEL)
        if level > _CLEAR_LEVEL or self.alarm:
            self._high_s = now_s
        self.followed = now_s - self._high_s < TREND_S


class LimitWatch:
    """Call `look` from `due_s` on, in every phase, or from `quiet_due_s` on while the signals show no step.

    An alarm holds while its signal is missing.
    """

    def __init__(self, decider: Decider) -> None:
        self.limits: list[Limit] = []
        self.followed: list[Limit] = []
        self.overload = self.voltage = False
        self._values = [math.nan] * len(decider.names)
        self._earlier: deque[list[float]] = deque(maxlen=2)
        self.use(decider)

    def use(self, decider: Decider) -> None:
        """A limit that the new model shares with the old one keeps its state."""
        self._decider, card, place = decider, decider.card, decider.names.index
        limits, far_ends = [], {}
        if VM in decider.names:
            far_ends = {one.branch: _FarEnd(one, place(VM), card.signals[place(VM)]) for one in card.circuits}
        for line in card.lines:
            p, q = place(branch_p(line.row)), place(branch_q(line.row))
            jump = float(decider.trigger[p]) / line.rating_mva
            name, far_end = limit_name(card.bus, line.row), far_ends.get(line.row)
            current = (
                _Current(place(VM), far_end.circuit if far_end else None, line.far_ratio)
                if line.current
                else None
            )
            limits.append(Limit(name, line.row, (p, q), line.rating_mva, jump, far_end, current))
        if card.voltage_band_pu and VM in decider.names:
            low, high = card.voltage_band_pu
            jump = float(decider.trigger[place(VM)])
            limits += (Limit(limit_name(card.bus, None), None, (place(VM),), b, jump) for b in (low, -high))
        known = {(limit.name, limit.bound, limit.current): limit for limit in self.limits}
        self.limits = [known.get((limit.name, limit.bound, limit.current), limit) for limit in limits]
        self._witness = Witness(decider) if limits else None
        self._sum_up(-math.inf)

    @property
    def loadings(self) -> dict[int, float]:
        """By the line's row, as measured at this end, with 1 at the rating, and NaN while it is not read."""
        return {limit.branch: limit.near_loading(self._values) for limit in self.limits if limit.branch}

    def cause(self, kind: str) -> str:
        """Of the alarm `overload` or `voltage`, in words."""
        raised = [limit for limit in self.followed if limit.alarm]
        if kind == "voltage":
            return "; ".join(f"{x.reading(x.level):.3f} pu" for x in raised if not x.branch)
        return "; ".join(f"branch {x.branch} is at {x.level:.1%}" for x in raised if x.branch)

    def look(self, now_s: float, snapshot: Floats, taken_s: Floats | None, plausible: bool) -> None:
        """`plausible` spares the test of a snapshot that is known to be so."""
        if not plausible:
            flags = self._decider.plausible(snapshot)
            snapshot, plausible = np.where(flags, snapshot, np.nan), bool(flags.all())
        values = self._values = snapshot.tolist()
        earlier = self._earlier[0] if self._earlier else None
        for limit in self.limits:
            limit.look(now_s, limit.level_of(values), earlier)
            if limit.followed and self._witness:
                limit.corroborate(now_s, values, taken_s, self._witness)
        if plausible or (self._witness and self._witness.is_complete(values)):
            self._earlier.append(values)
        self._sum_up(now_s)

    def _sum_up(self, now_s: float) -> None:
        self.followed = [limit for limit in self.limits if limit.followed]
        self.overload = self.voltage = False
        for limit in self.followed:
            self.overload |= limit.alarm and limit.branch is not None
            self.voltage |= limit.alarm and limit.branch is None
        pause_s = _LOOK_CLOSELY_S if self.followed else _LOOK_EVERY_S
        self.due_s = now_s + pause_s if self.limits else math.inf
        is_near = self.followed or any(limit.level > _NEAR_LEVEL for limit in self.limits)
        self.quiet_due_s = self.due_s if is_near else self.due_s + _QUIET_EXTRA_S
