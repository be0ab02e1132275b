"""From two snapshots to a decision: plausibility, trigger, guard, gate, then the rule.

The daemon, `decide` and `replay` take one case at a time, and the trainer's evaluation takes thousands. For
one case, array operations would cost twice what the model does, so each has a method. Tests hold them equal.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from gridshed_agent.core.card import ModelCard
from gridshed_agent.core.features import features
from gridshed_agent.core.reserve import reserve_room
from gridshed_agent.core.rule import reserve_within, shed_at
from gridshed_agent.core.signals import FREQ, PD, Flags, Floats, plausible_range

# Features, one row a case, to one array for each of GRAPH_OUTPUTS.
Network = Callable[[NDArray[np.float32]], Sequence[NDArray[np.float32]]]


class Reason(StrEnum):
    """Why a decision is what it is. The first that applies, in this order, is given."""

    MISSING_SIGNAL = "missing_signal"
    IMPLAUSIBLE_SIGNAL = "implausible_signal"
    NO_EVENT = "no_event"
    UNFAMILIAR = "unfamiliar"
    HARMLESS = "harmless"
    ACT = "act"

    @property
    def is_doubt(self) -> bool:
        """Doubt never starts a shed and never drops one: it raises an alarm."""
        return self in (Reason.MISSING_SIGNAL, Reason.IMPLAUSIBLE_SIGNAL, Reason.UNFAMILIAR)


REASONS = tuple(Reason)


@dataclass(frozen=True)
class Decision:
    """What a model makes of one event. All four figures are 0 unless the reason is `act`."""

    shed_mw: float
    reserve_mw: float
    alpha: float
    alpha_shed: float
    reason: Reason


def _no_action(reason: Reason) -> Decision:
    return Decision(0.0, 0.0, 0.0, 0.0, reason)


@dataclass(frozen=True)
class Decisions:
    """One entry a case. `reason` indexes REASONS."""

    shed_mw: Floats
    reserve_mw: Floats
    alpha: Floats
    alpha_shed: Floats
    reason: NDArray[np.intp]


class Decider:
    """A model ready to decide. Snapshots are arrays in the order of `names`; NaN is a missing value."""

    def __init__(self, card: ModelCard, network: Network) -> None:
        self.card = card
        self.network = network
        self.names = card.signal_names
        self.trigger = np.array([signal.trigger for signal in card.signals])
        self.low, self.high = plausible_range(self.names, card.nominal_hz)
        # From format 2 on, frequency alone starts nothing: its cause may be anywhere, and of any size.
        self._local = np.array([name != FREQ or card.format_version == 1 for name in self.names])

    def snapshot(self, values: Mapping[str, float]) -> Floats:
        """The values in the model's order. Unused signals are ignored, and absent ones are missing."""
        return np.array([values.get(name, np.nan) for name in self.names], dtype=np.float64)

    def plausible(self, snapshot: Floats) -> Flags:
        """For each signal; a missing one is not plausible."""
        return (snapshot >= self.low) & (snapshot <= self.high)

    def triggered(self, pre: Floats, post: Floats) -> Flags:
        return np.asarray((np.abs(post - pre) > self.trigger).any(axis=-1))

    def _felt(self, pre: Floats, post: Floats) -> Flags:
        return np.asarray(((np.abs(post - pre) > self.trigger) & self._local).any(axis=-1))

    def decide(self, pre: Floats, post: Floats) -> Decision:
        """The prediction for one event, from the snapshots before and after it."""
        card = self.card
        if not (self.plausible(pre) & self.plausible(post)).all():
            missing = np.isnan(pre).any() or np.isnan(post).any()
            return _no_action(Reason.MISSING_SIGNAL if missing else Reason.IMPLAUSIBLE_SIGNAL)
        if not self._felt(pre, post):
            return _no_action(Reason.HARMLESS if self.triggered(pre, post) else Reason.NO_EVENT)
        outputs = [output.item() for output in self.network(features(pre, post)[None])]
        alpha, alpha_shed, gate, novelty = outputs
        # onnxruntime passes NaN through silently, so an output that is not a number counts as unfamiliar.
        if novelty > card.novelty_max or not all(map(math.isfinite, outputs)):
            return _no_action(Reason.UNFAMILIAR)
        if gate < card.gate_min:
            return _no_action(Reason.HARMLESS)
        shed = shed_at(card.shed, alpha_shed, post[self.names.index(PD)]) if card.shed else 0
        reserve = reserve_within(card.reserve, alpha, *reserve_room(card, pre, post)) if card.reserve else 0
        return Decision(float(shed), float(reserve), alpha, alpha_shed, Reason.ACT)

    def decide_many(self, pre: Floats, post: Floats) -> Decisions:
        """`decide` for each row of `pre` and `post`."""
        card = self.card
        usable = np.asarray((self.plausible(pre) & self.plausible(post)).all(axis=1))
        missing = np.zeros_like(usable)
        if not usable.all():
            missing = np.asarray((np.isnan(pre) | np.isnan(post)).any(axis=1))
            pre, post = np.where(usable[:, None], pre, 0.0), np.where(usable[:, None], post, 0.0)
        outputs = np.array(self.network(features(pre, post)), dtype=np.float64)
        gate, novelty = outputs[2:]
        felt = self._felt(pre, post)
        familiar = ~felt | ((novelty <= card.novelty_max) & np.isfinite(outputs).all(axis=0))
        needed = felt & (gate >= card.gate_min)
        applies = np.array((missing, ~usable, ~self.triggered(pre, post), ~familiar, ~needed, needed))
        reason = applies.argmax(axis=0)
        act = reason == REASONS.index(Reason.ACT)
        alpha, alpha_shed = np.where(act, outputs[:2], 0.0)
        shed, reserve = np.zeros((2, len(pre)))
        if card.shed:
            shed = np.where(act, shed_at(card.shed, alpha_shed, post[:, self.names.index(PD)]), 0.0)
        if card.reserve:
            reserve = np.where(act, reserve_within(card.reserve, alpha, *reserve_room(card, pre, post)), 0.0)
        return Decisions(shed, reserve, alpha, alpha_shed, reason)
