"""A source of `type: mqtt`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from gridshed_agent.config.network import Broker, Seconds
from gridshed_agent.config.source import SignalSettings, SourceSettings
from gridshed_agent.core.readings import Freshness
from gridshed_agent.files.settings import SettingError

_MAX_TOPIC_BYTES = 1024


@dataclass(frozen=True, kw_only=True)
class MqttSignal(SignalSettings):
    key: str | None = None  # in the JSON object; by default the signal's name
    on_change: bool = False


@dataclass(frozen=True, kw_only=True)
class MqttSettings(SourceSettings):
    type: Literal["mqtt"]
    topic: str
    broker: Broker | None = None  # by default, the agent's own
    max_skew_s: Seconds | None = 2.0  # between `ts` and this host's clock
    signals: dict[str, MqttSignal] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        if (
            not 0 < len(self.topic.encode(errors="replace")) <= _MAX_TOPIC_BYTES
            or not self.topic.isprintable()
        ):
            raise SettingError("topic", f"must be 1 to {_MAX_TOPIC_BYTES} bytes of printable text")
        levels = self.topic.split("/")
        if "#" in levels[:-1] or any(len(level) > 1 and set(level) & set("+#") for level in levels):
            raise SettingError("topic", "a wildcard must fill a whole level, and # must be the last")

    @property
    def listed(self) -> Mapping[str, MqttSignal]:
        return self.signals

    def freshness(self, signal: str) -> Freshness:
        on_change = self.signals.get(signal, MqttSignal()).on_change
        return Freshness(super().freshness(signal).max_age_s, on_change)
