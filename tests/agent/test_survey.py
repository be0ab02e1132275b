"""What `check` says of each signal's period and noise."""

import time

import numpy as np
import pytest

from gridshed_agent.commands.survey import Watched, show_survey
from gridshed_agent.config.site import load_site
from tests.support.agent_process import run_agent, write_config
from tests.support.subscriber import Feed
from tests.support.tiny_model import QUIET, SIGMA, P, write_tiny_model

TOPIC = "gridshed/7/measurements"
SOURCES = [{"type": "mqtt", "topic": TOPIC}]


def survey(tmp_path, capsys, period_s, noise=1.0, poll_s=0.1, coarse=()):
    """The problems, and the printed row of the branch's P."""
    site = load_site(write_config(tmp_path, write_tiny_model(tmp_path), 1883, SOURCES))
    draws = np.random.default_rng(0).standard_normal((1000, len(QUIET))) * SIGMA * noise
    signals = {name: Watched() for name in QUIET}
    for time_s in np.arange(0, 30, poll_s):
        for (name, one), draw in zip(signals.items(), draws[int(time_s / period_s + 1e-6)], strict=True):
            one.add(time_s, QUIET[name] + (0.01 * (time_s % 23 > 7) if name in coarse else draw))
    problems = show_survey(site, signals)
    return problems, next(line for line in capsys.readouterr().out.splitlines() if P in line).split()


@pytest.mark.parametrize(("period_s", "verdict"), [(0.1, "ok"), (0.2, "ok"), (1, "slow:"), (2, "slow:")])
def test_the_period_and_the_noise_are_those_of_the_meter(tmp_path, capsys, period_s, verdict):
    problems, row = survey(tmp_path, capsys, period_s)
    assert (problems, row[1], float(row[3]), row[7]) == ([], "0.1", period_s, verdict)
    assert float(row[5]) == pytest.approx(SIGMA[-2], rel=0.6)  # from as few as 14 values


@pytest.mark.parametrize(("period_s", "poll_s"), [(3, 0.1), (12, 0.1), (0.1, 3)])
def test_a_meter_that_is_too_slow_fails(tmp_path, capsys, period_s, poll_s):
    (problem,), _ = survey(tmp_path, capsys, period_s, poll_s=poll_s)
    assert problem == f"{', '.join(QUIET)}: too slow: a new value is needed at least every 2 s"


def test_a_coarse_signal_of_a_fast_meter_is_not_slow(tmp_path, capsys):
    assert survey(tmp_path, capsys, 0.1, coarse=["freq_hz"])[0] == []


def test_noise_is_first_a_remark_and_then_a_fault(tmp_path, capsys):
    problems, row = survey(tmp_path, capsys, 0.1, noise=3)
    assert (problems, row[7]) == ([], "noisy:")
    assert "over 5 times as noisy" in survey(tmp_path, capsys, 0.1, noise=8)[0][0]


class PanelFeed(Feed):
    """Renews its values every half second, with twenty times the noise."""

    @property
    def values(self):
        draws = np.random.default_rng(int(2 * time.monotonic())).standard_normal(len(QUIET))
        return {
            name: QUIET[name] + 20 * sigma * x for name, sigma, x in zip(QUIET, SIGMA, draws, strict=True)
        }

    @values.setter
    def values(self, _):
        pass


def test_check_watches_a_real_feed(tmp_path, running, broker, subscriber):
    running(PanelFeed(subscriber, TOPIC, None))
    config = write_config(tmp_path, write_tiny_model(tmp_path), broker.port, SOURCES)
    result = run_agent("check", "--config", config, "--wait", 30, "--watch", 6)
    row = next(line for line in result.stdout.splitlines() if P in line and " s " in line).split()
    assert (result.returncode, float(row[3])) == (1, pytest.approx(0.5, abs=0.1))
    assert "times as noisy or coarse as the model assumes" in result.stderr


@pytest.mark.parametrize(("every", "problems", "remark"), [(1, 0, False), (2, 0, True), (10, 1, False)])
def test_readings_without_a_value_are_a_remark_and_then_a_fault(tmp_path, capsys, every, problems, remark):
    site = load_site(write_config(tmp_path, write_tiny_model(tmp_path), 1883, SOURCES))
    signals = {name: Watched() for name in QUIET}
    for index in range(100):
        signals[P].add(index / 30, np.nan if index % every else QUIET[P])
    assert show_survey(site, signals) == [f"{P}: most readings have no value"] * problems
    assert ("gappy: 50%" in capsys.readouterr().out) == remark
