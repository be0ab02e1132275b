"""From a stream's channels to signals: S = 3·V·I* for the positive sequence, Σ V·I* for three phases."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from gridshed_agent.config.c37118 import Channel, Phasors, PmuName, PmuSettings, PmuSignal
from gridshed_agent.config.source import SignalSettings
from gridshed_agent.config.units import quantity_of
from gridshed_agent.core.signals import FREQ, VM
from gridshed_agent.files.spelling import quoted
from gridshed_agent.sources.c37118._clock import frame_error_s, pmu_error_s
from gridshed_agent.sources.c37118.configuration import Block, Configuration
from gridshed_agent.sources.screening import is_live
from gridshed_agent.sources.source import SourceError

# Bits of STAT.
_DATA_ERROR, _UNSYNCHRONISED, _BY_ARRIVAL, _CONFIGURATION_CHANGE, _MODIFIED = (
    0xC000,
    0x2000,
    0x1000,
    0x400,
    0x200,
)
_MOST_LISTED = 20

Blocks = Mapping[int, Block]  # by the PMU's place in the stream


@dataclass(frozen=True)
class Sample:
    values: dict[str, float]
    fault: SourceError | None  # why a value is missing
    changing: tuple[bool, ...]  # for each PMU in use, whether it flags a change of configuration


@dataclass(frozen=True)
class _Formula:
    pmus: frozenset[int]
    value: Callable[[Blocks], float]


class SignalMap:
    """Raises SourceError if the stream lacks a channel that the config names."""

    def __init__(self, settings: PmuSettings, signals: Iterable[str], configuration: Configuration) -> None:
        self._settings, self.configuration = settings, configuration
        self._formulas = {name: self._formula(name, settings.resolved[name]) for name in signals}
        self._used = sorted({place for formula in self._formulas.values() for place in formula.pmus})
        self._refused = _DATA_ERROR | (0 if settings.accept_modified else _MODIFIED)
        self._refused |= 0 if settings.accept_unsynchronised else _UNSYNCHRONISED

    def sample(self, body: bytes, quality: int = 0) -> Sample:
        """`quality` is the top byte of the frame's FRACSEC."""
        blocks = {place: self.configuration.pmus[place].decode(body) for place in self._used}
        values, fault = dict.fromkeys(self._formulas, math.nan), None
        for name, formula in self._formulas.items():
            try:
                self._check_status(formula, blocks)
                if len(formula.pmus) > 1 or not self._settings.accept_unsynchronised:
                    self._check_time(name, formula, blocks, quality)
                values[name] = formula.value(blocks)
            except SourceError as error:
                fault = error
        return Sample(values, fault, tuple(bool(b.status & _CONFIGURATION_CHANGE) for b in blocks.values()))

    def _check_status(self, formula: _Formula, blocks: Blocks) -> None:
        # Angles from two PMUs can be compared only if both were taken at the same time.
        refused = self._refused | (_UNSYNCHRONISED | _BY_ARRIVAL if len(formula.pmus) > 1 else 0)
        for place in formula.pmus:
            if (status := blocks[place].status) & refused:
                cause = f"PMU {self.configuration.pmus[place].id_code} {_meaning(status & refused)}"
                raise SourceError("bad_status", f"{cause} (STAT {status:#06x})")

    def _check_time(self, name: str, formula: _Formula, blocks: Blocks, quality: int) -> None:
        limit_s = self._settings.max_time_error_s or math.inf
        if (error_s := frame_error_s(quality)) > limit_s:
            raise _time_error(name, "the stream", error_s, f"time quality {quality:#04x}")
        for place in formula.pmus:
            if (error_s := pmu_error_s(status := blocks[place].status)) > limit_s:
                pmu = f"PMU {self.configuration.pmus[place].id_code}"
                raise _time_error(name, pmu, error_s, f"STAT {status:#06x}")

    def _formula(self, name: str, signal: PmuSignal) -> _Formula:
        if signal.analog or name == FREQ:
            place, factor = self._pmu(signal.pmu), self._settings.factor(name, signal)
            if not signal.analog:
                return _Formula(frozenset([place]), lambda blocks: blocks[place].frequency_hz * factor)
            index = _find("analog channel", signal.analog, self.configuration.pmus[place].analogs)
            return _Formula(frozenset([place]), lambda blocks: blocks[place].analogs[index] * factor)
        return self._voltage(signal) if name == VM else self._power(name, signal)

    def _voltage(self, signal: PmuSignal) -> _Formula:
        place = self._pmu(signal.voltage_pmu)
        indices = self._phasors(place, signal.voltage, currents=False)
        per_unit = self._settings.factor(VM, replace(signal, unit="V_LN"))

        def value(blocks: Blocks) -> float:
            phases = [abs(blocks[place].phasors[index]) * per_unit for index in indices]
            # One dead phase would leave a mean that looks like a real sag.
            return next((phase for phase in phases if not is_live(phase)), sum(phases) / len(phases))

        return _Formula(frozenset([place]), value)

    def _power(self, name: str, signal: PmuSignal) -> _Formula:
        v_place, i_place = self._pmu(signal.voltage_pmu), self._pmu(signal.pmu)
        v_indices = self._phasors(v_place, signal.voltage, currents=False)
        i_indices = self._phasors(i_place, signal.current, currents=True)
        active = quantity_of(name) == "active_power"
        factor = (
            self._settings.factor(name, replace(signal, unit="W" if active else "var")) * 3 / len(v_indices)
        )
        per_unit = self._settings.factor(VM, SignalSettings(unit="V_LN", pt_ratio=signal.pt_ratio))

        def value(blocks: Blocks) -> float:
            power = 0j
            for v_index, i_index in zip(v_indices, i_indices, strict=True):
                voltage = blocks[v_place].phasors[v_index]
                if signal.vt_side != "line" and not is_live(voltage_pu := abs(voltage) * per_unit):
                    raise SourceError(
                        "no_voltage", f"{name} is not taken at a voltage of {voltage_pu:.3g} pu"
                    )
                power += voltage * blocks[i_place].phasors[i_index].conjugate()
            return (power.real if active else power.imag) * factor

        return _Formula(frozenset([v_place, i_place]), value)

    def _pmu(self, wanted: PmuName | None) -> int:
        pmus = self.configuration.pmus
        places = [
            place
            for place, pmu in enumerate(pmus)
            if wanted is None or wanted == pmu.id_code or _same(str(wanted), pmu.station)
        ]
        if len(places) != 1:
            known = ", ".join(f"{pmu.id_code} ({quoted(pmu.station)})" for pmu in pmus[:_MOST_LISTED])
            cause = "set pmu" if wanted is None else f"{len(places)} PMUs are called {wanted!r}"
            raise SourceError("bad_map", f"{cause}; the stream has {known}")
        return places[0]

    def _phasors(self, place: int, wanted: Phasors | None, currents: bool) -> list[int]:
        assert wanted is not None  # the config was checked
        phasors = self.configuration.pmus[place].phasors
        names = [phasor.name for phasor in phasors]
        indices = [
            _find("phasor", each, names) for each in (wanted if isinstance(wanted, tuple) else [wanted])
        ]
        for index in indices:
            if phasors[index].is_current != currents:
                kind = "a voltage, not a current" if currents else "a current, not a voltage"
                raise SourceError("bad_map", f"phasor {quoted(names[index])} is {kind}")
        return indices


def _find(what: str, wanted: Channel, names: Sequence[str]) -> int:
    indices = [
        index
        for index, name in enumerate(names)
        if (wanted == index + 1 if isinstance(wanted, int) else _same(wanted, name))
    ]
    if len(indices) != 1:
        known = ", ".join(map(quoted, names[:_MOST_LISTED])) or "none"
        count = "more than one" if indices else "no"
        raise SourceError("bad_map", f"the PMU has {count} {what} {wanted!r}; it has {known}")
    return indices[0]


def _same(wanted: str, name: str) -> bool:
    return wanted.strip().casefold() == name.casefold()


def _time_error(name: str, who: str, error_s: float, field: str) -> SourceError:
    error = "an unknown time error" if math.isinf(error_s) else f"a time error of up to {error_s * 1e3:g} ms"
    return SourceError(
        "bad_status", f"{name} is not taken: {who} reports {error} ({field}), past max_time_error_s"
    )


def _meaning(bits: int) -> str:
    if bits & _DATA_ERROR:
        return "reports an error, test mode or absent data"
    return "sends modified data" if bits & _MODIFIED else "is not synchronised"
