"""What stands between the grid's true signals and the agents: ambient movement, and PMUs or panel meters."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.sparse import block_diag

from gridshed_agent.core.signals import FREQ, PG, VM, Floats, branch_row
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.data.noise import instruments
from gridshed_trainer.evaluation.ambient import Ambient
from gridshed_trainer.study.settings import Noise


@dataclass(frozen=True)
class Metering:
    ambient: Ambient | None = None
    # For each kind of panel meter, its period in seconds and its share of the buses. The others have PMUs.
    panels: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        if sum(share for _, share in self.panels) > 1 + 1e-9:
            raise ValueError("the shares of the panel meters add up to more than 1")

    @property
    def slowest_s(self) -> float:
        return max((period_s for period_s, share in self.panels if share), default=0.0)


PMUS = Metering()


class Wiring:
    """By signal of `Meters.read`: its errors, its bus and its meter. It is the same for every trial."""

    def __init__(self, meters: Meters, noise: Noise) -> None:
        errors = [instruments(site.signals, noise) for site in meters.sites]
        self.sites = meters.sites
        self.relative = block_diag([one.relative.T for one in errors], format="csr")
        self.floor = np.concatenate([one.floor for one in errors])
        self.drift = np.concatenate([one.drift for one in errors])
        self.gain_sigma = np.concatenate([one.gain for one in errors])
        signals = [(place, name) for place, site in enumerate(meters.sites) for name in site.signals]
        self.site = np.array([place for place, _ in signals])
        self.channel = np.array([{VM: 1, FREQ: 2}.get(name, 0) for _, name in signals])  # of `Ambient`
        # A meter for each branch, one for the units, and one for load, voltage and frequency.
        circuits = [(place, branch_row(name) or -(name == PG)) for place, name in signals]
        self.circuit = np.unique(circuits, axis=0, return_inverse=True)[1].ravel()

    def sigma(self, true: Floats) -> Floats:
        return np.asarray(np.sqrt(self.relative @ true**2 + self.floor))


class Frame(dict[int, Floats]):
    """Readings by bus number. Each is a part of `measured`, which also has those of dead agents."""

    def __init__(self, wiring: Wiring, measured: Floats, dead: Collection[int]) -> None:
        super().__init__({s.number: measured[s.span] for s in wiring.sites if s.number not in dead})
        self.measured = measured


class Frames:
    """What the meters give in one trial. Every new value carries the whole noise of a snapshot."""

    def __init__(
        self,
        wiring: Wiring,
        metering: Metering,
        frames_per_s: int,
        rng: np.random.Generator,
        dead: Collection[int] = (),
    ) -> None:
        """The buses in `dead` get no readings. The same stream gives the same gains under any `metering`."""
        self._wiring, self._rng, ambient = wiring, rng, metering.ambient
        self._gain = 1 + wiring.gain_sigma * rng.standard_normal(len(wiring.floor))
        for_ambient, for_panels = rng.spawn(2)
        self._overlay = _Overlay(wiring, ambient, frames_per_s, for_ambient) if ambient else None
        self._panels = _Panels(wiring, metering, frames_per_s, for_panels) if metering.slowest_s else None
        self._measured = np.zeros(len(self._gain))
        self._readings = Frame(wiring, self._measured, dead)

    def show(self, true: Floats) -> None:
        """The true signals from the next frame on."""
        self._true, self._sigma = true, self._wiring.sigma(true)

    def next(self) -> Frame:
        """The arrays are overwritten by the next frame."""
        seen = (self._overlay.moved(self._true) if self._overlay else self._true) * self._gain
        noise = self._sigma * self._rng.standard_normal(len(seen))
        np.add(seen, noise, out=self._measured)
        if self._panels:
            self._measured[self._panels.places] = self._panels.shown(seen, noise)
        return self._readings


class _Overlay:
    """Every bus follows the cycle from a place of its own."""

    def __init__(self, wiring: Wiring, ambient: Ambient, frames_per_s: int, rng: np.random.Generator) -> None:
        self._cycle, self._channel = ambient.draw(rng), wiring.channel
        self._start = rng.integers(len(self._cycle), size=len(wiring.sites))[wiring.site]
        self._stride, self._frame = ambient.frames_per_s / frames_per_s, 0

    def moved(self, true: Floats) -> Floats:
        rows = (self._start + round(self._frame * self._stride)) % len(self._cycle)
        self._frame += 1
        # Powers move in proportion. A dead bus reads 0 throughout.
        return np.asarray(true + self._cycle[rows, self._channel] * np.where(self._channel, true != 0, true))


class _Panels:
    """Each meter shows the mean of its last whole period, on a clock of its own. Times are in frames."""

    def __init__(
        self, wiring: Wiring, metering: Metering, frames_per_s: int, rng: np.random.Generator
    ) -> None:
        periods_s, shares = zip(*metering.panels, strict=True)
        rank = (rng.permutation(len(wiring.sites)) + rng.random()) / len(wiring.sites)
        kind = np.searchsorted(np.cumsum(shares), rank, side="right")[wiring.site]
        self.places = np.flatnonzero(kind < len(shares))
        self._period = np.maximum(np.array(periods_s)[kind[self.places]] * frames_per_s, 1.0)
        self._left = self._period * rng.random(wiring.circuit.max() + 1)[wiring.circuit[self.places]]
        self._sum = np.zeros(len(self.places))
        self._shown: Floats | None = None

    def shown(self, seen: Floats, noise: Floats) -> Floats:
        """`seen` has held since the last frame."""
        seen, noise = seen[self.places], noise[self.places]
        if self._shown is None:
            self._shown, self._sum = seen + noise, seen * (self._period - self._left)
        renewed, part = self._left <= 1, np.minimum(self._left, 1)
        self._sum = self._sum + part * seen
        self._shown = np.where(renewed, self._sum / self._period + noise, self._shown)
        self._sum = np.where(renewed, (1 - part) * seen, self._sum)
        self._left = self._left - 1 + renewed * self._period
        return self._shown
