"""A config and its model, checked against each other."""

from dataclasses import dataclass
from pathlib import Path

from gridshed_agent.config.agent import AgentConfig, AnySource
from gridshed_agent.core.card import ModelCard, Release
from gridshed_agent.core.readings import Freshness
from gridshed_agent.errors import InputError
from gridshed_agent.files.settings import line_of, load_settings
from gridshed_agent.model import Model, load_model


@dataclass(frozen=True)
class Wiring:
    """A source, and the model's signals that are taken from it."""

    name: str
    settings: AnySource
    signals: tuple[str, ...]


@dataclass(frozen=True)
class Site:
    config: AgentConfig
    model: Model
    wiring: tuple[Wiring, ...]

    def freshness(self) -> dict[str, Freshness]:
        """In the model's order. Where several sources may carry a signal, the strictest age holds."""
        return {
            signal: min(
                (wire.settings.freshness(signal) for wire in self.wiring if signal in wire.signals),
                key=lambda freshness: freshness.max_age_s,
            )
            for signal in self.model.card.signal_names
        }


def load_site(path: Path) -> Site:
    config = load_settings(path, AgentConfig)
    model = load_model(config.model)
    if config.mode == "active":
        _require_cleared(model.card, config.model)
    wiring = _wire(config, model.card)
    supplied = {signal for wire in wiring for signal in wire.signals}
    if absent := [signal for signal in model.card.signal_names if signal not in supplied]:
        cause = f"sources: none supplies {', '.join(absent)}, which {config.model.name} needs"
        raise InputError(cause, path, line_of(path, "sources"))
    return Site(config, model, wiring)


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
