"""What a run of the demo found, and its text."""

from dataclasses import dataclass

from gridshed_trainer.testbed.condition import Condition


@dataclass(frozen=True)
class BusResult:
    bus: int
    meter: str  # `Modbus` or `MQTT`; empty without an agent
    decision: str
    shed_mw: float
    optimum_mw: float
    predicted_mw: float = 0.0  # the shed before any correction


@dataclass(frozen=True)
class DemoResult:
    case: str
    outage: str
    branch_ends: tuple[tuple[int, int], ...]
    intact: Condition
    tripped: Condition
    final: Condition
    delays_s: tuple[float, ...]  # from the trip to each bus's predicted setpoint
    buses: tuple[BusResult, ...]
    predicted: Condition | None = None  # had the predicted setpoints been carried out in full
    correction: str = "off"
    corrected_s: tuple[float, ...] = ()  # from the trip to the last setpoint of each bus that corrected
    relief_s: float | None = None  # from the trip, until the grid is within its limits for good
    course: tuple[tuple[float, float], ...] = ()  # seconds after the trip, and the worst line in %
    point: str = ""
    killed: tuple[int, ...] = ()

    @property
    def predicted_mw(self) -> float:
        return sum(bus.predicted_mw for bus in self.buses)

    @property
    def shed_mw(self) -> float:
        return sum(bus.shed_mw for bus in self.buses)

    @property
    def optimum_mw(self) -> float:
        return sum(bus.optimum_mw for bus in self.buses)


def describe(outcome: DemoResult) -> list[str]:
    lines = [f"{'bus':>5}  {'meter':<8}{'decision':<20}{'predicted MW':>12}{'shed MW':>10}{'optimum MW':>12}"]
    lines += [
        f"{bus.bus:>5}  {bus.meter:<8}{bus.decision:<20}"
        f"{bus.predicted_mw:>12.2f}{bus.shed_mw:>10.2f}{bus.optimum_mw:>12.2f}"
        for bus in outcome.buses
    ]
    lines += [
        f"{'total':>5}{outcome.predicted_mw:>42.2f}{outcome.shed_mw:>10.2f}{outcome.optimum_mw:>12.2f}",
        "",
    ]
    correction = (
        "off" if outcome.correction == "off" else f"{outcome.correction}; {_last(outcome.corrected_s)}"
    )
    rows = {
        "before the trip": outcome.intact,
        "after the trip": outcome.tripped,
        "prediction alone": outcome.predicted,
        "after the agents": outcome.final,
        "setpoints": _span(outcome.delays_s),
        "correction": correction,
        "within the limits": outcome.relief_s and f"from {outcome.relief_s:.1f} s after the trip",
    }
    return lines + [f"{name + ':':<19}{text}" for name, text in rows.items() if text]


def _span(delays_s: tuple[float, ...]) -> str:
    return f"{min(delays_s):.2f} to {max(delays_s):.2f} s after the trip" if delays_s else "none came"


def _last(delays_s: tuple[float, ...]) -> str:
    return (
        f"its last setpoint came {max(delays_s):.1f} s after the trip" if delays_s else "it changed nothing"
    )


Outcome, BusOutcome = DemoResult, BusResult  # the released names
