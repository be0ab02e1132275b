"""The envelope of every frame: SYNC, FRAMESIZE, IDCODE, SOC, FRACSEC, the body, and CHK."""

import binascii
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

_HEADER = struct.Struct(">BBHHII")
_SHORTEST = _HEADER.size + 2
# 0xAA, then a frame type from 0 to 5 and a version from 1 to 3.
_SYNC = re.compile(rb"\xaa[\x01-\x03\x11-\x13\x21-\x23\x31-\x33\x41-\x43\x51-\x53]|\xaa\Z")
_LOW_24_BITS = 0xFFFFFF


class Kind(IntEnum):
    DATA = 0
    HEADER = 1
    CFG_1 = 2
    CFG_2 = 3
    COMMAND = 4
    CFG_3 = 5


class Command(IntEnum):
    STOP = 1
    START = 2
    SEND_CFG_2 = 5


@dataclass(frozen=True)
class Envelope:
    kind: Kind
    stream_id: int
    second: int
    fraction: int  # of the configuration's time base
    body: bytes
    quality: int = 0  # FRACSEC's top byte


@dataclass(frozen=True)
class Damage:
    """Bytes that were skipped."""

    cause: str


def command_frame(command: Command, stream_id: int, wall_ts: float) -> bytes:
    """As version 1, which devices of every edition of the standard take."""
    second = int(wall_ts) % 2**32
    content = _HEADER.pack(0xAA, Kind.COMMAND << 4 | 1, _SHORTEST + 2, stream_id, second, 0)
    content += command.to_bytes(2)
    return content + _checksum(content)


class Splitter:
    """Cuts a stream into frames, however it was divided. It keeps less than one frame: under 64 KiB."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    @property
    def pending(self) -> int:
        return len(self._buffer)

    def feed(self, data: bytes) -> Iterator[Envelope | Damage]:
        buffer = self._buffer
        buffer += data
        while buffer:
            sync = _SYNC.search(buffer)
            if skipped := sync.start() if sync else len(buffer):
                del buffer[:skipped]
                yield Damage(f"skipped {skipped} bytes that are no frame")
            if len(buffer) < 4 or len(buffer) < (size := int.from_bytes(buffer[2:4])):
                return
            # All of a damaged frame goes: searching inside it could take quadratic time.
            frame = bytes(buffer[: size if size >= _SHORTEST else 2])
            del buffer[: len(frame)]
            yield _open(frame)


def _open(frame: bytes) -> Envelope | Damage:
    if len(frame) < _SHORTEST:
        return Damage("dropped a frame that is shorter than its own header")
    if _checksum(frame[:-2]) != frame[-2:]:
        return Damage("dropped a frame with a wrong checksum")
    _, kind, _, stream_id, second, fraction = _HEADER.unpack_from(frame)
    body = frame[_HEADER.size : -2]
    return Envelope(Kind(kind >> 4), stream_id, second, fraction & _LOW_24_BITS, body, fraction >> 24)


def _checksum(content: bytes) -> bytes:
    """CRC-CCITT, starting from 0xFFFF."""
    return binascii.crc_hqx(content, 0xFFFF).to_bytes(2)
