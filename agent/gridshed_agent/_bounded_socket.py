"""Bounds the size of the MQTT packets that reach paho.

paho holds a whole packet in memory, of up to 256 MiB, and MQTT 3.1.1 cannot ask a broker for less.
"""

import socket
import ssl
from typing import Any

_MORE = 0x80  # in a byte of a packet's length, which has 7 bits a byte, the lowest first
_LONGEST_HEADER = 5


class BoundedSocket:
    """Cuts each packet after `limit` bytes, mends the length in its header, and discards the rest."""

    def __init__(self, connection: socket.socket, limit: int) -> None:
        self._connection, self._limit = connection, limit
        self._partial = b""  # of the next header
        self._header = b""  # whole, and yet to be handed on
        self._to_pass = self._to_skip = 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)

    def do_handshake(self) -> None:
        if isinstance(self._connection, ssl.SSLSocket):
            self._connection.do_handshake()

    def pending(self) -> int:
        """Bytes that `select` does not know of."""
        decrypted = self._connection.pending() if isinstance(self._connection, ssl.SSLSocket) else 0
        return len(self._header) + decrypted

    def recv(self, size: int) -> bytes:
        if not (self._header or self._to_pass or self._find_packet()):
            return b""
        if self._header:
            data, self._header = self._header[:size], self._header[size:]
        else:
            data = self._connection.recv(min(size, self._to_pass))
            self._to_pass -= len(data)
        return data

    def _find_packet(self) -> bool:
        """False if the connection has closed."""
        if self._to_skip:
            if not (skipped := self._connection.recv(min(self._to_skip, self._limit))):
                return False
            self._to_skip -= len(skipped)
            raise BlockingIOError  # back to the network loop, so that sending goes on meanwhile
        while len(header := self._partial) < 2 or header[-1] & _MORE:
            if len(header) == _LONGEST_HEADER:
                raise ConnectionError("a packet's length takes more than 4 bytes")
            if not (data := self._connection.recv(1 if header else 2)):
                return False
            self._partial += data
        length = sum((byte & ~_MORE) << 7 * place for place, byte in enumerate(header[1:]))
        self._to_pass, self._to_skip = min(length, self._limit), max(length - self._limit, 0)
        self._header, self._partial = header[:1] + _encoded(self._limit) if self._to_skip else header, b""
        return True


def _encoded(length: int) -> bytes:
    higher, lowest = divmod(length, _MORE)
    return bytes([lowest | _MORE]) + _encoded(higher) if higher else bytes([lowest])


class BoundingContext:
    """For `tls_set_context`, with or without TLS: it is paho's one public way to wrap its socket."""

    check_hostname = True  # so that paho leaves that check to `tls`

    def __init__(self, tls: ssl.SSLContext | None, limit: int) -> None:
        self._tls, self._limit = tls, limit

    def wrap_socket(self, connection: socket.socket, **options: Any) -> BoundedSocket:
        if self._tls:
            connection = self._tls.wrap_socket(connection, **options)
        return BoundedSocket(connection, self._limit)
