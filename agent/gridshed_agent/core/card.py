"""The model card: all that a model file says about itself, stored as JSON in its ONNX metadata."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from enum import StrEnum
from functools import lru_cache
from typing import Any

from gridshed_agent.core.factors import Circuit, OfferTable, Sensitivity, read_offers, read_sensitivity
from gridshed_agent.core.rule import ReserveOffer, ShedOffer
from gridshed_agent.core.signals import PD, PG, VM, branch_p, branch_q, is_signal

FORMAT_VERSION = 2  # the newest; every earlier one is read too
METADATA_KEY = "gridshed"
GRAPH_INPUT = "features"
GRAPH_OUTPUTS = ("alpha", "alpha_shed", "gate", "novelty")


class Release(StrEnum):
    CLEARED = "cleared"
    NOT_CLEARED = "not_cleared"
    NOT_EVALUATED = "not_evaluated"


@dataclass(frozen=True)
class Signal:
    name: str
    trigger: float  # a step larger than this is an event
    low: float  # the range in training, before the event
    high: float
    typical: float  # the mean in training, before the event
    far_bus: int | None = None  # for a branch signal


@dataclass(frozen=True)
class SelfTest:
    """Two snapshots and what the graph gave for them at export, in the order of GRAPH_OUTPUTS."""

    pre: tuple[float, ...]
    post: tuple[float, ...]
    outputs: tuple[float, ...]


@dataclass(frozen=True)
class Line:
    """A rated branch at this bus."""

    row: int  # in the case, from 1
    rating_mva: float  # the limit after an outage
    current: bool = False  # the rating is a current, given as the MVA that it carries at 1 pu
    far_ratio: float = 1.0  # with `current`, of a transformer at the far end, which changes the current there


# The fields that format 2 adds, and how each is read from JSON. All are optional, so a further one needs
# only its default in ModelCard and its entry here.
_SINCE_FORMAT_2: dict[str, Callable[[Any], object]] = {
    "lines": lambda lines: tuple(Line(**line) for line in lines),
    "voltage_band_pu": lambda band: None if band is None else tuple(band),
    "trained_for": lambda words: words,
    "sensitivities": lambda rows: tuple(map(read_sensitivity, rows)),
    "offers": read_offers,
    "circuits": lambda circuits: tuple(Circuit(**circuit) for circuit in circuits),
    "names": lambda names: names,
}


@dataclass(frozen=True)
class ModelCard:
    study: str
    bus: int
    signals: tuple[Signal, ...]
    reserve: ReserveOffer[float] | None
    shed: ShedOffer[float] | None
    gate_min: float  # under this `gate` output the event is taken as harmless
    novelty_max: float  # over this `novelty` output the pattern is unlike the training data
    self_tests: tuple[SelfTest, ...]
    nominal_hz: float = 60.0
    base_kv: float = 0.0
    shunt_mw: float = 0.0  # drawn at 1 pu; with the signals, the shunt closes the bus's power balance
    shunt_mvar: float = 0.0  # injected at 1 pu
    release: Release = Release.NOT_EVALUATED
    release_misses: tuple[str, ...] = ()
    valid_until: float | None = None  # Unix seconds
    scores: dict[str, float] = field(default_factory=dict)
    format_version: int = 1
    lines: tuple[Line, ...] = ()
    voltage_band_pu: tuple[float, float] | None = None
    trained_for: str = ""  # the range of operating points, in words
    # For the correction, which needs both.
    sensitivities: tuple[Sensitivity, ...] = ()
    offers: OfferTable | None = None
    circuits: tuple[Circuit, ...] = ()
    # For people, as the case has them: `bus`, its `units`, and under `branch_<row>` the far end and circuit.
    names: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _require_known(self.format_version)
        names = self.signal_names
        if not names or len(set(names)) < len(names) or not all(map(is_signal, names)):
            raise ValueError(f"its signals are not a list of distinct signal names: {list(names)}")
        if type(self.bus) is not int:
            raise ValueError(f"its bus is not a whole number: {self.bus!r}")
        if not all(isinstance(x, int | float) and math.isfinite(x) for x in self._numbers()):
            raise ValueError("a threshold, cost or bound is not a finite number")
        if any(signal.trigger <= 0 for signal in self.signals):
            raise ValueError("a trigger threshold is not positive")
        if self.reserve and (PG not in names or self.reserve.a1 <= 0):
            raise ValueError(f"a reserve offer needs the signal {PG} and a1 above 0")
        if self.shed and (PD not in names or self.shed.a2 <= 0 or not 0 <= self.shed.share <= 1):
            raise ValueError(f"a shed offer needs the signal {PD}, a2 above 0 and a share from 0 to 1")
        shape = (len(names), len(names), len(GRAPH_OUTPUTS))
        if not self.self_tests or any(
            (len(test.pre), len(test.post), len(test.outputs)) != shape for test in self.self_tests
        ):
            raise ValueError("its self-tests are missing or do not match its signals")
        self._check_format_2()

    def _check_format_2(self) -> None:
        given = [name for name in _SINCE_FORMAT_2 if getattr(self, name)]
        if given and self.format_version == 1:
            raise ValueError(f"it has format version 1, which has no {', '.join(given)}")
        rows = [line.row for line in self.lines]
        for line in self.lines:
            measured = {branch_p(line.row), branch_q(line.row)} <= set(self.signal_names)
            if type(line.row) is not int or not measured or rows.count(line.row) > 1:
                raise ValueError(f"its line {line.row!r} is listed twice, or is not among its signals")
            if line.rating_mva <= 0:
                raise ValueError(f"the rating of its line {line.row} is not positive")
            if type(line.current) is not bool or (line.current and VM not in self.signal_names):
                raise ValueError(f"`current` of its line {line.row} is not true or false, or lacks {VM}")
            if line.far_ratio <= 0:
                raise ValueError(f"the far ratio of its line {line.row} is not positive")
        if (band := self.voltage_band_pu) is not None and not (len(band) == 2 and 0 <= band[0] < band[1]):
            raise ValueError(f"its voltage band is not a lower and a higher voltage: {list(band)}")
        if not isinstance(self.trained_for, str):
            raise ValueError(f"its trained_for is not text: {self.trained_for!r}")
        if not isinstance(self.names, dict) or not all(isinstance(n, str) for n in self.names.values()):
            raise ValueError("its names are not a mapping to text")
        branches = [row.branch for row in self.sensitivities]
        for branch in branches:
            needed = {VM} if branch is None else {branch_p(branch), branch_q(branch)}
            known = (branch is None or type(branch) is int) and needed <= set(self.signal_names)
            if not known or branches.count(branch) > 1:
                raise ValueError(f"its sensitivity {branch!r} is listed twice, or is not among its signals")
        if self.offers and self.bus not in self.offers.known:
            raise ValueError("its table of offers lacks its own bus")

    def _numbers(self) -> Iterator[object]:
        yield from (self.gate_min, self.novelty_max, self.nominal_hz, self.base_kv)
        yield from (self.shunt_mw, self.shunt_mvar, self.valid_until or 0)
        for signal in self.signals:
            yield from (signal.trigger, signal.low, signal.high, signal.typical)
        for offer in (self.reserve, self.shed):
            yield from asdict(offer).values() if offer else ()
        for test in self.self_tests:
            yield from (*test.pre, *test.post, *test.outputs)
        yield from (figure for line in self.lines for figure in (line.rating_mva, line.far_ratio))
        yield from self.voltage_band_pu or ()

    @property
    def corrects(self) -> bool:
        """Whether it carries what the correction needs."""
        return self.offers is not None

    @property
    def signal_names(self) -> tuple[str, ...]:
        return tuple(signal.name for signal in self.signals)

    def to_json(self) -> str:
        """Format 1 gets its own keys only, so that the releases which know no others can read it."""
        unknown = _SINCE_FORMAT_2 if self.format_version == 1 else ()
        known = {key: value for key, value in _fields_of(self).items() if key not in unknown}
        parts = (
            (key, value.text if isinstance(value, OfferTable) else _ENCODER.encode(value))
            for key, value in known.items()
        )
        return "{" + ", ".join(f'"{key}": {text}' for key, text in parts) + "}"

    @classmethod
    def from_json(cls, text: str) -> "ModelCard":
        """Raises ValueError, with the cause, for anything but a sound card of a known version."""
        try:
            fields: dict[str, Any] = _parsed(text)
            _require_known(fields["format_version"])
            fields.update({key: read(fields[key]) for key, read in _SINCE_FORMAT_2.items() if key in fields})
            fields.update(
                signals=tuple(Signal(**signal) for signal in fields["signals"]),
                reserve=None if fields["reserve"] is None else ReserveOffer(**fields["reserve"]),
                shed=None if fields["shed"] is None else ShedOffer(**fields["shed"]),
                self_tests=tuple(
                    SelfTest(tuple(test["pre"]), tuple(test["post"]), tuple(test["outputs"]))
                    for test in fields["self_tests"]
                ),
                release=Release(fields["release"]),
                release_misses=tuple(fields["release_misses"]),
            )
            return cls(**fields)
        except KeyError as error:
            raise ValueError(f"its metadata lacks {error}") from error
        except (TypeError, OverflowError, RecursionError, json.JSONDecodeError) as error:
            raise ValueError(f"its metadata is malformed ({error})") from error


def _fields_of(part: Any) -> dict[str, Any]:
    """Unlike `asdict`, it does not copy each of the thousands of numbers in a table."""
    if isinstance(part, Line) and not part.current:  # agents that know no currents can then read it
        return {"row": part.row, "rating_mva": part.rating_mva}
    return {one.name: getattr(part, one.name) for one in fields(part)}


_ENCODER = json.JSONEncoder(allow_nan=False, default=_fields_of)


def _parsed(text: str) -> Any:
    """The table of offers that the last card had is not parsed again."""
    head, key, rest = text.partition('"offers": {')
    columns, _, tail = rest.partition("}")
    # JSON has no Infinity, and no writer of cards puts it there, so it marks the table's place.
    if key and "Infinity" not in head + tail:
        with suppress(ValueError, TypeError, KeyError):
            parsed = json.loads(f'{head}"offers": Infinity{tail}')
            if parsed["offers"] == math.inf:
                return parsed | {"offers": _offers_in(columns)}
    return json.loads(text)


@lru_cache(maxsize=1)
def _offers_in(columns: str) -> OfferTable | None:
    return read_offers(json.loads(f"{{{columns}}}"))


def _require_known(version: object) -> None:
    if type(version) is not int or not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version!r} and this release reads versions 1 to {FORMAT_VERSION}"
        )
