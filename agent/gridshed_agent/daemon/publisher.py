"""The agent's own topics: setpoint or advice, status, and commands."""

import json
import logging
import math
import time
from collections.abc import Callable
from dataclasses import asdict

from gridshed_agent.broker import Subscription
from gridshed_agent.config.agent import AgentConfig
from gridshed_agent.core.latch import Setpoint
from gridshed_agent.daemon._command_desk import Answer, CommandDesk
from gridshed_agent.daemon._delivery import Delivery
from gridshed_agent.daemon._orders import Command as Command
from gridshed_agent.daemon._orders import Order
from gridshed_agent.daemon._uplink import Uplink
from gridshed_agent.daemon.status import OFFLINE, Status

_log = logging.getLogger(__name__)

SCHEMA = 1
_REPEAT_S = 1.0
_YIELD_S = 0.001


class Publisher:
    """`submit` is called from the network thread: with a command, or with None when the link changes."""

    def __init__(
        self,
        config: AgentConfig,
        bus: int,
        next_seq: Callable[[], int],
        submit: Callable[[Command | Order | None], None],
    ) -> None:
        self._config, self._bus, self._next_seq, self._submit = config, bus, next_seq, submit
        self._setpoint_topic = config.setpoint_topic(bus)
        self.fault: str | None = "not connected yet"
        self.desk = CommandDesk(config, submit)
        self.commands = self.desk.counts
        self.deadline_s = self.handed_over_s = -math.inf
        self._connections = self._sent_on = 0
        self._sent: Status | None = None
        self._told: tuple[Delivery, Answer | None] | None = None
        commands = Subscription(f"gridshed/{bus}/command", self.desk.receive, 1) if config.commands else None
        # With a fixed id the broker ends a dead connection, and sends its will, before the new one speaks.
        client_id = f"gridshed-{bus}-{config.mode}"
        self._offline = self._status_json(online=False, state=OFFLINE)
        will = (f"gridshed/{bus}/status", self._offline)
        self._link = Uplink(config.mqtt, client_id, self._setpoint_topic, will, commands, self._link_changed)

    def start(self) -> None:
        self._link.start()

    def stop(self) -> None:
        self._link.send_status(self._offline)
        self._link.stop()

    @property
    def delivery(self) -> Delivery:
        return self._link.verdict()[0]

    @property
    def denial(self) -> str | None:
        """Why the setpoints do not arrive, if that is known."""
        cause = self._link.verdict()[1]
        advice = "check that its access rules let this login write that topic"
        return f"messages on {self._setpoint_topic}: {cause}; {advice}" if cause else None

    def publish(self, status: Status, now_s: float) -> None:
        """Sends what has changed, the setpoint every second, and everything on a new connection.

        If `now_s` lies a moment ahead, the setpoint waits for it.
        """
        connections = self._connections
        changed = status != self._sent or connections != self._sent_on
        is_new = self._sent is not None and status.setpoint != self._sent.setpoint
        self._sent, self._sent_on = status, connections
        if changed or now_s >= self.deadline_s:
            self.deadline_s = now_s + _REPEAT_S
            if status.setpoint is not None:
                self._send_setpoint(self._setpoint_json(status, status.setpoint), now_s, is_new)
        delivery, answer = told = self.delivery, self.desk.answer
        if changed or told != self._told:
            self._told = told
            payload = self._status_json(
                online=True,
                state=status.state,
                phase=status.phase,
                restoration=status.restoration,
                ts=time.time(),
                alarms=sorted(status.alarms),
                last_event=asdict(status.last_event) if status.last_event else None,
                model=status.model,
                event_id=status.setpoint.event_id if status.setpoint else None,
                delivery=delivery,
                last_command=asdict(answer) if answer else None,
            )
            self._link.send_status(payload)

    def _send_setpoint(self, payload: str, due_s: float, is_new: bool) -> None:
        if (early_s := due_s - time.monotonic()) > 0:
            time.sleep(early_s)
        self._link.send_setpoint(payload, is_repeat=not is_new)
        self.handed_over_s = time.monotonic()
        if is_new:
            time.sleep(_YIELD_S)  # the network thread needs the interpreter's lock to send it

    def _setpoint_json(self, status: Status, setpoint: Setpoint) -> str:
        ts = time.time()
        payload = {
            "schema": SCHEMA,
            "bus": self._bus,
            "seq": self._next_seq(),
            "ts": ts,
            "valid_until": ts + self._config.valid_for_s,
            "state": status.state,
            **setpoint.fields(with_feeders=bool(self._config.feeders)),
            "model": status.model,
        }
        return json.dumps(payload)

    def _status_json(self, **details: object) -> str:
        return json.dumps({"schema": SCHEMA, "bus": self._bus, "mode": self._config.mode, **details})

    def _link_changed(self, fault: str | None) -> None:
        if fault is None:
            self._connections += 1
            _log.info("connected to the broker; publishing on %s", self._setpoint_topic)
        elif fault != self.fault:
            _log.warning("%s", fault)
        self.fault = fault
        self._submit(None)
