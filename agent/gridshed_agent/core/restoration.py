"""Staged restoration: when the next part of a shed may come back.

The agent may not see the line that was overloaded. It judges the stress by its own voltage and frequency,
and by whether the outage still shows in its signals.
"""

import math
from dataclasses import dataclass
from enum import StrEnum

from gridshed_agent.core.decision import Decider
from gridshed_agent.core.outage import Outage
from gridshed_agent.core.signals import FREQ, VM, Floats

_GOLDEN = (math.sqrt(5) - 1) / 2
_LONGEST_S = 86400.0


@dataclass(frozen=True)
class RestorePlan:
    automatic: bool = False
    """Whether restoration starts without a command."""
    hold_s: float = 300.0
    """The hold time. It counts from the last event or round that acted, or from a restart."""
    stages: int = 4
    """The number of equal stages."""
    interval_s: float = 60.0
    """The time between stages. Each bus has its own moment in it, so that a grid's stages are spread out."""
    min_vm_pu: float = 0.92
    """No stage is taken below this voltage."""
    max_freq_drop_hz: float = 0.2
    """No stage is taken this far below the nominal frequency."""
    relief_s: float = 20.0
    """The agents' actions count as complete once the signals have rested for this long. Keep it above the
    delay of the grid's slowest actuator plus `correction.round_s`."""

    def __post_init__(self) -> None:
        highest = {"hold_s": _LONGEST_S, "interval_s": _LONGEST_S, "relief_s": _LONGEST_S, "stages": 100}
        for name, limit in (highest | {"min_vm_pu": 1.1, "max_freq_drop_hz": 5}).items():
            if not 0 < (value := getattr(self, name)) <= limit:
                raise ValueError(f"{name} must be above 0 and at most {limit:g}, not {value:g}")

    def offset_s(self, bus: int) -> float:
        """Multiples of the golden ratio spread any run of bus numbers evenly over the interval."""
        return bus * _GOLDEN % 1 * self.interval_s


class Progress(StrEnum):
    NONE = "none"  # nothing is latched
    HOLDING = "holding"  # for the hold time, a command, or the end of the outage
    RUNNING = "running"
    STOPPED = "stopped"  # until the next command


class Restoration:
    def __init__(self, plan: RestorePlan, bus: int, latched: bool, stopped: bool) -> None:
        self._plan, self._offset_s = plan, plan.offset_s(bus)
        self.progress = (Progress.STOPPED if stopped else Progress.HOLDING) if latched else Progress.NONE
        self.cause = ""  # of the last stop
        self.due_s = -math.inf if latched else math.inf  # the time held before a restart is not known
        self._held_until_s: float | None = None
        self._commanded = self._forced = False
        self._stages_left = plan.stages
        self.last_stage = (-math.inf, 1.0)  # when, and the share that it kept
        self._repeated: float | None = None

    @property
    def plan(self) -> RestorePlan:
        return self._plan

    def hold(self, from_s: float) -> None:
        """An event has acted. If that was the stress coming back, only a command goes on."""
        if self._ordered:
            self.halt("a new event")
        elif self.progress is Progress.NONE:
            self.progress = Progress.HOLDING
        self._commanded, self._forced, self._stages_left = False, False, self._plan.stages
        self._held_until_s = from_s + self._plan.hold_s
        self._schedule(self._held_until_s)

    def command(self, now_s: float, force: bool) -> None:
        """With `force`, a person vouches that the grid can carry the load with the outage as it is."""
        self._forced = force
        if self.progress is Progress.NONE or self._commanded:
            return
        self._commanded = True
        if self.progress is not Progress.RUNNING:
            self.progress = Progress.HOLDING
            self._held_until_s = self._held_until_s or now_s + self._plan.hold_s
            self._schedule(max(now_s, self._held_until_s))

    def stop(self, cause: str) -> None:
        """Ends a restoration that is under way, has been ordered, or would start by itself."""
        if self._ordered or (self._plan.automatic and self.progress is Progress.HOLDING):
            self.halt(cause)

    def halt(self, cause: str) -> None:
        """Stops whatever the progress, also after the last stage."""
        self.progress, self.cause, self._commanded, self.due_s = Progress.STOPPED, cause, False, math.inf

    def end(self) -> None:
        self.progress, self._commanded, self.due_s = Progress.NONE, False, math.inf

    def repeat(self, share: float) -> None:
        """For a replay: the next step is a stage that keeps this share, as the agent's did."""
        self._repeated, self.due_s = share, -math.inf

    def stage(self, now_s: float, decider: Decider, outage: Outage | None, present: Floats | None) -> float:
        """At `due_s`: the share of the setpoint to keep. `present` is None unless the agent is armed."""
        if (share := self._repeated) is not None:
            self._repeated, self.due_s = None, math.inf
            return share
        if self._held_until_s is None:
            self._held_until_s = now_s + self._plan.hold_s
            self._schedule(self._held_until_s)
            return 1.0
        # A stage that has to wait keeps its place among the buses.
        self.due_s += self._plan.interval_s * (1 + (now_s - self.due_s) // self._plan.interval_s)
        if present is None:
            return 1.0
        if cause := self._stress(decider, outage, present):
            # An automatic start goes on waiting for the outage to end.
            if self._ordered:
                self.halt(cause)
            return 1.0
        self.progress = Progress.RUNNING
        self._stages_left -= 1
        self.last_stage = now_s, self._stages_left / (self._stages_left + 1)
        return self.last_stage[1]

    @property
    def _ordered(self) -> bool:
        return self.progress is Progress.RUNNING or self._commanded

    def _schedule(self, from_s: float) -> None:
        wanted = self._commanded or (self._plan.automatic and self.progress is Progress.HOLDING)
        self.due_s = from_s + self._offset_s if wanted else math.inf

    def _stress(self, decider: Decider, outage: Outage | None, present: Floats) -> str | None:
        values = dict(zip(decider.names, present.tolist(), strict=True))
        if values.get(VM, math.inf) < self._plan.min_vm_pu:
            return "low voltage"
        if values.get(FREQ, math.inf) < decider.card.nominal_hz - self._plan.max_freq_drop_hz:
            return "low frequency"
        if self._forced:
            return None
        if outage is None or outage.still_shows(decider, present):
            return "the outage still shows"
        # Minutes of drift can mimic the end of an outage, but not its step.
        return None if self._commanded or outage.undone else "the outage was not seen to end"
