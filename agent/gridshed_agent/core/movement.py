"""The ambient movement of a site's signals, and the triggers that follow from it.

A bus's signals mostly move together. So the movement is taken as one common pattern plus a part of each
signal's own, and a step that does not follow the pattern is seen almost as well as on a still grid.
"""

import math
from dataclasses import dataclass

import numpy as np

from gridshed_agent.core.decision import Decider
from gridshed_agent.core.signals import FREQ, Floats

_SAMPLE_EVERY_S = 0.25
_MEMORY, _RENEW_EVERY, _HELD_BACK = 480, 8, 3  # in samples
# Recorded movement has heavier tails than noise, and a few seconds of it may show half of its size.
_SIGMAS, _YOUNG = 7.0, 12
# The variance, in triggers, of a reading less the state before, with the noise that the model assumes.
_NOISE = 0.025
_STEP = 4.0  # a deviation of more triggers than this is no movement
_CLIP = 1.5
_FIRST_RENEWAL_S = 1.5  # until then, nothing shows that a meter is slow
_MARGIN, _YOUNG_MARGIN, _YOUNG_S = 2.0, 6.0, 6.0  # the margins in triggers
_WIDEST = 12.0  # times the model's trigger, for each of the two parts


@dataclass(frozen=True)
class Triggers:
    """Those in force. The arrays are by signal, in its own unit."""

    own: Floats  # infinite for a signal that starts no event
    pattern: Floats  # the farthest that the common movement goes, either way
    weights: Floats  # from a deviation to its part along `pattern`, with 1 at its end
    has_pattern: bool = False

    def remainder(self, deviation: Floats) -> Floats:
        """What the common movement does not explain, along the last axis."""
        if not self.has_pattern:
            return deviation
        along = np.minimum(np.maximum(deviation @ self.weights, -1.0), 1.0)
        remainder: Floats = deviation - along[..., None] * self.pattern
        return remainder

    def excess(self, deviation: Floats) -> Floats:
        """By signal, with 1 at the trigger."""
        excess: Floats = np.abs(self.remainder(deviation)) / self.own
        return excess

    @property
    def pattern_sigma(self) -> Floats:
        return self.pattern / _SIGMAS

    def own_sigma(self, trigger: Floats) -> Floats:
        """Of each signal's own movement, beyond the noise that the model's `trigger` allows for."""
        own = np.where(np.isfinite(self.own), self.own, trigger)
        return np.asarray(np.sqrt(np.maximum(own**2 - trigger**2, 0.0)) / _SIGMAS)


def triggers_of(decider: Decider, own: Floats | None = None, pattern: Floats | None = None) -> Triggers:
    """By default the model's. From format 2 on, frequency starts nothing: its cause may be anywhere."""
    ignored = [name == FREQ and decider.card.format_version > 1 for name in decider.names]
    own = np.where(ignored, np.inf, decider.trigger if own is None else own)
    if pattern is None or not pattern.any():
        return Triggers(own, np.zeros(len(own)), np.zeros(len(own)))
    scaled = pattern / decider.trigger
    return Triggers(own, pattern, scaled / decider.trigger / (scaled @ scaled), True)


class Movement:
    """From `due_s` on, call `sample` with each deviation from the state before."""

    def __init__(self, decider: Decider, known: Triggers | None = None) -> None:
        """With `known` triggers it learns nothing."""
        self._moments = np.zeros((len(decider.names),) * 2)  # of the deviations, in the signals' units
        self._count, self._first_s = 0, math.inf
        self._waiting: list[Floats] = []  # the latest may be the start of an event
        self._first: Floats | None = None
        self.use(decider)
        self.triggers: Triggers = known or self._still
        self.due_s = math.inf if known else -math.inf

    def use(self, decider: Decider) -> None:
        self._decider = decider
        self._still: Triggers = triggers_of(decider)
        self.triggers = self._still
        self._unit = 1 / self._still.own
        if self._count:
            self._fit()

    def explains(self, onset_s: float, step: Floats, moved: bool) -> bool:
        """Whether a step that passed its triggers may be movement all the same.

        With `moved` its window was not flat, or had a slow meter, whose held value always looks flat.
        Movement passes them only narrowly, except in the first seconds, when they do not follow it yet.
        """
        if self._decider.card.format_version == 1:  # these act on steps of a few triggers
            return False
        triggers = self.triggers
        moved = moved or onset_s < self._first_s + _FIRST_RENEWAL_S
        is_young = onset_s < self._first_s + _YOUNG_S < math.inf and (moved or triggers.has_pattern)
        margin = _YOUNG_MARGIN if is_young else _MARGIN if triggers.has_pattern else 0.0
        return bool(triggers.excess(step).max() <= margin)

    def pause(self, until_s: float) -> None:
        """What follows a large step is not the site's usual movement."""
        self.due_s, self._first, self._waiting = max(self.due_s, until_s), None, []

    def drop_latest(self) -> None:
        """An event has begun, and they may belong to it."""
        self._first, self._waiting = None, self._waiting[:-2]

    def sample(self, now_s: float, deviation: Floats) -> bool:
        """Of two successive deviations the smaller counts, so that an outlier does not.

        Returns whether `triggers` has changed.
        """
        if (first := self._first) is None:
            self._first, self._first_s = deviation, min(self._first_s, now_s)
            return False
        self._first, self.due_s = None, now_s + _SAMPLE_EVERY_S
        one, other = first * self._unit, deviation * self._unit
        self._waiting.append(first if one @ one < other @ other else deviation)
        if len(self._waiting) < _HELD_BACK + min(_RENEW_EVERY, 2 + self._count // 3):
            return False
        deviations, before = np.array(self._waiting[:-_HELD_BACK]), self.triggers
        del self._waiting[:-_HELD_BACK]
        sizes = before.excess(deviations).max(axis=1)
        kept = (deviations * (_CLIP / np.maximum(sizes, _CLIP))[:, None])[sizes <= _STEP]
        if len(kept):
            self._count = min(self._count + len(kept), _MEMORY)
            self._moments += (kept.T @ kept - len(kept) * self._moments) / self._count
            self._fit()
        return self.triggers is not before

    def _fit(self) -> None:
        count, trigger = self._count, self._decider.trigger
        # Noise alone stays under these, in one signal and along the pattern that fits it best.
        by_chance = _NOISE * (1 + 5 / math.sqrt(count) + 10 / count)
        together = by_chance * (1 + math.sqrt(len(trigger) / count))
        variances = self._moments.diagonal() * self._unit**2
        if variances.max() <= by_chance:
            self.triggers = self._still
            return
        sigmas = _SIGMAS * (1 + _YOUNG / count)
        sizes, directions = np.linalg.eigh(self._moments * np.outer(self._unit, self._unit))
        common, direction = max(float(sizes[-1]) - together, 0.0), directions[:, -1]
        left = np.maximum(variances - (common + together * bool(common)) * direction**2 - by_chance, 0.0)
        own = np.minimum(np.sqrt(1 + sigmas**2 * left), _WIDEST)
        reach = min(sigmas * math.sqrt(common), _WIDEST / float(np.abs(direction).max()))
        self.triggers = triggers_of(self._decider, own * trigger, reach * direction * trigger)
