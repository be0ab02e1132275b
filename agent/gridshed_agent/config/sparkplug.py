"""A source of `type: sparkplug`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from gridshed_agent.config.network import Broker, Seconds
from gridshed_agent.config.source import SignalSettings, SourceSettings
from gridshed_agent.core.readings import Freshness
from gridshed_agent.files.settings import SettingError
from gridshed_agent.files.spelling import quoted

_MAX_ID_LENGTH = 250


@dataclass(frozen=True, kw_only=True)
class SparkplugSignal(SignalSettings):
    metric: str | None = None
    """Its name in the birth message. If unset, it is the signal's name. A member of a template is
    `instance/member`."""


@dataclass(frozen=True, kw_only=True)
class SparkplugSettings(SourceSettings):
    type: Literal["sparkplug"]
    group: str
    """The group, as in the topic `spBv1.0/<group>/NDATA/<node>`."""
    node: str
    """The edge node, as in that topic."""
    device: str | None = None
    """The device to read; write one source for each. If unset, the node's own metrics are read."""
    broker: Broker | None = None
    """Another broker than the agent's own."""
    rebirth: bool = True
    """Whether the agent may send `Node Control/Rebirth`, which is the only command that it sends."""
    max_age_s: Seconds = 10.0
    """How long the values hold after the node's last message. After half of it, the agent asks for a rebirth
    to see whether the node lives."""
    max_skew_s: Seconds | None = 2.0
    """How far a message's time may be from this host's clock. `null` allows any."""
    signals: dict[str, SparkplugSignal] = field(default_factory=dict)
    """The signals to take. If unset, all that no other source lists."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("group", "node", "device"):
            text = getattr(self, key)
            if text is None:
                continue
            if not text.isprintable():
                raise SettingError(key, f"holds an invisible character: {quoted(text)}")
            if not 0 < len(text) <= _MAX_ID_LENGTH or set(text) & set("/+#"):
                cause = f"expected one level of the topic: 1 to {_MAX_ID_LENGTH} characters without /, + or #"
                raise SettingError(key, cause)

    @property
    def listed(self) -> Mapping[str, SparkplugSignal]:
        return self.signals

    def freshness(self, signal: str) -> Freshness:
        return Freshness(super().freshness(signal).max_age_s, on_change=True)

    def topic(self, verb: str) -> str:
        return f"spBv1.0/{self.group}/{verb}/{self.node}"
