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
    topic: str | None = None
    """In place of the source's. Without `key` or `path`, its payload is one number."""
    key: str | None = None
    """The signal's key in the JSON object. If unset, it is the signal's name."""
    path: JsonPath | None = None
    """In place of `key`: a path such as `a.b[0]`, or its steps as a list if a key holds a dot."""
    on_change: bool = False
    """Set it if the sender is silent while the value holds, and raise `max_age_s` to its longest silence.
    After a start or a lost connection, the signal is missing until it is next sent."""
    tag: str | None = None
    """The signal's id in the list of tags. If unset, it is the signal's name."""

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

    path: JsonPath | None = None
    """Where the message has the list, or a single tag. If unset, the message itself is the list."""
    id_path: JsonPath = "id"
    """Where a tag has its id, which is text or a number."""
    value_path: JsonPath | None = None
    """Where a tag has its value. If unset, `value` or else `v`."""
    quality_path: JsonPath | None = None
    """Where a tag has its quality. If unset, `quality` or else `q`. A tag without one is good."""
    good: tuple[bool | int | str, ...] = ()
    """The qualities with which a value is used, in any letter case. If unset, `[true, good, 192]`. OPC UA's
    status codes need `[0]`."""
    ts_path: JsonPath | None = None
    """Where a tag has its own time, in the source's `ts_format`. If unset, the message's time holds. Leave it
    out if a tag's time is that of its last change."""

    def __post_init__(self) -> None:
        for key in ("path", "id_path", "value_path", "quality_path", "ts_path"):
            _check_path(key, getattr(self, key))


@dataclass(frozen=True, kw_only=True)
class MqttSettings(SourceSettings):
    type: Literal["mqtt"]
    topic: str | None = None
    """It may hold wildcards. It is required unless each signal has its own."""
    broker: Broker | None = None
    """Another broker than the agent's own."""
    ts_path: JsonPath | None = "ts"
    """Where a JSON message has its time. `null` ignores the time."""
    ts_format: TimeFormat = "unix_s"
    """The form of that time. `iso8601` needs a time zone."""
    max_skew_s: Seconds | None = 2.0
    """How far that time may be from this host's clock. `null` allows any."""
    signals: dict[str, MqttSignal] = field(default_factory=dict)
    """The signals to take, such as `pd_mw: {}`. If unset, all that no other source lists."""
    tags: TagList | None = None
    """Set it if the message holds a list of tags."""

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
