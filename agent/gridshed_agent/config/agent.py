"""The whole config file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

from gridshed_agent.config.devices import AnySource as AnySource
from gridshed_agent.config.network import Broker, MetricsEndpoint
from gridshed_agent.core.timing import Timing
from gridshed_agent.files.settings import Range, SettingError

Mode = Literal["active", "advisory"]


@dataclass(frozen=True, kw_only=True)
class AgentConfig:
    model: Path
    mode: Mode
    sources: tuple[AnySource, ...]
    state_dir: Path = Path("state")
    mqtt: Broker = field(default_factory=Broker)
    metrics: MetricsEndpoint | None = field(default_factory=MetricsEndpoint)
    commands: bool = False
    max_shed_mw: Annotated[float, Range(min=0)] | None = None
    valid_for_s: Annotated[float, Range(min=2, max=3600)] = 5.0  # longer than the second between repeats
    timing: Timing = field(default_factory=Timing)

    def __post_init__(self) -> None:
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
                source.check_timing(self.timing)
            except SettingError as error:
                raise SettingError(f"{place}.{error.key}", error.cause) from None

    @property
    def source_names(self) -> list[str]:
        return [source.name or f"{source.type}_{place}" for place, source in enumerate(self.sources, 1)]
