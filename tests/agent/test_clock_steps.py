"""Leap seconds and small steps of a sender's clock, on MQTT and Sparkplug B."""

import time
from datetime import UTC, datetime

import pytest

from gridshed_agent.sources.mqtt._times import Times
from gridshed_agent.sources.mqtt.payloads import json_seconds
from gridshed_agent.sources.mqtt.sparkplug._session import Session
from gridshed_agent.sources.source import SourceError
from tests.support import sparkplug as spb

NEW_YEAR = datetime(2027, 1, 1, tzinfo=UTC).timestamp()
NOON = NEW_YEAR + 43_200


def dropped(stamps, rate_hz, max_skew_s=None, before=lambda _now_s: None):
    times, count = Times({"pd_mw": 1}, max_skew_s, lambda: None), 0
    for index, ts in enumerate(stamps):
        before(index / rate_hz)
        try:
            times.newer(index / rate_hz, {"pd_mw": index}, ts)
        except SourceError:
            count += 1
    return count


@pytest.mark.parametrize("step_at_s", [3.0, 3.1, 3.5, 3.9])
@pytest.mark.parametrize("tick_s", [0.001, 0.1, 1])
@pytest.mark.parametrize("rate_hz", [1, 2, 10, 60])
def test_a_step_back_by_a_second_costs_less_than_the_dropout(rate_hz, tick_s, step_at_s):
    true_s = (index / rate_hz for index in range(8 * rate_hz))
    stamps = [round(NOON + (at_s + 0.003 - (at_s >= step_at_s)) // tick_s * tick_s, 3) for at_s in true_s]
    assert dropped(stamps, rate_hz) <= max(1, (0.5 if tick_s == 1 else 0.3) * rate_hz)


def test_late_copies_and_a_loop_are_no_step():
    fresh = [NOON + 0.003 + index / 20 for index in range(100)]
    assert dropped([ts for new in fresh for ts in (new, new - 0.8)], 40) == 100
    assert dropped(fresh + fresh[-10:-9] * 10, 20) == 10
    assert dropped(fresh + fresh[-16:] * 10, 20) >= 8 * 16


@pytest.mark.parametrize(("start", "is_leap"), [(NEW_YEAR - 2, True), (NOON, False)])
def test_only_at_a_leap_may_the_clocks_be_a_second_further_apart(monkeypatch, start, is_leap):
    def set_host(now_s):
        monkeypatch.setattr(time, "time", lambda: start + now_s)

    stamps = [start + 0.003 + index / 20 - (index >= 40) for index in range(120)]
    assert (dropped(stamps, 20, 0.5, set_host) <= 5) == is_leap


def test_the_61st_second_is_a_time():
    assert json_seconds("2026-12-31T23:59:60.250Z", "iso8601") == NEW_YEAR - 0.75


@pytest.mark.parametrize(("start", "max_skew_s"), [(NOON, 2), (NEW_YEAR - 2, 0.5)])
def test_sparkplug_loses_nothing(start, max_skew_s):
    session = Session(["P"], None, max_skew_s, lambda *error: pytest.fail(str(error)))
    for seq in range(50):
        metrics = [{"name": "P", "datatype": spb.DOUBLE, "double_value": seq}]
        content = spb.encode(metrics, seq=seq, timestamp=int(1000 * (start + seq / 10 - (seq >= 20))))
        session.receive("NDATA" if seq else "NBIRTH", None, content, seq / 10, start + seq / 10)
        assert session.values == {"P": seq}
