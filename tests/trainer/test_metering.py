"""Ambient movement and panel meters, between the true signals and the agents."""

import numpy as np
import pytest

from gridshed_agent.errors import InputError
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.evaluation.ambient import read_ambient, synthetic_ambient
from gridshed_trainer.evaluation.metering import PMUS, Frames, Metering, Wiring
from gridshed_trainer.study.settings import NO_NOISE, Noise
from tests.support.studies import small_study

RATE = 30


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="module")
def meters(study):
    return Meters(study.case, watching=True)


def shown(meters, metering, signals, noise=NO_NOISE):
    """[frame, signal]"""
    frames, rows = Frames(Wiring(meters, noise), metering, RATE, np.random.default_rng(0)), []
    for true in signals:
        frames.show(true)
        rows.append(np.concatenate(list(frames.next().values())))
    return np.array(rows)


def write_recording(path, times_s):
    rows = (f"{t:.3f},{80 + t / 10},60,{1 + 0.001 * np.sin(t)},{59.9 + t / 1000}" for t in times_s)
    path.write_text("\n".join(["t_s,p_mw,q_mvar,vm_pu,freq_hz", *rows]))
    return path


@pytest.mark.parametrize("period_s", [0.2, 1.0])
def test_a_panel_meter_holds_the_mean_of_its_last_period(meters, period_s):
    ramp = np.arange(5 * RATE, dtype=float)[:, None] * np.ones(len(meters))
    values = shown(meters, Metering(panels=((period_s, 1.0),)), ramp)[2 * RATE + 1 :]
    period = round(period_s * RATE)
    for column, true in zip(values.T, ramp[2 * RATE + 1 :].T, strict=True):
        renewed = np.flatnonzero(np.diff(column)) + 1
        assert set(np.diff(renewed)) == {period}
        # The mean of a ramp is half a period old, and the period ended within the last frame.
        assert true[renewed] - column[renewed] == pytest.approx(period / 2, abs=0.5)


def test_buses_are_mixed_by_their_shares_and_each_circuit_has_its_own_clock(study, meters):
    true = [meters.read(study.nominal)] * (3 * RATE + 1)
    changed = np.diff(shown(meters, Metering(panels=((0.2, 0.4), (1.0, 0.2))), true, Noise()), axis=0) != 0
    counts = [set(changed[:, site.span].sum(axis=0)) for site in meters.sites]
    assert [counts.count({n}) for n in (15, 3, 90)] == [12, 6, 12]
    slow = [site for site, count in zip(meters.sites, counts, strict=True) if count == {3}]
    clocks = [dict(zip(s.signals, changed[:, s.span].argmax(axis=0), strict=True)) for s in slow]
    for clock in clocks:
        assert clock["vm_pu"] == clock["freq_hz"] == clock.get("pd_mw", clock["vm_pu"])
        assert all(clock[name.replace("_p_mw", "_q_mvar")] == first for name, first in clock.items())
    assert all(len(set(clock.values())) > 1 for clock in clocks)


def test_ambient_movement_scales_the_powers_of_a_bus_together(study, meters):
    true = meters.read(study.nominal)
    values = shown(meters, Metering(synthetic_ambient()), [true] * 60)
    factors = []
    for site in meters.sites:
        powers = [
            site.span.start + i
            for i, name in enumerate(site.signals)
            if name.endswith(("_mw", "_mvar")) and true[site.span][i]
        ]
        ratios = values[:, powers] / true[powers]
        assert np.ptp(ratios, axis=1).max() < 1e-12
        factors.append(ratios[0, 0])
    assert 0.003 < np.std(factors) < 0.009
    assert not shown(meters, Metering(synthetic_ambient()), [0 * true]).any()


def test_other_meters_keep_the_gain_errors_of_a_trial(study, meters):
    true, gains = [meters.read(study.nominal)] * 3, Noise(0, 0, 0, 0, 0.01)
    ideal, slow = (shown(meters, one, true, gains) for one in (PMUS, Metering(panels=((1.0, 1.0),))))
    assert slow == pytest.approx(ideal)
    assert ideal[0] != pytest.approx(true[0])


def sigmas(cycle):
    seconds = cycle[: len(cycle) // RATE * RATE].reshape(-1, RATE, 3).mean(axis=1)
    return np.array([np.diff(seconds, axis=0).std(axis=0), cycle.std(axis=0)])


def test_the_synthetic_movement_has_the_published_sigmas_and_so_has_its_noise():
    published = np.array([[0.0038, 0.0001, 0.0016], [0.0059, 0.0002, 0.018]])
    ambient, rng = synthetic_ambient(), np.random.default_rng(0)
    assert sigmas(ambient.draw(rng)) == pytest.approx(published, rel=0.05)
    first, second = (ambient.as_noise().scaled(2).draw(rng) for _ in range(2))
    assert sigmas(first) == pytest.approx(2 * published, rel=0.2)
    assert abs(np.corrcoef(first[:, 0], second[:, 0])[0, 1]) < 0.1


def test_a_recording_is_mirrored_so_that_it_never_jumps(tmp_path):
    ambient = read_ambient(write_recording(tmp_path / "line.csv", np.arange(200) / 10))
    assert ambient.frames_per_s == pytest.approx(10)
    steps = np.diff(ambient.cycle[:, 0], append=ambient.cycle[0, 0])
    assert np.abs(steps) == pytest.approx(0.01 / np.hypot(81, 60), rel=0.01)
    assert ambient.cycle.mean(axis=0) == pytest.approx(0)


@pytest.mark.parametrize(
    ("times_s", "cause"),
    [(range(5), "at least 10 s"), ([*range(10), *range(12, 20)], r"line.csv:12: .*no gap")],
)
def test_a_recording_that_is_short_or_has_a_gap_is_refused(tmp_path, times_s, cause):
    with pytest.raises(InputError, match=cause):
        read_ambient(write_recording(tmp_path / "line.csv", times_s))
