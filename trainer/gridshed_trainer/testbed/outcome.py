"""What a run of the demo found, and its text."""

from dataclasses import dataclass

from gridshed_trainer.testbed.condition import Condition


@dataclass(frozen=True)
class BusOutcome:
    bus: int
    meter: str  # `Modbus` or `MQTT`; empty without an agent
    decision: str
    shed_mw: float
    optimum_mw: float


@dataclass(frozen=True)
class Outcome:
    case: str
    outage: str
    branch_ends: tuple[tuple[int, int], ...]
    intact: Condition
    tripped: Condition
    final: Condition
    delays_s: tuple[float, ...]  # from the trip to each bus's setpoint
    buses: tuple[BusOutcome, ...]

    @property
    def shed_mw(self) -> float:
        return sum(bus.shed_mw for bus in self.buses)

    @property
    def optimum_mw(self) -> float:
        return sum(bus.optimum_mw for bus in self.buses)


def describe(outcome: Outcome) -> list[str]:
    lines = [f"{'bus':>5}  {'meter':<8}{'decision':<20}{'shed MW':>8}{'optimum MW':>12}"]
    lines += [
        f"{bus.bus:>5}  {bus.meter:<8}{bus.decision:<20}{bus.shed_mw:>8.2f}{bus.optimum_mw:>12.2f}"
        for bus in outcome.buses
    ]
    delays = outcome.delays_s
    timing = f"{min(delays):.2f} to {max(delays):.2f} s after the trip" if delays else "none came"
    return [
        *lines,
        f"{'total':>5}{outcome.shed_mw:>38.2f}{outcome.optimum_mw:>12.2f}",
        "",
        f"before the trip:   {outcome.intact}",
        f"after the trip:    {outcome.tripped}",
        f"after the agents:  {outcome.final}",
        f"setpoints:         {timing}",
    ]
