"""Coarse times, numbers as text and lists of tags on MQTT."""

import json
import math
import time

import pytest

from gridshed_agent.sources.mqtt._times import Times
from gridshed_agent.sources.mqtt.payloads import json_numbers, plain_number
from gridshed_agent.sources.source import SourceError
from tests.support.agent_process import run_agent, write_config
from tests.support.devices import TOPIC
from tests.support.subscriber import Feed
from tests.support.tiny_model import QUIET, write_tiny_model
from tests.support.waiting import wait_for

START = 1_800_000_000


def taken(stamp, seconds, rate_hz=20, value=lambda index: index):
    """The times of arrival of the messages that are used."""
    times, kept = Times({"pd_mw": 1}, None, lambda: None), []
    for index in range(seconds * rate_hz):
        try:
            times.newer(index / rate_hz, {"pd_mw": value(index)}, stamp(index / rate_hz))
            kept.append(index / rate_hz)
        except SourceError:
            continue
    return kept


@pytest.mark.parametrize("value", [lambda index: index, lambda _: 5.0])
@pytest.mark.parametrize("tick_s", [1, 0.5, 0.25, 0.2, 0.1])
def test_no_message_is_lost_to_a_rounded_time(tick_s, value):
    assert len(taken(lambda now_s: round(START + now_s // tick_s * tick_s, 3), 10, 60, value)) == 600


@pytest.mark.parametrize(
    ("tick_s", "offset_s"), [(1, 0.371), (5, 0), (60, 0), (1 / 64, 0.003), (0.055, 0.003)]
)
def test_any_other_tick_is_learnt_from_two(tick_s, offset_s):
    seconds = math.ceil(5 * tick_s) + 1
    rate_hz = 120 if tick_s < 1 else 4
    kept = taken(lambda now_s: START + offset_s + now_s // tick_s * tick_s, seconds, rate_hz)
    after_s = math.ceil(2.5 * tick_s)
    assert sum(now_s >= after_s for now_s in kept) == (seconds - after_s) * rate_hz


@pytest.mark.parametrize(("stuck", "last_s"), [(START, 1.6), (START + 0.123, 0)])
def test_a_clock_that_has_stopped_is_refused(stuck, last_s):
    assert max(taken(lambda _: stuck, 10)) == pytest.approx(last_s, abs=0.06)


def test_copies_teach_no_tick():
    kept = taken(lambda now_s: START + 0.003 + round(20 * now_s) // 2 / 10, 5, value=lambda index: index // 2)
    assert len(kept) == 50


@pytest.mark.parametrize(("ts", "used"), [(START, True), (START + 0.001, False), (START - 1, False)])
def test_rounding_down_does_not_count_as_skew(monkeypatch, ts, used):
    monkeypatch.setattr(time, "time", lambda: START + 0.9)
    times = Times({"pd_mw": 1}, 0.5, lambda: None)
    if used:
        assert times.newer(0, {"pd_mw": 1}, ts) == {"pd_mw": 1}
    else:
        with pytest.raises(SourceError, match="raise max_skew_s"):
            times.newer(0, {"pd_mw": 1}, ts)


def test_whole_seconds_through_a_broker(listen, subscriber):
    devices = listen(ts_format="iso8601")
    for value in range(20):
        subscriber.publish(TOPIC, {"ts": time.strftime("%FT%TZ", time.gmtime()), "pd_mw": value})
    wait_for(lambda: len(devices.frames) + devices.source.errors.total() == 20)
    assert devices.values("pd_mw") == list(range(20))


class Unheard(Feed):
    """Nine in ten of its messages are an hour old."""

    sent = 0

    @property
    def values(self):
        self.sent += 1
        return QUIET | ({"ts": time.time() - 3600} if self.sent % 10 else {})

    @values.setter
    def values(self, _):
        pass


def test_check_fails_for_a_source_that_loses_most_frames(tmp_path, running, broker, subscriber):
    running(Unheard(subscriber, TOPIC, None, rate_hz=100))
    sources = [{"type": "mqtt", "topic": TOPIC, "max_skew_s": 60}]
    config = write_config(tmp_path, write_tiny_model(tmp_path), broker.port, sources)
    result = run_agent("check", "--config", config, "--wait", 30, "--watch", 1)
    assert result.returncode == 1
    assert "frames were lost, most as stale" in result.stderr


@pytest.mark.parametrize(
    ("text", "number"), [("277.5", 277.5), (" -2.5E+2 ", -250), ("+7", 7), ("NaN", math.nan), ("", math.nan)]
)
def test_a_number_as_text(text, number):
    payload = json.dumps({"ts": "1800000000500", "p": text}).encode()
    numbers, ts = json_numbers(payload, {"pd_mw": ("p",)}, ("ts",), "unix_ms")
    assert [numbers["pd_mw"], plain_number(f'"{text}"'.encode())] == pytest.approx([number] * 2, nan_ok=True)
    assert ts == START + 0.5


@pytest.mark.parametrize("text", ["1,234", "12 kW", "1_000", "0x10", "Infinity", "true", "١٢", "\ud800"])
def test_text_that_is_no_plain_number_is_named(text):
    with pytest.raises(ValueError, match=r"^p must be a number such as -1234.5, not '"):
        json_numbers(json.dumps({"p": text}).encode(), {"pd_mw": ("p",)}, None, "unix_s")


def test_tags_in_any_order_with_their_quality_and_time(listen, subscriber):
    signals = {
        "pd_mw": {"tag": "Bay 1.P", "unit": "kW"},
        "vm_pu": {"tag": "Bay 1.V"},
        "freq_hz": {"key": "hz"},
    }
    tags = {"path": "values", "ts_path": "t"}
    devices, now = listen(tags=tags, signals=signals, ts_format="unix_ms"), time.time() * 1000

    def tag(name, value, after_ms, good=True):
        return {"id": f"Bay 1.{name}", "v": value, "q": good, "t": now + after_ms}

    for values in (
        [tag("V", 1.01, 0), tag("Other", "text", 0), 7, tag("P", "2000", 0)],
        [tag("P", 4000, 20), tag("P", 3000, 10)],
        [tag("P", 9000, 15), tag("V", 1.02, 30, good=False)],
        [tag("P", 9000, -3_600_000)],
    ):
        subscriber.publish(TOPIC, {"values": values})
    subscriber.publish(TOPIC, {"hz": 60, "values": []})
    assert wait_for(lambda: devices.values("freq_hz")) == [60]
    assert (devices.values("pd_mw"), devices.values("vm_pu")) == ([2, 4], [1.01, None])
    assert +devices.source.errors == {"out_of_order": 1, "stale": 1}


def test_a_bare_list_with_numbers_for_ids_and_qualities(listen, subscriber):
    tags = {"id_path": "head.no", "value_path": "data[0]", "quality_path": "status", "good": [0]}
    devices = listen(tags=tags, signals={"pd_mw": {"tag": 7}})
    for message in (
        [{"head": {"no": 8}, "data": [9]}, {"head": {"no": 7}, "data": [1], "status": 0}],
        [{"head": {"no": "7 \0"}, "data": [9], "status": 0x80000000}],
        [{"head": {"no": 7}}],
        {"head": {"no": 7}, "data": [2]},
    ):
        subscriber.publish(TOPIC, json.dumps(message))
    wait_for(lambda: len(devices.frames) == 3)
    assert devices.values("pd_mw") == [1, None, 2]
    assert +devices.source.errors == {"bad_status": 1, "malformed": 1}


def test_a_tag_that_never_comes_is_named(listen, subscriber):
    devices = listen(tags={}, signals={"pd_mw": {"tag": "meter.power"}, "vm_pu": {}})
    subscriber.publish(TOPIC, json.dumps([{"id": "Meter.Power", "value": 1}, {"id": "vm_pu", "value": 1}]))
    wait_for(lambda: devices.frames)
    (finding,) = devices.source.findings()
    assert finding.text == "no message had the tag 'meter.power', for pd_mw; did you mean 'Meter.Power'?"
