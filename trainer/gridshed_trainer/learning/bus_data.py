"""All that the network of one bus learns from, as arrays of a standard width.

XLA compiles once for each shape, so signals are padded with zeros to one of a few widths.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gridshed_agent.core.signals import FREQ, Flags, Floats, plausible_range
from gridshed_trainer.data.meters import Site
from gridshed_trainer.data.noise import Instruments, instruments
from gridshed_trainer.data.samples import Catalogue, SiteSamples
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.learning.network import Layers
from gridshed_trainer.learning.scaling import Scaling, fit_scaling
from gridshed_trainer.learning.trigger import calibrate_trigger
from gridshed_trainer.study.settings import Noise
from gridshed_trainer.study.study import Study

_WIDTHS = (8, 11, 16, 24, 32, 48, 64)


@dataclass(frozen=True)
class View:
    """The dataset as the instruments of one bus show it, with one draw of their errors."""

    site: Site
    true: SiteSamples
    instruments: Instruments
    pre: Floats
    post: Floats
    reference_sigma: Floats  # of one snapshot, whatever noise the study sets
    trigger: Floats
    plausible: Flags
    seen: Flags  # plausible and over the trigger: the network is asked about no other sample
    frequency_offset_hz: float = 0.0
    ambient: Floats | None = None  # [sample, 2]: the σ of the ambient movement that `post` holds

    @property
    def telling(self) -> Flags:
        """The signals that may be read before the event. In service, frequency says nothing of the load."""
        return np.array([name != FREQ or not self.frequency_offset_hz for name in self.site.signals])

    def features(self, rows: Any) -> Floats:
        return np.hstack((self.pre[rows], self.post[rows] - self.pre[rows]))


class Preprocessing(NamedTuple):
    """From true values to a network's inputs, padded."""

    instruments: Instruments
    scaling: Scaling
    trigger: Any


class BusTrainingSet(NamedTuple):
    pre: Any
    step: Any
    price: Any  # [sample, 2]: α and α_shed over the price scale
    preprocessing: Preprocessing


def price_scale(study: Study) -> float:
    """In $/MWh: a price in the middle of those at which load is shed."""
    return float(np.median(study.prices.shed_price + study.prices.shed_price_full)) / 2


def view(study: Study, site: Site, true: SiteSamples, samples: Catalogue) -> View:
    errors = instruments(site.signals, study.noise)
    pre, post = errors.snapshots(true.pre, true.step, stream(study.settings.seed, "noise", site.number))
    typical = true.pre[samples.outage & samples.train].mean(axis=0)
    reference_sigma = instruments(site.signals, Noise()).sigma(typical)
    trigger = calibrate_trigger(errors, typical, reference_sigma, true.step, post - pre, samples)
    low, high = plausible_range(site.signals, study.settings.frequency_hz)
    plausible = np.asarray(((np.minimum(pre, post) >= low) & (np.maximum(pre, post) <= high)).all(axis=1))
    seen = plausible & (np.abs(post - pre) > trigger).any(axis=1)
    return View(
        site,
        true,
        errors,
        pre,
        post,
        reference_sigma,
        trigger,
        plausible,
        seen,
        study.noise.frequency_offset_hz,
    )


def scaling_for(seen_by: View, samples: Catalogue) -> Scaling:
    rows = samples.train & samples.outage & seen_by.seen
    if rows.sum() < 10 * len(seen_by.trigger):
        rows = samples.train & seen_by.plausible
    features = seen_by.features(rows if rows.any() else samples.train)
    unread = np.flatnonzero(~seen_by.telling)
    features[:, unread] = 0.0
    scaling = fit_scaling(features, seen_by.reference_sigma)
    scaling.weights[unread] = 0.0
    return scaling


def padded_width(signals: int) -> int:
    return next((width for width in _WIDTHS if width >= signals), signals)


def bus_training_set(seen_by: View, scaling: Scaling, scale: float) -> BusTrainingSet:
    size = len(seen_by.trigger)
    true = seen_by.true

    def pad(values: Floats, *axes: int) -> Any:
        return _pad_blocks(values, size, axes or (0,))

    errors = seen_by.instruments
    preprocessing = Preprocessing(
        Instruments(pad(errors.relative, 0, 1), pad(errors.floor), pad(errors.drift), pad(errors.gain)),
        Scaling(pad(scaling.mean), pad(scaling.weights, 0, 1), pad(scaling.offset), pad(scaling.gain)),
        pad(seen_by.trigger),
    )
    price = (np.column_stack((true.alpha, true.alpha_shed)) / scale).astype(np.float32)
    return BusTrainingSet(pad(true.pre, 1), pad(true.step, 1), price, preprocessing)


def without_padding(layers: Layers, signals: int) -> Layers:
    (weights, biases), *rest = [(np.asarray(w), np.asarray(b)) for w, b in layers]
    blocks = weights.reshape(-1, padded_width(signals), weights.shape[1])
    return [(blocks[:, :signals].reshape(-1, weights.shape[1]), biases), *rest]


def _pad_blocks(values: Floats, size: int, axes: tuple[int, ...]) -> Any:
    """Along each axis, widen every block of `size` entries with zeros."""
    padded = values.astype(np.float32)
    for axis in axes:
        ends = np.arange(size, padded.shape[axis] + 1, size)
        padded = np.insert(padded, np.repeat(ends, padded_width(size) - size), 0, axis=axis)
    return padded
