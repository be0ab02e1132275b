"""The whole config file."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

from gridshed_agent.config.devices import AnySource as AnySource
from gridshed_agent.config.network import Broker, MetricsEndpoint
from gridshed_agent.config.peers import PeerSettings
from gridshed_agent.core.feeders import Feeder, SiteLimits
from gridshed_agent.core.restoration import RestorePlan
from gridshed_agent.core.rounds import CorrectionPlan
from gridshed_agent.core.rounds import Mode as CorrectionMode
from gridshed_agent.core.timing import Timing
from gridshed_agent.files.settings import Range, SettingError

Mode = Literal["active", "advisory"]

# Together they bound the work of choosing feeders.
_MOST_FEEDERS = 200
_FEEDER_MW = (0.001, 500.0)


@dataclass(frozen=True, kw_only=True)
class AgentConfig:
    model: Path
    """The bus's model file. It names the bus and its signals."""
    mode: Mode
    """`active` publishes setpoints, and takes only a cleared model. `advisory` publishes advice."""
    sources: tuple[AnySource, ...]
    """The devices and feeds that supply the signals."""
    state_dir: Path = Path("state")
    """The folder for the state file and the event records."""
    mqtt: Broker = field(default_factory=Broker)
    """The broker on which the agent publishes."""
    metrics: MetricsEndpoint | None = field(default_factory=MetricsEndpoint)
    """The Prometheus endpoint. `null` turns it off."""
    commands: bool = False
    """Whether the agent obeys its command topic."""
    max_shed_mw: Annotated[float, Range(min=0)] | None = None
    """The site's own limit. No model and no correction takes the shed above it."""
    feeders: tuple[Feeder, ...] = ()
    """With this table, the setpoint also names the feeders to open."""
    feeder_tolerance_mw: Annotated[float, Range(min=0, max=_FEEDER_MW[1])] = 0.0
    """A shortfall up to this opens no further feeder. At 0, the smallest shed opens one."""
    restore: RestorePlan = field(default_factory=RestorePlan)
    """How load comes back."""
    model_key: Path | None = None
    """A public key. Every model must then be signed with its private key."""
    max_records_mb: Annotated[float, Range(min=0)] = 50.0
    """The most that event records may take on disk. 0 keeps none."""
    valid_for_s: Annotated[float, Range(min=2, max=3600)] = 5.0  # longer than the second between repeats
    """The time from a setpoint's `ts` to its `valid_until`."""
    timing: Timing = field(default_factory=Timing)
    """The times that shape an event."""
    correction: CorrectionPlan | CorrectionMode = field(default_factory=CorrectionPlan)
    """The mode of the correction, or a section with the mode and further keys. The default mode is `own`."""
    peers: PeerSettings | None = None
    """The link that `correction: peers` needs. In any other mode it is not used."""
    strict_commands: bool = False
    """Whether a command must carry `ts`, and `event_id` too if it releases load. `init` writes `true`."""
    max_command_age_s: Annotated[float, Range(min=1, max=3600)] = 10.0
    """A command whose `ts` is older than this is ignored."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "correction", self.correction_plan)
        if self.correction_plan.mode == "peers" and not self.peers:
            raise SettingError("correction", "`peers` needs a key: add `peers: {key_file: FILE}`")
        _check_feeders(self.feeders)
        if not self.sources:
            raise SettingError("sources", "list at least one source")
        names = self.source_names
        suppliers: dict[str, str] = {}
        for index, (name, source) in enumerate(zip(names, self.sources, strict=True)):
            place = f"sources[{index}]"
            if name in names[:index]:
                raise SettingError(f"{place}.name", f"another source is already called {name}")
            for signal in source.listed:
                if (first := suppliers.setdefault(signal, name)) != name:
                    raise SettingError(f"{place}.signals.{signal}", f"already supplied by {first}")
            try:
                source.check_fit(self.timing, self.sources[:index])
            except SettingError as error:
                raise SettingError(f"{place}.{error.key}", error.cause) from None

    @property
    def correction_plan(self) -> CorrectionPlan:
        """`correction: own` is short for `correction: {mode: own}`."""
        given = self.correction
        return given if isinstance(given, CorrectionPlan) else CorrectionPlan(given)

    @property
    def peers_in_use(self) -> PeerSettings | None:
        """The section alone opens no connection."""
        return self.peers if self.correction_plan.mode == "peers" else None

    @property
    def limits(self) -> SiteLimits:
        limit_mw = math.inf if self.max_shed_mw is None else self.max_shed_mw
        return SiteLimits(limit_mw, self.feeders, self.feeder_tolerance_mw)

    def setpoint_topic(self, bus: int) -> str:
        return f"gridshed/{bus}/{'setpoint' if self.mode == 'active' else 'advice'}"

    @property
    def source_names(self) -> list[str]:
        return [source.name or f"{source.type}_{place}" for place, source in enumerate(self.sources, 1)]


def _check_feeders(feeders: tuple[Feeder, ...]) -> None:
    if len(feeders) > _MOST_FEEDERS:
        raise SettingError("feeders", f"at most {_MOST_FEEDERS} can be listed, found {len(feeders)}")
    least_mw, most_mw = _FEEDER_MW
    for index, feeder in enumerate(feeders):
        if not feeder.name.strip() or feeder.name in (other.name for other in feeders[:index]):
            raise SettingError(f"feeders[{index}].name", "each feeder needs a name of its own")
        if not least_mw <= feeder.size_mw <= most_mw:
            cause = f"must be from {least_mw:g} to {most_mw:g} MW, found {feeder.size_mw:g}"
            raise SettingError(f"feeders[{index}].size_mw", cause)
