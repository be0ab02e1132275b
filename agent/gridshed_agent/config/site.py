"""A config and its model, checked against each other."""

from dataclasses import dataclass, field
from pathlib import Path

from gridshed_agent.config.agent import AgentConfig, AnySource
from gridshed_agent.config.credentials import read_keys
from gridshed_agent.config.modbus import ModbusSettings
from gridshed_agent.core.card import ModelCard, Release
from gridshed_agent.core.readings import Freshness
from gridshed_agent.errors import InputError
from gridshed_agent.files.settings import SettingError, line_of, load_settings
from gridshed_agent.model import Model, parse_model, read_model_bytes
from gridshed_agent.signature import verify


@dataclass(frozen=True)
class Wiring:
    """A source, and the model's signals that are taken from it."""

    name: str
    settings: AnySource
    signals: tuple[str, ...]


@dataclass(frozen=True)
class ModelFile:
    """A model that a config accepts, and the bytes that it came from."""

    path: Path
    model: Model
    content: bytes = field(repr=False)
    signature: bytes | None


@dataclass(frozen=True)
class Site:
    config: AgentConfig
    file: ModelFile
    wiring: tuple[Wiring, ...]
    peer_keys: tuple[bytes, ...] = field(default=(), repr=False)

    @property
    def model(self) -> Model:
        return self.file.model

    def freshness(self) -> dict[str, Freshness]:
        """In the model's order. Where several sources may carry a signal, the strictest age holds."""
        return {
            signal: min(
                (wire.settings.freshness(signal) for wire in self.wiring if signal in wire.signals),
                key=lambda freshness: freshness.max_age_s,
            )
            for signal in self.model.card.signal_names
        }

    def renewal_periods_s(self) -> dict[str, float]:
        """For the signals whose source or profile states one."""
        return {
            signal: period_s
            for wire in self.wiring
            if isinstance(wire.settings, ModbusSettings) and (period_s := wire.settings.renewal_period_s)
            for signal in wire.signals
        }


def load_site(path: Path) -> Site:
    config = load_settings(path, AgentConfig)
    return site_with(path, config, open_model(config, config.model))


def open_model(config: AgentConfig, path: Path, known: ModelFile | None = None) -> ModelFile:
    """The signature comes first, so that an unsigned file is never parsed. `known` is not parsed again."""
    content = read_model_bytes(path)
    signature = verify(content, path, config.model_key) if config.model_key else None
    model = known.model if known and content == known.content else parse_model(content, path)
    if config.mode == "active":
        _require_cleared(model.card, path)
    return ModelFile(path, model, content, signature)


def site_with(path: Path, config: AgentConfig, file: ModelFile) -> Site:
    model = file.model
    wiring = _wire(config, model.card)
    supplied = {signal for wire in wiring for signal in wire.signals}
    if absent := [signal for signal in model.card.signal_names if signal not in supplied]:
        cause = f"sources: none supplies {', '.join(absent)}, which {config.model.name} needs"
        for name, source in zip(config.source_names, config.sources, strict=True):
            if isinstance(source, ModbusSettings) and set(source.unmeasured) & set(absent):
                cause += f"; the profile of {name} has no reactive_power"
        raise InputError(cause, path, line_of(path, "sources"))
    return Site(config, file, wiring, _peer_keys(path, config))


def _peer_keys(path: Path, config: AgentConfig) -> tuple[bytes, ...]:
    try:
        return read_keys(config.peers_in_use.key_file) if config.peers_in_use else ()
    except SettingError as error:
        raise InputError(f"peers.{error}", path, line_of(path, "peers", error.key)) from None


def _require_cleared(card: ModelCard, path: Path) -> None:
    if card.release is not Release.CLEARED:
        misses = f" ({'; '.join(map(str, card.release_misses))})" if card.release_misses else ""
        cause = f"active mode needs a cleared model, and this one is {card.release}{misses}"
        raise InputError(f"{cause}; it can run with `mode: advisory`", path)


def _wire(config: AgentConfig, card: ModelCard) -> tuple[Wiring, ...]:
    """A source that supplies nothing to this model is left out."""
    unlisted = set(card.signal_names).difference(*(source.listed for source in config.sources))
    wiring = (
        Wiring(name, source, tuple(s for s in card.signal_names if s in (source.listed or unlisted)))
        for name, source in zip(config.source_names, config.sources, strict=True)
    )
    return tuple(wire for wire in wiring if wire.signals)
