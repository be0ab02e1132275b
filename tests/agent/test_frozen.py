"""What counts as frozen data, and what does not."""

import numpy as np
import pytest

from gridshed_agent.core.frozen import FreezeWatch

RANDOM = np.random.default_rng(0)
TIMES_S = np.arange(3000) / 30
NOISY = 50 + 0.07 * RANDOM.standard_normal(300)


def verdicts(*parts):
    watch = FreezeWatch(step=0.5, frozen_s=1.0)
    return [watch.is_frozen(index / 30, value) for index, value in enumerate(np.concatenate(parts).tolist())]


def test_a_noisy_signal_that_sticks_is_frozen_after_a_second_and_until_it_moves():
    frozen = np.flatnonzero(verdicts(NOISY, [NOISY[-1]] * 100, NOISY))
    assert (frozen[0], frozen[-1]) == (pytest.approx(330, abs=1), 399)


def test_a_meter_that_measures_once_a_second_gets_five_times_as_long():
    frozen = np.flatnonzero(verdicts(np.repeat(NOISY[:60], 30), [NOISY[59]] * 300))
    assert frozen[0] == pytest.approx(59 * 30 + 150, abs=2)


@pytest.mark.parametrize(
    "parts",
    [
        pytest.param([[50.0] * 3000], id="constant"),
        pytest.param([np.repeat(RANDOM.uniform(0, 100, 50), 10), [3.0] * 900], id="clean steps"),
        pytest.param([np.linspace(50, 55, 300), [55.0] * 900], id="a clean ramp"),
        pytest.param([np.round(np.exp(-TIMES_S) * np.sin(12 * TIMES_S), 4) + 50], id="a clean swing"),
        pytest.param([NOISY, [0.0] * 900], id="a line that opens"),
        pytest.param([NOISY - 50, [0.0] * 900], id="a small load that shows as 0"),
        pytest.param(
            [np.round(NOISY + 0.25) / 2, np.round(NOISY * 4) / 8, [25.0] * 900], id="a coarse meter"
        ),
        pytest.param([np.round(50 + 0.07 * RANDOM.standard_normal(100_000), 1)], id="rounded noise"),
    ],
)
def test_not_frozen(parts):
    assert not any(verdicts(*parts))
