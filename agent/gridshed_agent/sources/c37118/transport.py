"""The socket to a PMU. Every method may raise OSError."""

import socket

from gridshed_agent.config.c37118 import PmuTcpSettings, PmuUdpSettings
from gridshed_agent.sources.source import SourceError

_WAIT_S = 0.1
_LARGEST_BYTES = 65536


class TcpTransport:
    def __init__(self, settings: PmuTcpSettings) -> None:
        self.socket = socket.create_connection((settings.host, settings.port), settings.timeout_s)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.settimeout(_WAIT_S)

    def send(self, frame: bytes) -> None:
        self.socket.sendall(frame)

    def receive(self) -> bytes:
        """Empty after a short wait."""
        try:
            data = self.socket.recv(_LARGEST_BYTES)
        except TimeoutError:
            return b""
        if not data:
            raise ConnectionError("closed by the device")
        return data


class UdpTransport:
    """It listens only on the address that faces the PMU, and hears only the PMU, from any of its ports."""

    def __init__(self, settings: PmuUdpSettings) -> None:
        self._silent = settings.spontaneous
        found = socket.getaddrinfo(settings.host, settings.port, type=socket.SOCK_DGRAM)[0]
        family, self._pmu = found[0], found[4]
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect(self._pmu)  # sends nothing
            own_host, _, *scope = probe.getsockname()
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        try:
            self.socket.bind((own_host, settings.local_port or 0, *scope))
        except OSError as error:
            self.socket.close()
            raise OSError(f"cannot listen on port {settings.local_port}: {error.strerror}") from None
        self.socket.settimeout(_WAIT_S)

    def send(self, frame: bytes) -> None:
        if not self._silent:
            self.socket.sendto(frame, self._pmu)

    def receive(self) -> bytes | SourceError:
        """Empty after a short wait."""
        try:
            data, sender = self.socket.recvfrom(_LARGEST_BYTES)
        except TimeoutError:
            return b""
        if sender[0] != self._pmu[0]:
            return SourceError("foreign", f"dropped a datagram from {sender[0]}")
        return data
