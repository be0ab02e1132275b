"""The section `peers`: where agents share their reports, and the key that signs them."""

from dataclasses import dataclass
from typing import Annotated

from gridshed_agent.config.credentials import SecretFile
from gridshed_agent.config.network import Broker
from gridshed_agent.files.settings import Range, SettingError

_MAX_TOPIC_BYTES = 256


@dataclass(frozen=True, kw_only=True)
class PeerSettings:
    key_file: SecretFile  # read only by the commands that connect, so that a replay needs no secret
    """The grid's shared key: a path, or `{credential: NAME}`."""
    broker: Broker | None = None
    """Another broker than the agent's own."""
    topic: str = "gridshed/peers"
    """The agent sends on this topic, followed by its mode and its bus."""
    heartbeat_s: Annotated[float, Range(min=0.5, max=3600)] = 30.0  # each agent reads those of all others
    """The time between messages while there is nothing to report. It must be the same at all agents."""

    def __post_init__(self) -> None:
        topic = self.topic
        if not topic.isprintable() or not 0 < len(topic.encode()) <= _MAX_TOPIC_BYTES:
            raise SettingError("topic", f"must be 1 to {_MAX_TOPIC_BYTES} bytes of printable text")
        if set(topic) & set("+#") or topic.startswith("$") or topic.endswith("/"):
            raise SettingError(
                "topic", "expected a prefix like gridshed/peers, with no wildcard, $ or final /"
            )
