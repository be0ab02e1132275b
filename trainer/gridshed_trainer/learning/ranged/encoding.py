"""The fixed first layer of a network that serves a range of operating points.

Over a range, the size of a step says little by itself. So a network is also given:
- the step's direction, which belongs to the outage whatever the lost line carried;
- how near the bus's own lines and voltage are to their limits, which is all that it knows exactly.

XLA compiles once for each shape, so signals are padded with zeros to a width that many buses share.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gridshed_agent.core.card import Line
from gridshed_agent.core.signals import VM, Flags, Floats, branch_p, branch_q
from gridshed_trainer.learning.bus_data import View
from gridshed_trainer.learning.network import asinh, scaled
from gridshed_trainer.learning.runtime import jnp
from gridshed_trainer.learning.scaling import Scaling

# A direction with less than this share of a signal's variance is not blown up to unit size.
_SMALLEST_VARIANCE = 0.02
_FITTED_SAMPLES = 20_000
# Where nearness starts, and its unit: for a loading after and before the event, and for a voltage in pu.
AFTER, BEFORE, _VOLTAGE = (0.96, 0.02), (0.85, 0.05), (0.02, 0.01)
TINY = 1e-9
LENGTH_GAIN, LENGTH_OFFSET, DIRECTION_GAIN = 0.7, -1.5, 2.0


class Encoder(NamedTuple):
    scaling: Scaling  # the state before, the step over the trigger, and the whitened step
    direction: Any  # [signal, signal]: whitens the step's direction
    squares: Any  # [signal, line]: squared signals to a line's squared loading
    outflow: Any  # [signal, line]: signals to a line's active power over its rating
    voltage: Any  # [signal, 2], with the next: the voltage's nearness to each end of its band
    voltage_offset: Any


def encode(encoder: Encoder, pre: Any, step: Any) -> Any:
    """learning/ranged/graph.py writes the same in ONNX."""
    post, turned = pre + step, step @ encoder.direction
    length = jnp.sqrt((turned**2).sum(axis=-1, keepdims=True) + 1)
    before, after = (jnp.sqrt(state**2 @ encoder.squares + TINY) for state in (pre, post))
    near = _beyond(after, *AFTER)
    blocks = (
        scaled(encoder.scaling, pre, step),
        DIRECTION_GAIN * turned / length,
        LENGTH_GAIN * jnp.log(length) + LENGTH_OFFSET,
        near,
        _beyond(before, *BEFORE),
        # Positive where the lines near their limit carry power away, so that the bus should give less.
        (near * (post @ encoder.outflow) / after).sum(axis=-1, keepdims=True),
        _beyond(post @ encoder.voltage + encoder.voltage_offset, 0.0, 1.0),
    )
    return jnp.concatenate(blocks, axis=-1)


def _beyond(value: Any, start: float, unit: float) -> Any:
    return asinh(jnp.maximum(value - start, 0) / unit)


def encoded_size(encoder: Encoder) -> int:
    width, lines = encoder.squares.shape[-2:]
    return int(4 * width + 2 * lines + 4)


def fit_encoder(
    view: View, rows: Flags, lines: Sequence[Line], band_pu: tuple[float, float], width: int
) -> Encoder:
    names, size = view.site.signals, len(view.trigger)
    pre, step = np.hsplit(view.features(np.flatnonzero(rows)[:_FITTED_SAMPLES]), 2)
    mean = pre.mean(axis=0).astype(np.float32)
    largest = np.percentile(np.abs(step), 99, axis=0)
    triggers = step / view.trigger
    lengths = np.maximum(np.linalg.norm(triggers, axis=1), TINY)
    direction = _whitening(triggers / lengths[:, None], np.full(size, 0.01)) / view.trigger[:, None]
    direction /= max(np.median(np.linalg.norm(step @ direction, axis=1) / lengths), TINY)

    weights = np.zeros((2, width, 3, width))
    telling = np.flatnonzero(view.telling)
    weights[0, :, 0][np.ix_(telling, telling)] = (
        _whitening((pre - mean)[:, telling], view.reference_sigma[telling]) / 2
    )
    weights[1, :size, 1, :size] = np.diag(1 / view.trigger)
    weights[1, :size, 2, :size] = _whitening(np.clip(step, -largest, largest), view.reference_sigma)
    scaling = Scaling(
        np.pad(mean, (0, 2 * width - size)),
        weights.reshape(2 * width, 3 * width),
        np.zeros(3 * width),
        np.repeat((1.4, 0.5, 1.0), width),
    )

    squares, outflow = np.zeros((2, width, max((width - 4) // 2, 1)))
    for k, line in enumerate(lines):
        p, q = names.index(branch_p(line.row)), names.index(branch_q(line.row))
        # This input is of powers alone, so a current counts at the mean voltage.
        rating_mva = line.rating_mva * (float(mean[names.index(VM)]) if line.current else 1.0)
        squares[[p, q], k], outflow[p, k] = rating_mva**-2, 1 / rating_mva
    voltage, (inside, unit) = np.zeros((width, 2)), _VOLTAGE
    voltage[names.index(VM)] = -1 / unit, 1 / unit
    voltage_offset = np.array((band_pu[0] + inside, inside - band_pu[1])) / unit
    return Encoder(scaling, np.pad(direction, (0, width - size)), squares, outflow, voltage, voltage_offset)


def _whitening(values: Floats, least_spread: Floats) -> Floats:
    """Of the second moments, and symmetric, so that each output stays closest to its own signal."""
    spread = np.maximum(np.sqrt(np.mean(values**2, axis=0)), least_spread)
    standard = values / spread
    variances, directions = np.linalg.eigh(standard.T @ standard / len(standard))
    whitening: Floats = (directions / np.sqrt(np.abs(variances) + _SMALLEST_VARIANCE)) @ directions.T
    return whitening / spread[:, None]
