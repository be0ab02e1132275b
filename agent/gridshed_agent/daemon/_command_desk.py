"""The way of a command from the network thread to the control loop, and the account of what became of it."""

import logging
import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass

from gridshed_agent.config.agent import AgentConfig
from gridshed_agent.daemon._orders import Command, Order, OrderError, OrderScreen, Why, parse_order

_log = logging.getLogger(__name__)

_LOGGED_PER_MINUTE = 10  # for each reason
OBEYED, REFUSED = "obeyed", "refused"


@dataclass(frozen=True)
class Answer:
    """In the status, where the sender finds it by its own `ts`."""

    command: Command
    ts: float
    verdict: str
    cause: str | None = None


class CommandDesk:
    """A bare word is submitted as a Command. An Order is counted once the loop has settled or ignored it."""

    def __init__(self, config: AgentConfig, submit: Callable[[Command | Order], None]) -> None:
        self._submit = submit
        self._screen = OrderScreen(config.strict_commands, config.max_command_age_s, time.monotonic())
        self.counts = Counter(dict.fromkeys((*Command, "ignored"), 0))
        self.ignored = Counter(dict.fromkeys(Why, 0))
        self.answer: Answer | None = None
        self._logged_s = defaultdict[Why, deque[float]](lambda: deque(maxlen=_LOGGED_PER_MINUTE))
        self._lock = threading.Lock()

    def receive(self, payload: bytes, retained: bool) -> None:
        now_s, order = time.monotonic(), None
        try:
            if retained:
                raise OrderError(Why.RETAINED, "the broker had retained it")
            order = parse_order(payload, now_s, time.time())
            self._screen.admit(order, now_s)
        except OrderError as error:
            self.ignore(order or payload, error)
            return
        if order.bare:
            self.settle(order)
        self._submit(order.command if order.bare else order)

    def settle(self, order: Order, refusal: str | None = None) -> None:
        with self._lock:
            self.counts[order.command] += 1
            if order.ts is not None:
                self.answer = Answer(order.command, order.ts, REFUSED if refusal else OBEYED, refusal)

    def ignore(self, what: Order | bytes, error: OrderError) -> None:
        now_s, why = time.monotonic(), error.why
        with self._lock:
            self.counts["ignored"] += 1
            self.ignored[why] += 1
            # The answer to a duplicate is that to its first copy.
            if isinstance(what, Order) and what.ts is not None and why not in (Why.DUPLICATE, Why.FLOOD):
                self.answer = Answer(what.command, what.ts, why, error.cause)
            logged_s = self._logged_s[why]
            if len(logged_s) == _LOGGED_PER_MINUTE and now_s - logged_s[0] < 60:
                return
            logged_s.append(now_s)
        shown = what.command if isinstance(what, Order) else repr(what[:80])
        _log.warning("ignored the command %s as %s: %s", shown, why, error.cause)
