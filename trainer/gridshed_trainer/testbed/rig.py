"""The running testbed: a plant, its meters on the wire, and the loop that closes through the agents."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from gridshed_agent.config.network import Broker
from gridshed_agent.core.phases import Phase
from gridshed_agent.errors import InputError, JobError
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.ols.security import is_secure
from gridshed_trainer.testbed.actuators import Actuators
from gridshed_trainer.testbed.broker import start_broker
from gridshed_trainer.testbed.condition import Condition, condition
from gridshed_trainer.testbed.messages import AgentStatus, Order
from gridshed_trainer.testbed.modbus import MAX_DEVICES, ModbusMeters
from gridshed_trainer.testbed.plant import Action, Plant
from gridshed_trainer.testbed.processes import Children, Interrupt
from gridshed_trainer.testbed.wire import Notice, Wire

_CONNECT_S = 10.0
# An agent arms on a part of its state before, and has all of it this much later.
_STEADY_S = 1.5
_REPEAT_NOTICE_S = 10.0
_REPORT_S, _REPORT_PCT = (
    1.0,
    0.5,
)  # a moving grid gets a line this often, if its worst line has moved this far


@dataclass(frozen=True)
class Layout:
    buses: Sequence[int]
    transport: str  # `mqtt`, `modbus`, or `mixed` for each in turn
    rate_hz: float
    broker: Broker | None = None  # None starts one
    mqtt_port: int = 0
    modbus_port: int = 0
    shed_delay_s: float = 0.0
    unit_lag_s: float = 0.0

    def __post_init__(self) -> None:
        if len(self.modbus_buses) > MAX_DEVICES:
            raise InputError(
                f"Modbus has {MAX_DEVICES} device ids, too few for {len(self.modbus_buses)} buses"
            )

    @property
    def modbus_buses(self) -> Sequence[int]:
        return {"mqtt": (), "modbus": self.buses, "mixed": self.buses[::2]}[self.transport]


class Rig:
    """Nothing moves outside `run`. Times are on the monotonic clock."""

    def __init__(
        self, plant: Plant, layout: Layout, wire: Wire, modbus: ModbusMeters, say: Callable[[str], None]
    ) -> None:
        self.plant, self.layout, self.wire, self.modbus, self._say = plant, layout, wire, modbus, say
        self.broker_name = "given"
        self.checks: list[Callable[[], None]] = []  # called at each frame; they raise to end the run
        self.agents: dict[int, AgentStatus] = {}
        self.dead: set[int] = set()  # the buses whose agents are not expected to arm
        self.actuators = Actuators() if plant.moves else Actuators(layout.shed_delay_s, layout.unit_lag_s)
        self.tripped_s = math.nan
        self.ordered_s: dict[int, float] = {}  # by bus: the arrival of its last change of setpoint
        self._all_armed_s = math.inf
        self._noticed_s: dict[str, float] = {}
        self._reported: Condition | None = None
        self._report_s = math.inf

    def run(self, timeout_s: float = math.inf, until: Callable[[], bool] = lambda: False) -> bool:
        """Whether `until` came true in time."""
        due_s = start_s = time.monotonic()
        while not until():
            if due_s - start_s >= timeout_s:
                return False
            for check in self.checks:
                check()
            self._listen()
            self._send_frames()
            self._report_movement()
            # Frames that are late are left out, as a meter would.
            due_s = max(due_s + 1 / self.layout.rate_hz, time.monotonic())
            time.sleep(max(due_s - time.monotonic(), 0))
        return True

    def unarmed(self) -> list[int]:
        armed = {bus for bus, status in self.agents.items() if status.phase == Phase.ARMED}
        return [bus for bus in self.layout.buses if bus not in armed and bus not in self.dead]

    def all_armed(self) -> bool:
        return time.monotonic() - self._all_armed_s >= _STEADY_S

    def switch(self, tripped: bool) -> None:
        plant = self.plant
        if plant.outage == Contingency():
            self._notice("ignored a command: no outage was named with --branches or --generators")
        elif plant.moves and plant.tripped and not tripped and plant.outage.generators:
            self._notice("ignored a command: with --dynamics, a generator cannot be restored")
        elif tripped != plant.tripped:
            now_s = time.monotonic()
            self.tripped_s = now_s if tripped else math.nan
            plant.switch(now_s, tripped)
            cause = f"{'tripped' if tripped else 'restored'} {plant.outage}"
            if plant.moves:
                self._say(cause)
                self._reported, self._report_s = None, now_s + _REPORT_S
            else:
                self.say_condition(cause)

    def _report_movement(self) -> None:
        if (now_s := time.monotonic()) < self._report_s:
            return
        self._report_s = now_s + _REPORT_S
        last, now = self._reported, condition(self.plant.study, self.plant.state)
        if last is None or last.secure != now.secure or abs(last.worst_pct - now.worst_pct) >= _REPORT_PCT:
            self._reported = now
            self.say_condition(f"{self._shed_in_all()}, mean of the last second")

    def _shed_in_all(self) -> str:
        return f"{sum(action.shed_mw for action in self.plant.actions.values()):.2f} MW shed in all"

    def _send_frames(self) -> None:
        true, ts = self.plant.true_values(time.monotonic()), time.time()
        for bus in self.layout.buses:
            values = self.plant.measure(bus, true)
            if bus in self.modbus.device_ids:
                self.modbus.show(bus, values)
            else:
                names = self.plant.all_sites[bus].signals
                self.wire.send_frame(bus, ts, dict(zip(names, values.tolist(), strict=True)))

    def _listen(self) -> None:
        changes: dict[int, Action] = {}
        for arrived_s, heard in self.wire.heard():
            if isinstance(heard, Notice):
                self._notice(heard.text)
            elif isinstance(heard, str):
                self.switch(heard == "trip")
            elif heard.bus not in self.layout.buses:
                self._notice(f"ignored bus {heard.bus}, which is not served")
            elif isinstance(heard, AgentStatus):
                self._note_status(heard)
            elif heard.action != (self.actuators.ordered | changes).get(heard.bus, Action()):
                changes[heard.bus] = heard.action
                self._note_order(heard, arrived_s)
        self._carry_out(changes)

    def _carry_out(self, orders: dict[int, Action]) -> None:
        """Units on their way get no line of their own, until the grid turns secure or insecure."""
        plant, now_s = self.plant, time.monotonic()
        if not (changes := self.actuators.advance(now_s, orders)):
            return
        sheds = any(new.shed_mw != plant.actions.get(bus, Action()).shed_mw for bus, new in changes.items())
        was_secure = is_secure(plant.state, plant.study.limits)
        plant.act(now_s, changes)
        if plant.moves:
            self._reported, self._report_s = None, min(self._report_s, now_s + _REPORT_S)
        elif sheds or not self.layout.unit_lag_s or was_secure != is_secure(plant.state, plant.study.limits):
            self.say_condition(self._shed_in_all())

    def _note_order(self, order: Order, arrived_s: float) -> None:
        self.ordered_s[order.bus] = arrived_s
        shed_mw, reserve_mw = order.action
        delay = f", {arrived_s - self.tripped_s:.2f} s after the trip" if arrived_s > self.tripped_s else ""
        self._say(f"bus {order.bus}: shed {shed_mw:.2f} MW, reserve {reserve_mw:.2f} MW{delay}")

    def _note_status(self, status: AgentStatus) -> None:
        before = self.agents.get(status.bus, AgentStatus(status.bus, "offline", (), None))
        self.agents[status.bus] = status
        self._all_armed_s = math.inf if self.unarmed() else min(self._all_armed_s, time.monotonic())
        news = [f"alarm {alarm}" for alarm in status.alarms if alarm not in before.alarms]
        if status.event and status.event != before.event:
            news.append(f"decided: {status.event[1]}")
        if status.phase != before.phase and status.phase in (Phase.ARMED, Phase.BLOCKED, "offline"):
            news.append(status.phase)
        for text in news:
            self._say(f"bus {status.bus}: {text}")

    def say_condition(self, cause: str) -> None:
        now = condition(self.plant.study, self.plant.state)
        self._say(f"{cause}: {now}: {'secure' if now.secure else 'NOT SECURE'}")

    def _notice(self, text: str) -> None:
        now_s = time.monotonic()
        self._noticed_s = {old: s for old, s in self._noticed_s.items() if now_s - s < _REPEAT_NOTICE_S}
        if text not in self._noticed_s:
            self._noticed_s[text] = now_s
            self._say(text)

    def watch_broker(self) -> None:
        if fault := self.wire.fault:
            self._notice(fault)


@contextmanager
def open_rig(
    plant: Plant, layout: Layout, folder: Path, interrupt: Interrupt, say: Callable[[str], None]
) -> Iterator[Rig]:
    """A rig that is connected to its broker. A broker of its own keeps its files in `folder`."""
    with ExitStack() as stack:
        children = stack.enter_context(Children())
        sites = [plant.all_sites[bus] for bus in layout.modbus_buses]
        modbus = stack.enter_context(ModbusMeters(sites, layout.modbus_port))
        if layout.broker:
            name, broker = "given", layout.broker
        else:
            name, broker = start_broker(children, folder, layout.mqtt_port, interrupt)
        wire = stack.enter_context(Wire(broker))
        rig = Rig(plant, layout, wire, modbus, say)
        rig.broker_name = name
        rig.checks += [interrupt.check, children.check]
        if not rig.run(_CONNECT_S, until=lambda: wire.fault is None):
            raise JobError(wire.fault)
        rig.checks.append(rig.watch_broker)
        yield rig
