"""Finds a reversed sign or a wrong unit in one snapshot, from the power balance and the trained ranges.

A value outside its range proves nothing, since the grid may be in another state. A correction is
proposed only if it removes a contradiction, or brings the whole bus into its ranges.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gridshed_agent.core.balance import Balance, balances
from gridshed_agent.core.card import ModelCard
from gridshed_agent.core.signals import FREQ, PD, PG, QD, VM, Flags, Floats, branch_p, branch_q, branch_row

# Each with its fix. The factor takes the reading to the true value.
_SIZES = {
    1e-3: "1000 times too high: set `unit` to kW or kvar in place of MW or Mvar",
    1e-6: "a million times too high: set `unit` to W or var in place of MW or Mvar",
    1e3: "1000 times too low: set `unit` a step up, as from kW to MW",
    1e6: "a million times too low: set `unit` to MW or Mvar in place of W or var",
}
_POWER_FIXES = {
    -1.0: "reversed: change `sign`",
    **_SIZES,
    **{-factor: f"reversed and {fix}, and change `sign`" for factor, fix in _SIZES.items()},
}
# No state of the grid makes a bus carry this many times more, or less, than it did in training.
_GROSS, _VANISHED = 30.0, 300.0
# A reading is left alone within this share of the trained mean. Under 1/6, which parts 50 from 60 Hz.
_LEVEL_SHARE = 0.12


@dataclass(frozen=True)
class Fault:
    signals: tuple[str, ...]
    factor: float  # from the readings to the true values
    fix: str

    def __str__(self) -> str:
        return f"{', '.join(self.signals)} {'is' if len(self.signals) == 1 else 'are'} likely {self.fix}"


@dataclass(frozen=True)
class Diagnosis:
    faults: tuple[Fault, ...]
    balances: tuple[Balance, ...]
    unexplained: tuple[str, ...]  # contradictions that the faults do not account for
    open_branches: tuple[int, ...]  # rows that carry nothing, and did in training


def diagnose(card: ModelCard, values: Floats) -> Diagnosis:
    """`values` are finite, and in the card's order."""
    bus = _Bus(card)
    faults = list(_voltage_and_frequency(card, dict(zip(card.signal_names, values, strict=True))))
    for fault in faults:
        values = bus.corrected(values, fault)
    steps: list[Fault] = []
    mended, left = values, bus.contradictions(values)
    while fault_found := bus.best_correction(mended, {name for step in steps for name in step.signals}):
        steps.append(fault_found)
        mended = bus.corrected(mended, fault_found)
        # Of two faults in one balance, the first is a guess until the second bears it out.
        if len(now := bus.contradictions(mended)) < len(left) or not (now or bus.outside(mended).any()):
            faults += [step for step in steps if step not in faults]
            values, left = mended, now
    return Diagnosis(tuple(faults), tuple(bus.balances), tuple(left), bus.open_branches(values))


