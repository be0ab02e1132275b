"""What peers tell each other. A report states all that holds now, so a lost or repeated one is harmless."""

from dataclasses import asdict, dataclass, fields
from typing import Any

from gridshed_agent.core.factors import Factors

MAX_ENTRIES = 8  # violations in a report, and open lines
MAX_PRICE = 1e5
_MAX_MW, _MAX_LOADING = 1e6, 1e3


def limit_name(bus: int, branch: int | None) -> str:
    """The same at both ends of a line."""
    return f"voltage_{bus}" if branch is None else f"branch_{branch}"


@dataclass(frozen=True)
class Violation:
    """A limit of the sender that is violated, or was a moment ago."""

    branch: int | None  # its row in the case; None for the sender's lower voltage limit
    reading: float  # the loading, with 1 at the rating, or the voltage in pu
    excess_mw: float  # the relief that is still needed once the units have arrived; below 0, the room left
    price: float  # μ, in $/MWh. It only rises.
    relief: Factors  # MW of relief for each MW more that a bus injects
    relieved_mw: float = 0.0  # since the violation began
    waiting: bool = False  # for an order that has not been carried out yet

    def __post_init__(self) -> None:
        if self.branch is not None:
            _require_whole("branch", self.branch, 1)
        _require_within("reading", self.reading, 0, _MAX_LOADING)
        _require_within("excess_mw", self.excess_mw, -_MAX_MW, _MAX_MW)
        _require_within("price", self.price, 0, MAX_PRICE)
        _require_within("relieved_mw", self.relieved_mw, 0, _MAX_MW)
        if not isinstance(self.relief, Factors) or not isinstance(self.waiting, bool):
            raise ValueError("relief must be factors, and waiting true or false")


@dataclass(frozen=True)
class OpenLine:
    """A branch at the sender that carries nothing."""

    branch: int
    far_bus: int
    flow: Factors  # leaving the sender, were the branch closed

    def __post_init__(self) -> None:
        _require_whole("branch", self.branch, 1)
        _require_whole("far_bus", self.far_bus, 0)
        if not isinstance(self.flow, Factors):
            raise ValueError("flow must be factors")


@dataclass(frozen=True)
class Report:
    """One with no entries tells the sender of a violation that it is heard."""

    bus: int
    violations: tuple[Violation, ...] = ()
    open_lines: tuple[OpenLine, ...] = ()

    def __post_init__(self) -> None:
        _require_whole("bus", self.bus, 0)
        for name, kind in (("violations", Violation), ("open_lines", OpenLine)):
            entries = getattr(self, name)
            if len(entries) > MAX_ENTRIES or not all(isinstance(entry, kind) for entry in entries):
                raise ValueError(f"{name} must be a list of at most {MAX_ENTRIES} entries")
            if len({entry.branch for entry in entries}) < len(entries):
                raise ValueError(f"{name} names a limit twice")

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, parsed: Any) -> "Report":
        """From parsed JSON, in which whole numbers may be floats. Raises ValueError with the cause."""
        given = _fields_of(cls, parsed)
        violations = tuple(Violation(**_fields_of(Violation, one)) for one in _list(given["violations"]))
        open_lines = tuple(OpenLine(**_fields_of(OpenLine, one)) for one in _list(given["open_lines"]))
        return cls(given["bus"], violations, open_lines)


def _fields_of(kind: Any, parsed: Any) -> dict[str, Any]:
    names = [field.name for field in fields(kind)]
    if not isinstance(parsed, dict) or parsed.keys() != set(names):
        raise ValueError(f"expected an object with the keys {', '.join(names)}")
    given = dict(parsed)
    for name in given.keys() & {"bus", "branch", "far_bus"}:
        given[name] = _whole(given[name])
    for name in given.keys() & {"relief", "flow"}:
        row = _fields_of(Factors, given[name])
        given[name] = Factors(tuple(map(_whole, _list(row["buses"]))), _list(row["values"]))
    return given


def _list(parsed: Any) -> tuple[Any, ...]:
    if not isinstance(parsed, list | tuple):
        raise ValueError("expected a list")
    return tuple(parsed)


def _whole(value: Any) -> Any:
    return int(value) if type(value) is float and value.is_integer() else value


def _require_whole(name: str, value: object, lowest: int) -> None:
    if type(value) is not int or not lowest <= value < 2**53:
        raise ValueError(f"{name} must be a whole number of at least {lowest}")


def _require_within(name: str, value: object, lowest: float, highest: float) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not lowest <= value <= highest:
        raise ValueError(f"{name} must be a number from {lowest:g} to {highest:g}")
