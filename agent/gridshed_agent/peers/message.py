"""A message between peers: three lines, of which the first signs the other two.

    HMAC-SHA256 of all that follows this line, in hexadecimal
    {"schema": 1, "study": …, "grid": …, "mode": …, "bus": …, "ts": …}
    the report as JSON, or null for a heartbeat

The header stands apart so that an old or repeated message is dropped without reading a long report.
"""

import hashlib
import hmac
import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from enum import StrEnum

from gridshed_agent.broker import MAX_MESSAGE_BYTES
from gridshed_agent.core.card import ModelCard
from gridshed_agent.core.reports import Report
from gridshed_agent.json_values import parse_json, parse_object

SCHEMA = 1
_MAX_HEADER_BYTES = 4096


class Verdict(StrEnum):
    """What became of a message."""

    ACCEPTED = "accepted"
    DUPLICATE = "duplicate"
    EARLY = "early"  # the process before this one may have used it
    FORGED = "forged"
    REPLAYED = "replayed"
    RETAINED = "retained"
    STALE = "stale"
    MALFORMED = "malformed"
    OVERSIZED = "oversized"
    FLOOD = "flood"
    FOREIGN = "foreign"

    @property
    def is_fault(self) -> bool:
        return self not in (Verdict.ACCEPTED, Verdict.DUPLICATE, Verdict.EARLY)


class MessageError(Exception):
    """A message that is not used."""

    def __init__(self, verdict: Verdict, cause: str) -> None:
        super().__init__(verdict, cause)
        self.verdict, self.cause = verdict, cause


@dataclass(frozen=True)
class Sender:
    study: str
    grid: str
    mode: str  # active or advisory
    bus: int

    @property
    def subtopic(self) -> str:
        return f"{self.mode}/{self.bus}"


def sender_of(card: ModelCard, mode: str) -> Sender:
    """The grid goes by its bus numbers, which stay the same when a study is retrained."""
    buses = ",".join(map(str, card.offers.buses if card.offers else ()))
    return Sender(card.study, hashlib.sha256(buses.encode()).hexdigest()[:16], mode, card.bus)


def seal(key: bytes, sender: Sender, ts: float, report: Report | None) -> str:
    lines = ({"schema": SCHEMA, **asdict(sender), "ts": ts}, report and report.to_dict())
    signed = "\n".join(json.dumps(line, separators=(",", ":")) for line in lines)
    return f"{_mac(key, signed.encode())}\n{signed}"


def unseal(keys: Sequence[bytes], payload: bytes) -> tuple[Sender, float, bytes]:
    """The sender, its `ts` and the unread report. Nothing is parsed before the signature holds."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise MessageError(Verdict.OVERSIZED, f"it has more than {MAX_MESSAGE_BYTES} bytes")
    mac, _, signed = payload.partition(b"\n")
    if not any(hmac.compare_digest(mac, _mac(key, signed).encode()) for key in keys):
        raise MessageError(Verdict.FORGED, "no key of this agent signed it")
    header, _, report = signed.partition(b"\n")
    try:
        return *_read_header(header), report
    except ValueError as error:
        raise MessageError(Verdict.MALFORMED, f"its header: {error}") from None


def read_report(content: bytes, bus: int) -> Report | None:
    try:
        report = None if (parsed := parse_json(content)) is None else Report.from_dict(parsed)
    except ValueError as error:
        raise MessageError(Verdict.MALFORMED, f"the report of bus {bus}: {error}") from None
    if report and report.bus != bus:
        raise MessageError(Verdict.FORGED, f"bus {bus} sent a report in the name of bus {report.bus}")
    return report


def _mac(key: bytes, signed: bytes) -> str:
    return hmac.digest(key, signed, "sha256").hex()


def _read_header(content: bytes) -> tuple[Sender, float]:
    if len(content) > _MAX_HEADER_BYTES:
        raise ValueError(f"longer than {_MAX_HEADER_BYTES} bytes")
    header = parse_object(content)
    schema, study, grid, mode, bus, ts = map(header.get, ("schema", "study", "grid", "mode", "bus", "ts"))
    if not isinstance(schema, float) or schema != SCHEMA:
        raise ValueError(f"its schema is not {SCHEMA}, the only one that this release reads")
    if not (isinstance(study, str) and isinstance(grid, str) and mode in ("active", "advisory")):
        raise ValueError("study and grid must be text, and mode active or advisory")
    if not (isinstance(bus, float) and bus.is_integer() and 0 <= bus < 2**53):
        raise ValueError("bus must be a whole number")
    if not (isinstance(ts, float) and math.isfinite(ts)):
        raise ValueError("ts must be a number")
    return Sender(study, grid, str(mode), int(bus)), ts
