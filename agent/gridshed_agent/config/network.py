"""Addresses: the broker and the metrics endpoint."""

from dataclasses import dataclass
from typing import Annotated

from gridshed_agent.config.credentials import SecretFile, Tls, read_password
from gridshed_agent.files.settings import Range, SettingError

Port = Annotated[int, Range(min=1, max=65535)]
Seconds = Annotated[float, Range(above=0, max=86400)]


def check_host(host: str) -> None:
    """A name that the resolver cannot encode would otherwise fail later, in a network thread."""
    try:
        sound = bool(host.encode("idna")) and host.isprintable() and not set(host) & set(" /")
    except UnicodeError:
        sound = False
    if not sound or host.count(":") == 1:
        raise SettingError("host", f"expected a host name or an address, without a port; found {host!r}")


@dataclass(frozen=True)
class Broker:
    host: str = "127.0.0.1"
    """The broker's name or address."""
    port: Port = 0
    """If unset, 1883, or 8883 with TLS."""
    keepalive_s: Annotated[int, Range(min=1, max=3600)] = 5
    """MQTT's keep-alive interval."""
    username: str | None = None
    """The login."""
    password_file: SecretFile | None = None
    """A file with the password on one line. Without TLS, the password travels in clear."""
    tls: Tls | bool = False
    """`true`, or a section, turns on TLS 1.2 or later. The broker's certificate and name are always
    verified."""

    def __post_init__(self) -> None:
        check_host(self.host)
        if not self.port:
            object.__setattr__(self, "port", 8883 if self.tls else 1883)
        if self.username is not None and not (self.username and self.username.isprintable()):
            raise SettingError("username", "must be printable text")
        if self.password_file:
            if not self.username:
                raise SettingError("username", "missing key; MQTT sends a password only with a user name")
            read_password(self.password_file)


@dataclass(frozen=True)
class MetricsEndpoint:
    host: str = "127.0.0.1"
    """The address on which metrics are served, with no authentication."""
    port: Annotated[int, Range(min=0, max=65535)] = 9108
    """0 takes a free port, which is logged."""

    def __post_init__(self) -> None:
        check_host(self.host)
