"""Random streams and load samples."""

import zlib

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.study.study import Study


def stream(seed: int, *purpose: object) -> np.random.Generator:
    """Random numbers that depend on the seed and the purpose alone, never on what was drawn before."""
    return np.random.default_rng([seed, *(zlib.crc32(str(part).encode()) for part in purpose)])


class LoadSampler:
    """Scales each load by its own uniform factor, at constant power factor."""

    def __init__(self, study: Study) -> None:
        buses, loads = study.case.buses, study.settings.loads
        self._pd_mw, self._qd_mvar = buses.pd_mw, buses.qd_mvar
        self._scale = loads.scale
        self._drift = study.noise.load_drift
        self._varied = np.sort(np.argsort(-buses.pd_mw, kind="stable")[: loads.largest])

    def factors(self, rng: np.random.Generator) -> Floats:
        factors = np.ones(len(self._pd_mw))
        factors[self._varied] = rng.uniform(*self._scale, len(self._varied))
        return factors

    def drifted(self, factors: Floats, rng: np.random.Generator) -> Floats:
        """The same loads at the second snapshot."""
        return factors * (1 + self._drift * rng.standard_normal(len(factors)))

    def wandered(self, factors: Floats, drifts: float, rng: np.random.Generator) -> Floats:
        """A step of a random walk, `drifts` times the drift, that stays within the sampled range."""
        moved = factors.copy()
        steps = drifts * self._drift * rng.standard_normal(len(self._varied))
        moved[self._varied] = np.clip(factors[self._varied] + steps, *self._scale)
        return moved

    def loads(self, factors: Floats) -> tuple[Floats, Floats]:
        return self._pd_mw * factors, self._qd_mvar * factors
