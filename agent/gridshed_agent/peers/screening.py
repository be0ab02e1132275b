"""Which messages an agent believes. It has no I/O and no clock of its own.

Only a message that is authentic, fresh and new counts against its sender's allowance, so nobody without
the key can silence a sound peer by repeating or imitating it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from gridshed_agent.core.reports import Report
from gridshed_agent.peers.message import MessageError, Sender, Verdict, read_report, unseal

MAX_AGE_S = 2.0  # also how far a sender's clock may be ahead
# Twice what an agent sends at most, with room for all that a stalled network can deliver at once.
_MAX_PER_S, _BURST_S = 10, 2.0
_MUTED_S = 10.0
_MAX_COPIES = 3  # redundant bridges deliver a message more than once
_CLOCK_LAG_S = 0.5
_MAX_PEERS = 20_000


@dataclass(slots=True)
class _Peer:
    # A sender's time orders its messages, because it carries on across a restart with nothing stored.
    newest_ts: float = -math.inf
    copies: int = 0
    free_s: float = -math.inf  # when what it has sent will have been paid for
    muted_until_s: float = -math.inf


class Screen:
    """`own` may be replaced, when the model is."""

    def __init__(self, keys: Sequence[bytes], own: Sender, started_ts: float) -> None:
        self._keys, self.own, self._started_ts = keys, own, started_ts
        self._peers: dict[str, _Peer] = {}

    def admit(
        self, topic: str, payload: bytes, retained: bool, now_s: float, now_ts: float
    ) -> tuple[Sender, Report | None]:
        """Raises MessageError for one that must not be used. `now_s` is monotonic, and `now_ts` Unix time."""
        if retained:
            raise MessageError(Verdict.RETAINED, "the broker had retained it")
        sender, ts, report = unseal(self._keys, payload)
        self._check_origin(topic, sender)
        self._check_age(sender, ts, now_ts)
        if sender.subtopic not in self._peers and len(self._peers) >= _MAX_PEERS:
            raise MessageError(Verdict.FLOOD, f"more than {_MAX_PEERS} peers have been heard")
        peer = self._peers.setdefault(sender.subtopic, _Peer())
        _check_order(peer, sender, ts)
        _check_rate(peer, sender, now_s)
        return sender, read_report(report, sender.bus)

    def _check_origin(self, topic: str, sender: Sender) -> None:
        own = self.own
        # So a broker's rules on who may write to which topic also say who may speak for which bus.
        if not topic.endswith(f"/{sender.subtopic}"):
            raise MessageError(Verdict.FORGED, f"it is of {sender.subtopic}, and came on another topic")
        if (sender.study, sender.grid) != (own.study, own.grid):
            cause = f"bus {sender.bus} has a model of another study or grid, {sender.study[:60]!r}"
            raise MessageError(Verdict.FOREIGN, cause)
        if own.mode == "active" and sender.mode != "active":
            raise MessageError(Verdict.FOREIGN, f"bus {sender.bus} only advises")

    def _check_age(self, sender: Sender, ts: float, now_ts: float) -> None:
        if abs(skew_s := ts - now_ts) > MAX_AGE_S:
            cause = f"the time of bus {sender.bus} is {skew_s:+.3g} s from this host's clock"
            raise MessageError(Verdict.STALE, cause)
        if ts < self._started_ts - _CLOCK_LAG_S:
            raise MessageError(Verdict.REPLAYED, f"bus {sender.bus} sent it before this agent started")
        if ts <= self._started_ts + MAX_AGE_S:
            raise MessageError(Verdict.EARLY, "this agent has only just started")


def _check_order(peer: _Peer, sender: Sender, ts: float) -> None:
    if ts > peer.newest_ts:
        peer.newest_ts, peer.copies = ts, 1
        return
    peer.copies += 1
    if ts == peer.newest_ts and peer.copies <= _MAX_COPIES:
        raise MessageError(Verdict.DUPLICATE, "it has just come")
    raise MessageError(Verdict.REPLAYED, f"bus {sender.bus} has sent it, or a later one, before")


def _check_rate(peer: _Peer, sender: Sender, now_s: float) -> None:
    peer.free_s = min(max(peer.free_s, now_s) + 1 / _MAX_PER_S, now_s + _BURST_S + 1 / _MAX_PER_S)
    if peer.free_s > now_s + _BURST_S:
        peer.muted_until_s = now_s + _MUTED_S
    if now_s < peer.muted_until_s:
        raise MessageError(Verdict.FLOOD, f"bus {sender.bus} sends more than {_MAX_PER_S} messages a second")
