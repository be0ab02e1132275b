"""Thousands of models in little memory."""

import re
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path

import onnx

from gridshed_agent.core.card import METADATA_KEY, ModelCard
from gridshed_agent.core.decision import Decider, Network
from gridshed_agent.model import parse_model

_OFFERS = re.compile(rb'"offers": \{[^}]*\}')


class PackedModels(Mapping[int, bytes]):
    """The files, with the table of offers held once. On 2,000 buses it is most of each."""

    def __init__(self, models: Mapping[int, bytes]) -> None:
        found = _OFFERS.search(next(iter(models.values()), b""))
        self._shared = found[0] if found else b""
        self._parts = {bus: one.split(self._shared) if found else [one] for bus, one in models.items()}

    @classmethod
    def of(cls, models: Mapping[int, bytes]) -> "PackedModels":
        return models if isinstance(models, cls) else cls(models)

    def __getitem__(self, bus: int) -> bytes:
        return self._shared.join(self._parts[bus])

    def __iter__(self) -> Iterator[int]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)


def opened_on_use(content: bytes, path: Path) -> Decider:
    """The card is read now. The graph is opened and tested at its first use, without the card's text."""
    try:
        model = onnx.load_from_string(content)
        card = ModelCard.from_json({entry.key: entry.value for entry in model.metadata_props}[METADATA_KEY])
    except Exception:  # protobuf's errors share no narrower base class, and `parse_model` words them all
        return parse_model(content, path).decider
    del model.metadata_props[:]
    graph = model.SerializeToString()

    @cache
    def network() -> Network:
        return parse_model(graph, path, card).decider.network

    return Decider(card, lambda features: network()(features))