class _Bus:
    def __init__(self, card: ModelCard) -> None:
        self.names, self.balances = card.signal_names, balances(card)
        self.low, self.high, self.typical, self.trigger = np.array(
            [(s.low, s.high, s.typical, s.trigger) for s in card.signals]
        ).T
        self.power = np.array([name not in (VM, FREQ) for name in self.names])
        self.rows = sorted(set(filter(None, map(branch_row, self.names))))

    def among(self, names: tuple[str, ...]) -> Flags:
        return np.array([name in names for name in self.names])

    def corrected(self, values: Floats, fault: Fault) -> Floats:
        return np.where(self.among(fault.signals), fault.factor * values, values)

    def distance(self, values: Floats) -> Floats:
        """Of each power from its trained range, in widths of that range."""
        beyond = np.maximum(np.maximum(self.low - values, values - self.high) - self.trigger, 0)
        return np.where(self.power, beyond / (self.high - self.low + 2 * self.trigger), 0.0)

    def outside(self, values: Floats) -> Flags:
        return self.distance(values) > 0

    def contradictions(self, values: Floats) -> list[str]:
        found = [
            f"the {balance.unit} balance is off by {balance.residual(values):.4g}"
            for balance in self.balances
            if not balance.closes(values)
        ]
        trained = np.maximum(np.abs(self.low), np.abs(self.high)) + self.trigger
        if (huge := self.power & (np.abs(values) > _GROSS * trained[self.power].sum())).any():
            found.append(f"{self.names[int(huge.argmax())]} is far above anything in training")
        for balance in self.balances:
            size, usual = (np.abs(balance.signs) @ np.abs(x) for x in (values, self.typical))
            if usual > 3 * balance.noise and size < usual / _VANISHED:
                found.append(f"the bus carries almost no {balance.unit}")
        backwards = self.among((PD,)) & (self.low > 0) & (values < -self.trigger)
        backwards |= self.among((PG,)) & (self.low > 0) & (values < -self.low / 2 - self.trigger)
        return found + [f"{self.names[place]} is negative" for place in np.flatnonzero(backwards)]

    def best_correction(self, values: Floats, taken: set[str]) -> Fault | None:
        """Among those that remove a contradiction, or bring into range what was well outside."""
        before, distance = len(self.contradictions(values)), self.distance(values)
        ranked: list[tuple[int, float, int, Fault]] = []
        for group in filter(taken.isdisjoint, self._groups()):
            members = self.among(group)
            far_out = distance[members].max() > 1
            if not (before or far_out):
                continue
            for factor, fix in _POWER_FIXES.items():
                fault = Fault(group, factor, fix)
                mended = self.corrected(values, fault)
                after, left = len(self.contradictions(mended)), self.distance(mended)
                fits = far_out and not left[members].any()
                # A line that is out reads as noise, which some factor would always bring into range.
                fits &= abs(factor) <= 1 or before > 0
                if after < before or (fits and after == before):
                    ranked.append((after, _improbability(factor, members, left), len(ranked), fault))
        return min(ranked)[-1] if ranked else None

    def _groups(self) -> list[tuple[str, ...]]:
        """Signals that go wrong together: one alone, those of one instrument, and those of one convention."""
        powers = [name for name, power in zip(self.names, self.power, strict=True) if power]
        lines = [name for name in powers if branch_row(name)]
        groups = [[name] for name in powers] + [[PD, QD]] + [[branch_p(k), branch_q(k)] for k in self.rows]
        for names in (lines, powers):
            groups += [names, *([name for name in names if name.endswith(end)] for end in ("_mw", "_mvar"))]
        return list(dict.fromkeys(tuple(g) for g in groups if g and set(g) <= set(powers)))

    def open_branches(self, values: Floats) -> tuple[int, ...]:
        idle, unusual = np.abs(values) <= self.trigger, self.outside(values)
        ends = {row: self.among((branch_p(row), branch_q(row))) for row in self.rows}
        return tuple(row for row, end in ends.items() if idle[end].all() and unusual[end].any())


def _improbability(factor: float, members: Flags, distance: Floats) -> float:
    """Ranks corrections by the distances that they leave; the simpler wins unless another fits better."""
    rescales = abs(factor) != 1
    # Shrinking a wrong reading to nothing brings it nearer to its range, and explains nothing.
    strays = np.count_nonzero(distance[members]) if rescales else 0
    return float(np.log1p(distance).sum() + 0.1 * members.sum() + 0.2 * (factor < 0) + rescales + strays)


def _voltage_and_frequency(card: ModelCard, values: dict[str, float]) -> Iterator[Fault]:
    root3 = math.sqrt(3)
    voltage = {
        1.0: "",
        root3: "measured to neutral: set `unit` to V_LN or kV_LN",
        1 / root3: "measured between lines: set `unit` to V_LL or kV_LL",
        1e-2: "in per cent: set `scale: 0.01`",
        1e-3: "1000 times too high: set `unit` to V_LL or V_LN in place of kV",
        1e3: "1000 times too low: set `unit` to kV_LL or kV_LN in place of V",
    }
    if (base := card.base_kv) > 0:
        units = {"kV_LL": 1 / base, "kV_LN": root3 / base, "V_LL": 1e-3 / base, "V_LN": root3 * 1e-3 / base}
        named = {
            factor: f"in {unit}: set `unit: {unit}` and `base_kv: {base:g}`" for unit, factor in units.items()
        }
        voltage = named | voltage
    frequency = {1.0: "", 1e-3: "in mHz: set `unit: mHz`", 1e-2: "in hundredths: set `scale: 0.01`"}
    for nominal in {50.0, 60.0} - {card.nominal_hz}:
        frequency[card.nominal_hz / nominal] = f"of a {nominal:g} Hz grid: set the study's `frequency_hz`"
    for signal in card.signals:
        if fixes := {VM: voltage, FREQ: frequency}.get(signal.name):
            errors = {factor: abs(factor * values[signal.name] / signal.typical - 1) for factor in fixes}
            factor, error = min(errors.items(), key=lambda item: item[1])
            if errors[1.0] > _LEVEL_SHARE >= error:
                yield Fault((signal.name,), factor, fixes[factor])
