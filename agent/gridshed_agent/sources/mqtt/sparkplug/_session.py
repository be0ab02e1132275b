"""One edge node's session, with no I/O: what its messages so far say of the wanted metrics.

A node reports by exception, so a value holds until it is sent again. That is true only while every message
is heard: after anything that may hide a change, the value is NaN until it is next sent.
"""

import math
from collections.abc import Callable, Iterable

from gridshed_agent.files.spelling import quoted, suggestion
from gridshed_agent.sources._leaps import allowed_skew_s
from gridshed_agent.sources.mqtt.sparkplug._catalogue import Catalogue
from gridshed_agent.sources.mqtt.sparkplug._payload import MAX_BYTES, Metric, Payload, parse_payload
from gridshed_agent.sources.screening import check_skew
from gridshed_agent.sources.source import SourceError

VERBS = ("NBIRTH", "NDATA", "NDEATH", "DBIRTH", "DDATA", "DDEATH")

_SEQUENCE = 256
_INT64 = 4
_DEVICE_BIRTH_S = 0.5  # after the node's
_MOST_DEVICES = 100  # remembered for a suggestion


class Session:
    def __init__(
        self,
        metrics: Iterable[str],
        device: str | None,
        max_skew_s: float | None,
        fail: Callable[[str, str], None],
    ) -> None:
        """`fail` gets the kind and the cause of each error."""
        self.values = dict.fromkeys(metrics, math.nan)
        self.wants_birth = True
        self.is_dead = False  # the node has said so, and will announce its return
        self.device_due_s = math.inf  # call `expire` then
        self._device, self._max_skew_s, self._fail = device, max_skew_s, fail
        self._catalogue: Catalogue | None = None
        self._seq: int | None = None
        self._skipped: int | None = None
        self._bd_seq: float | None = None
        self._last: tuple[str, str | None, bytes] | None = None
        self._devices: set[str] = set()

    def start_afresh(self) -> None:
        """For a lost connection, or any other gap in which the node may have been born again."""
        self._forget_values()
        self._catalogue = self._seq = self._skipped = self._bd_seq = self._last = None
        self.wants_birth, self.is_dead, self.device_due_s = True, False, math.inf

    def expire(self) -> None:
        self._forget_values()
        self.device_due_s = math.inf
        advice = suggestion(str(self._device), sorted(self._devices))
        self._fail("bad_map", f"the node was born without the device {quoted(str(self._device))}{advice}")

    def receive(self, verb: str, device: str | None, content: bytes, now_s: float, wall_ts: float) -> bool:
        """Whether it renewed any wanted value."""
        if verb not in ("NBIRTH", "NDEATH") and (verb, device, content) == self._last:
            self._fail("out_of_order", "dropped a copy of the last message")
            return False
        self._last = verb, device, content
        try:
            if len(content) > MAX_BYTES:
                return self._pass_over(verb, device, now_s)
            return self._take(verb, device, parse_payload(content), now_s, wall_ts)
        except ValueError as error:
            self._fail("malformed", f"dropped a message ({verb}): {error}")
            if verb.endswith("DEATH") or device == self._device or verb == "NBIRTH":
                self.start_afresh()
            return False

    def _pass_over(self, verb: str, device: str | None, now_s: float) -> bool:
        if device == self._device or verb == "NDEATH":
            self._fail("oversized", f"dropped a message of more than {MAX_BYTES} bytes ({verb})")
            self.start_afresh()
        elif verb == "NBIRTH":
            self._node_born(None, None, now_s)
        elif self._seq is not None:
            self._seq = (self._seq + 1) % _SEQUENCE
        return False

    def _take(self, verb: str, device: str | None, payload: Payload, now_s: float, wall_ts: float) -> bool:
        if verb == "NDEATH":
            self._node_died(_bd_seq(payload))
            return False
        if verb == "NBIRTH":
            self._node_born(payload.seq, _bd_seq(payload), now_s)
        elif not self._in_sequence(payload.seq):
            return False
        self.is_dead = False
        if device != self._device:
            if device and len(self._devices) < _MOST_DEVICES:
                self._devices.add(device)
            return False
        if verb == "DDEATH":
            self._forget_values()
            self._catalogue = None
            self._fail("offline", "the node reports that the device is offline")
            return False
        metrics = payload.metrics()
        if verb.endswith("BIRTH"):
            self._learn(metrics)
        return self._update(metrics, payload.ts, wall_ts)

    def _node_born(self, seq: int | None, bd_seq: float | None, now_s: float) -> None:
        # In a rebirth that any host asked for, a device's values hold until its own birth follows.
        if bd_seq is None or bd_seq != self._bd_seq:
            self._forget_values()
        self._seq, self._skipped, self._bd_seq, self._catalogue = seq, None, bd_seq, None
        self.wants_birth = self.is_dead = False
        if self._device:
            self.device_due_s = min(self.device_due_s, now_s + _DEVICE_BIRTH_S)

    def _node_died(self, bd_seq: float | None) -> None:
        # The broker may send the will of an old connection after the birth on a new one.
        if bd_seq is None or self._bd_seq is None or bd_seq == self._bd_seq:
            self.start_afresh()
            self.wants_birth, self.is_dead = False, True
            self._fail("offline", "the node is offline")

    def _in_sequence(self, seq: int | None) -> bool:
        """False for a message that must not be used. One that follows a gap is used."""
        if seq is None:
            raise ValueError("it has no sequence number")
        due = seq if self._seq is None else (self._seq + 1) % _SEQUENCE
        skipped, self._skipped = self._skipped, None
        if seq != due:
            if seq == skipped:
                self._fail("out_of_order", f"dropped message {seq}, which came after a later one")
                return False
            self._fail(
                "gap", f"message {seq} came when {due} was due; the broker must pass all the node's topics"
            )
            # One lost message can have changed the aliases only if it was the node's birth, which is 0.
            if seq == (due + 1) % _SEQUENCE and due:
                self._forget_values()
                self._skipped, self.wants_birth = due, True
            else:
                self.start_afresh()
        self._seq = seq
        return True

    def _learn(self, birth: list[Metric]) -> None:
        self._forget_values()
        catalogue = self._catalogue = Catalogue(birth)
        self.wants_birth, self.device_due_s = False, math.inf
        for name in self.values:
            if name not in catalogue.datatypes:
                advice = suggestion(name, filter(None, catalogue.datatypes))
                self._fail("bad_map", f"the birth has no metric {quoted(name)}{advice}")
        if catalogue.has_doubles:
            self._fail("bad_map", "the birth gives one alias to several metrics, so that alias is not used")

    def _update(self, metrics: list[Metric], ts: float | None, wall_ts: float) -> bool:
        catalogue = self._catalogue or Catalogue()
        current = catalogue.named(metric for metric in metrics if not metric.is_historical)
        sent = [(name, metric) for name, metric in current if not metric.is_historical]
        if not self._catalogue:
            self.wants_birth = True
        if any(name is None for name, _ in sent):
            self.wants_birth = True
            self._fail("unconfigured", "data came with an alias that no birth has named")
        wanted = [(name, metric) for name, metric in sent if name and name in self.values]
        try:
            if wanted and ts is not None:
                check_skew(ts, wall_ts, allowed_skew_s(self._max_skew_s, wall_ts))
        except SourceError as error:
            self._fail(error.kind, error.cause)
            # What it did not mention held when it was sent, which is as long ago.
            self._forget_values()
            self.wants_birth = True
            return False
        for name, metric in wanted:
            if (number := self._number(name, metric, catalogue)) is not None:
                self.values[name] = number
        return bool(wanted)

    def _number(self, name: str, metric: Metric, catalogue: Catalogue) -> float | None:
        try:
            if not (quality := metric.bad_quality()):
                return metric.number(catalogue.datatypes.get(name))
            self._fail("bad_status", f"metric {quoted(name)} has the quality {quality}")
        except ValueError as error:
            self._fail("malformed", f"metric {quoted(name)}: {error}")
        return math.nan

    def _forget_values(self) -> None:
        self.values = dict.fromkeys(self.values, math.nan)


def _bd_seq(payload: Payload) -> float | None:
    """The number of the node's connection."""
    return next((metric.number(_INT64) for metric in payload.metrics() if metric.name == "bdSeq"), None)
