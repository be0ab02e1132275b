"""The agent's own topics: setpoint or advice, status, and commands."""

import json
import logging
import math
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import asdict
from enum import StrEnum

from gridshed_agent.broker import BrokerLink, Subscription
from gridshed_agent.config.agent import AgentConfig
from gridshed_agent.core.latch import Setpoint
from gridshed_agent.daemon.status import OFFLINE, Status
from gridshed_agent.json_values import parse_object

_log = logging.getLogger(__name__)

SCHEMA = 1
_REPEAT_S = 1.0
_YIELD_S = 0.001
_MAX_COMMAND_BYTES = 1024
_MAX_COMMANDS_PER_S = 20
_LOG_EVERY_S = 60.0


class Command(StrEnum):
    ARM = "arm"
    BLOCK = "block"
    RESET = "reset"
    RESTORE = "restore"
    FORCE_RESTORE = "force_restore"


class Publisher:
    """`submit` is called from the network thread: with a command, or with None when the link changes."""

    def __init__(
        self,
        config: AgentConfig,
        bus: int,
        next_seq: Callable[[], int],
        submit: Callable[[Command | None], None],
    ) -> None:
        self._config, self._bus, self._next_seq, self._submit = config, bus, next_seq, submit
        self._setpoint_topic = f"gridshed/{bus}/{'setpoint' if config.mode == 'active' else 'advice'}"
        self._status_topic = f"gridshed/{bus}/status"
        self.fault: str | None = "not connected yet"
        self.commands = Counter(dict.fromkeys((*Command, "ignored"), 0))
        self.deadline_s = self.handed_over_s = -math.inf
        self._connections = self._sent_on = 0
        self._sent: Status | None = None
        self._ignored_s = -math.inf
        self._obeyed_s = deque[float](maxlen=_MAX_COMMANDS_PER_S)
        commands = Subscription(f"gridshed/{bus}/command", self._receive, qos=1) if config.commands else None
        # With a fixed id the broker ends a dead connection, and sends its will, before the new one speaks.
        client_id = f"gridshed-{bus}-{config.mode}"
        self._offline = self._status_json(online=False, state=OFFLINE)
        will = (self._status_topic, self._offline)
        self._link = BrokerLink(config.mqtt, self._link_changed, commands, client_id, will)

    def start(self) -> None:
        self._link.start()

    def stop(self) -> None:
        self._link.publish(self._status_topic, self._offline, retain=True)
        self._link.stop()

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
        if changed:
            payload = self._status_json(
                online=True,
                state=status.state,
                phase=status.phase,
                restoration=status.restoration,
                ts=time.time(),
                alarms=sorted(status.alarms),
                last_event=asdict(status.last_event) if status.last_event else None,
                model=status.model,
            )
            self._link.publish(self._status_topic, payload, retain=True)

    def _send_setpoint(self, payload: str, due_s: float, is_new: bool) -> None:
        if (early_s := due_s - time.monotonic()) > 0:
            time.sleep(early_s)
        self._link.publish(self._setpoint_topic, payload)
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

    def _receive(self, payload: bytes, retained: bool) -> None:
        now_s = time.monotonic()
        # Each command may cost a write to the disk, which a flood must not put in the way of an event.
        flood = len(self._obeyed_s) == _MAX_COMMANDS_PER_S and now_s - self._obeyed_s[0] < 1
        command = None if retained or flood else _parse_command(payload)
        self.commands[command or "ignored"] += 1
        if command:
            self._obeyed_s.append(now_s)
            self._submit(command)
        elif now_s - self._ignored_s >= _LOG_EVERY_S:
            self._ignored_s = now_s
            kind = "a retained" if retained else "a flooding" if flood else "an unknown"
            _log.warning("ignored %s command %r", kind, payload[:40])


def _parse_command(payload: bytes) -> Command | None:
    """The bare word, or `{"command": word}`."""
    if len(payload) > _MAX_COMMAND_BYTES:
        return None
    word = payload.strip()
    try:
        return Command(parse_object(word).get("command", "") if word.startswith(b"{") else word.decode())
    except ValueError:
        return None
