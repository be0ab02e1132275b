"""A source of `type: mqtt`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from gridshed_agent.config.network import Broker, Seconds
from gridshed_agent.config.source import SignalSettings, SourceSettings
from gridshed_agent.core.readings import Freshness
from gridshed_agent.files.settings import SettingError

_MAX_TOPIC_BYTES = 1024
_PATH = re.compile(r"(?:[^.\[\]]+|\[[0-9]+\])(?:\.[^.\[\]]+|\[[0-9]+\])*")

JsonPath = str | tuple[str, ...]  # `meter.power[0]`, or its steps as a list
TimeFormat = Literal["unix_s", "unix_ms", "iso8601"]


@dataclass(frozen=True, kw_only=True)
class MqttSignal(SignalSettings):
    topic: str | None = None  # by default, the source's; without key or path, its payload is one number
    key: str | None = None  # in the JSON object; by default the signal's name
    path: JsonPath | None = None
    on_change: bool = False
    tag: str | None = None  # its id in the source's `tags`; by default the signal's name

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_topic(self.topic)
        _check_path("path", self.path)
        if self.key and self.path:
            raise SettingError("path", "give key or path, not both")
        if self.tag and (self.key or self.path):
            raise SettingError("tag", "give only one of tag, key and path")

    def steps(self, name: str) -> tuple[str, ...]:
        """The way from the payload to the value; empty if the payload is the value."""
        if self.path:
            return path_steps(self.path)
        return () if self.topic and not self.key else (self.key or name,)


@dataclass(frozen=True, kw_only=True)
class TagList:
    """A message's list of tags. All paths but the first start at one tag."""

    path: JsonPath | None = None  # by default, the message is the list, or one tag
    id_path: JsonPath = "id"
    value_path: JsonPath | None = None  # by default, `value` or `v`
    quality_path: JsonPath | None = None  # by default, `quality` or `q`
    good: tuple[bool | int | str, ...] = ()  # by default, true, good and 192
    ts_path: JsonPath | None = None  # by default, the message's time holds

    def __post_init__(self) -> None:
        for key in ("path", "id_path", "value_path", "quality_path", "ts_path"):
            _check_path(key, getattr(self, key))


@dataclass(frozen=True, kw_only=True)
class MqttSettings(SourceSettings):
    type: Literal["mqtt"]
    topic: str | None = None
    broker: Broker | None = None  # by default, the agent's own
    ts_path: JsonPath | None = "ts"
    ts_format: TimeFormat = "unix_s"
    max_skew_s: Seconds | None = 2.0  # between `ts` and this host's clock
    signals: dict[str, MqttSignal] = field(default_factory=dict)
    tags: TagList | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_topic(self.topic)
        _check_path("ts_path", self.ts_path)
        topics = [signal.topic or self.topic for signal in self.signals.values()]
        if not all(topics or [self.topic]):
            raise SettingError("topic", "missing key; give a topic here, or one for each signal")
        for name, signal in self.signals.items():
            if signal.tag and not self.tags:
                raise SettingError(
                    f"signals.{name}.tag", "needs the source's `tags`, as tags: {path: values}"
                )
            if not signal.tag and not signal.steps(name) and topics.count(signal.topic) > 1:
                raise SettingError(f"signals.{name}.topic", "carries other signals too; give a key or path")

    @property
    def listed(self) -> Mapping[str, MqttSignal]:
        return self.signals

    def tag_of(self, name: str) -> str | None:
        """None for a signal that is not in the list of tags."""
        signal = self.signals.get(name, MqttSignal())
        return signal.tag or (name if self.tags and not (signal.key or signal.path or signal.topic) else None)

    def freshness(self, signal: str) -> Freshness:
        on_change = self.signals.get(signal, MqttSignal()).on_change
        return replace(super().freshness(signal), on_change=on_change)


def path_steps(path: JsonPath) -> tuple[str, ...]:
    return tuple(re.findall(r"[^.\[\]]+", path)) if isinstance(path, str) else path


def _check_path(key: str, path: JsonPath | None) -> None:
    if path == () or (isinstance(path, str) and (path.startswith("$.") or not _PATH.fullmatch(path))):
        raise SettingError(key, "expected a path like meter.power[0], or its steps as a list")


def _check_topic(topic: str | None) -> None:
    if topic is None:
        return
    if not 0 < len(topic.encode(errors="replace")) <= _MAX_TOPIC_BYTES or not topic.isprintable():
        raise SettingError("topic", f"must be 1 to {_MAX_TOPIC_BYTES} bytes of printable text")
    levels = topic.split("/")
    if "#" in levels[:-1] or any(len(level) > 1 and set(level) & set("+#") for level in levels):
        raise SettingError("topic", "a wildcard must fill a whole level, and # must be the last")
