"""Whether the present state is one that the model was trained for. It warns, and blocks no decision."""

import math

import numpy as np

from gridshed_agent.core.card import ModelCard
from gridshed_agent.core.signals import FREQ, Floats

# The extremes of a finite sample fall a little short of the range that it was drawn from.
_ROOM_SHARE = 0.03
# The trigger of the frequency is mostly room for its wander, and as wide as a range may be. Its mean is
# known to well within this share of the trigger.
_FREQUENCY_SHARE = 1 / 7
# To end the alarm, a signal must come back by this share of the room for its meter's error.
_RETURN_SHARE = 0.5
_LOOK_EVERY_S = 0.25
_PERSIST_S = 1.5


def widened_range(card: ModelCard) -> tuple[Floats, Floats]:
    """The lowest and highest value of each signal that raises no alarm."""
    low, high = np.array([(signal.low, signal.high) for signal in card.signals]).T
    room = _meter_error(card) + _ROOM_SHARE * (high - low)
    return low - room, high + room


def _meter_error(card: ModelCard) -> Floats:
    return np.array([s.trigger * (_FREQUENCY_SHARE if s.name == FREQ else 1.0) for s in card.signals])


def describe_outside(card: ModelCard, state: Floats) -> str:
    """Each signal that is beyond the widened range, with its value and its range. Empty if there is none."""
    low, high = widened_range(card)
    signals = zip(card.signals, state.tolist(), (state < low) | (state > high), strict=True)
    return "; ".join(
        f"{signal.name} is {value:.6g}, trained for {signal.low:.6g} to {signal.high:.6g}"
        for signal, value, outside in signals
        if outside
    )


class RangeWatch:
    """Call `look` from `due_s` on, except during an event: the verdict holds between calls."""

    def __init__(self, card: ModelCard) -> None:
        self.outside = False
        self.cause = ""  # the signals that raised the alarm, in words
        self.use(card)

    def use(self, card: ModelCard) -> None:
        self._card = card
        low, high = self._raise_beyond = widened_range(card)
        back = _RETURN_SHARE * _meter_error(card)
        self._clear_within = low + back, high - back
        self.due_s = -math.inf
        self._differs_since_s = math.inf

    def look(self, now_s: float, state: Floats, is_mean: bool) -> None:
        """A mean that is outside raises the alarm at once. Any other change of the verdict has to persist.

        Signals that keep moving have no steady mean, and `state` is then a recent snapshot.
        """
        if now_s - self.due_s > _PERSIST_S:  # what happened since the last look is not known
            self._differs_since_s = math.inf
        self.due_s = now_s + _LOOK_EVERY_S
        low, high = self._clear_within if self.outside else self._raise_beyond
        outside = bool(np.count_nonzero((state < low) | (state > high)))
        if outside == self.outside:
            self._differs_since_s = math.inf
            return
        self._differs_since_s = min(self._differs_since_s, now_s)
        if (outside and is_mean) or now_s - self._differs_since_s >= _PERSIST_S:
            self.outside, self._differs_since_s = outside, math.inf
            self.cause = describe_outside(self._card, state)
