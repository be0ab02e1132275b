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
    metric: str | None = None  # its name in the birth; by default the signal's


@dataclass(frozen=True, kw_only=True)
class SparkplugSettings(SourceSettings):
    type: Literal["sparkplug"]
    group: str
    node: str
    device: str | None = None  # by default, the node's own metrics are read
    broker: Broker | None = None  # by default, the agent's own
    rebirth: bool = True  # whether the agent may ask the node to announce itself again
    max_age_s: Seconds = 10.0  # since the node's last message
    max_skew_s: Seconds | None = 2.0
    signals: dict[str, SparkplugSignal] = field(default_factory=dict)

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
