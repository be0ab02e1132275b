"""The MQTT source, through a real broker."""

import json
import time
from datetime import UTC, datetime

import pytest

from gridshed_agent.broker import MAX_MESSAGE_BYTES
from gridshed_agent.json_values import MAX_DEPTH, parse_object
from gridshed_agent.sources.screening import MAX_BYTES_PER_S, MAX_MESSAGES_PER_S, RateLimit
from gridshed_agent.sources.source import SourceError
from tests.support.devices import TOPIC
from tests.support.subscriber import Feed
from tests.support.waiting import wait_for


def test_keys_scales_and_null(listen, subscriber):
    devices = listen(signals={"pd_mw": {"key": "P.total", "scale": -0.001}, "vm_pu": {}})
    subscriber.publish(TOPIC, {"ts": time.time(), "P.total": -5000, "vm_pu": None, "note": "ignored"})
    wait_for(lambda: devices.frames)
    assert (devices.values("pd_mw"), devices.values("vm_pu")) == ([5], [None])


def test_paths(listen, subscriber):
    signals = {
        "pd_mw": {"path": "meter.power[1].total", "unit": "kW"},
        "qd_mvar": {"path": ["1.8.0", 0]},
        "vm_pu": {"path": "bus.volts", "unit": "kV_LL"},
        "pg_mw": {"path": "meter.power[5]"},
    }
    devices = listen(signals=signals, base_kv=138)
    subscriber.publish(TOPIC, {"meter": {"power": [0, {"total": 2500}]}, "1.8.0": [3], "bus": {"volts": 138}})
    subscriber.publish(TOPIC, {"meter": 7, "bus": None})
    wait_for(lambda: len(devices.frames) == 2)
    assert [devices.values(name) for name in signals] == [[2.5], [3], [1, None], []]


@pytest.mark.parametrize(
    ("ts_format", "spell", "bad"),
    [
        ("unix_ms", lambda ts: ts * 1000, "soon"),
        ("iso8601", lambda ts: datetime.fromtimestamp(ts, UTC).isoformat(), "2030-01-31T12:00:00"),
    ],
)
def test_other_spellings_of_the_time(listen, subscriber, ts_format, spell, bad):
    devices, now = listen(ts_path="head.time", ts_format=ts_format), time.time()
    for value, moment in enumerate([spell(now - 3600), bad, spell(now)]):
        subscriber.publish(TOPIC, {"head": {"time": moment}, "pd_mw": value})
    assert wait_for(lambda: devices.values("pd_mw")) == [2]
    assert +devices.source.errors == {"stale": 1, "malformed": 1}


def test_one_number_a_topic(listen, subscriber):
    signals = {"pd_mw": {"topic": "m/p", "unit": "W"}, "vm_pu": {"topic": "m/v", "key": "value"}}
    devices = listen(topic=None, signals=signals)
    for payload in (" 2.5e6\r\n", "unavailable", "", "NaN", "1,5", "12 W", "1_0", "inf", b"\xff", "-1000000"):
        subscriber.publish("m/p", payload)
    subscriber.publish("m/v", {"value": 1.02})
    assert wait_for(lambda: devices.values("vm_pu")) == [1.02]
    assert devices.values("pd_mw") == [2.5, None, None, None, -1]
    assert +devices.source.errors == {"malformed": 5}


def test_bad_messages_are_dropped_and_counted(listen, subscriber):
    now = time.time()
    subscriber.publish(TOPIC, {"ts": now, "pd_mw": 9}, retain=True)
    devices = listen(max_age_s=600)
    devices.wait_for_error("retained")
    malformed = [
        b"\xff\xfe\xfd",
        "{",
        "[1]",
        "[" * 50_000,
        {"pd_mw": "9 MW"},
        {"pd_mw": True},
        {"ts": None, "pd_mw": 9},
    ]
    for payload in [
        {"ts": now, "pd_mw": 1},
        {"ts": now, "vm_pu": 2},
        *malformed,
        *({"ts": now + offset_s, "pd_mw": 9} for offset_s in (0, -1, -3600, 3600)),
        *('{"pd_mw": 9}'.ljust(size) for size in (MAX_MESSAGE_BYTES + 1, 3 * MAX_MESSAGE_BYTES, 5_000_000)),
        json.dumps({"ts": now + 1, "pd_mw": 3}).ljust(MAX_MESSAGE_BYTES),
    ]:
        subscriber.publish(TOPIC, payload)
    wait_for(lambda: len(devices.frames) >= 3)
    assert [frame.values for frame in devices.frames] == [{"pd_mw": 1}, {"vm_pu": 2}, {"pd_mw": 3}]
    counts = {"retained": 1, "malformed": 7, "out_of_order": 2, "stale": 2, "oversized": 3}
    assert +devices.source.errors == counts


def test_nesting_is_refused_just_past_the_limit():
    def nested(depth):
        return b'{"wide": [' + b"[]," * 100 + b'0], "deep": ' + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}"

    assert "deep" in parse_object(nested(MAX_DEPTH))
    with pytest.raises(ValueError, match="past 32 levels"):
        parse_object(nested(MAX_DEPTH + 1))


def test_a_sender_whose_clock_was_set_back_is_heard_again_after_a_gap(listen, subscriber):
    devices = listen(max_skew_s=None, max_age_s=0.1)
    subscriber.publish(TOPIC, {"ts": 5000, "pd_mw": 1})
    wait_for(lambda: subscriber.publish(TOPIC, {"ts": 10, "pd_mw": 2}) or devices.frames[1:])
    first, second = devices.frames
    assert second.values == {"pd_mw": 2}
    assert second.taken_s - first.taken_s > 0.6


@pytest.mark.parametrize(("size", "limit"), [(10, MAX_MESSAGES_PER_S), (2**16, MAX_BYTES_PER_S // 2**16)])
def test_the_rate_limit(size, limit):
    bucket, passed = RateLimit(), 0
    for tick in range(20_000):
        try:
            bucket.admit(tick / 5000, size)
            passed += 1
        except SourceError:
            continue
    assert passed == pytest.approx(5 * limit, abs=2)  # four seconds, and the one in store


def test_a_flood_on_one_topic_is_cut_and_spares_the_others(listen, subscriber):
    devices = listen(signals={"pd_mw": {"topic": "m/p"}, "vm_pu": {"topic": "m/v"}})
    sent = 0
    while not devices.source.errors["flood"]:
        sent += 1
        assert sent < 100
        for _ in range(50):
            subscriber.publish("m/p", "1".ljust(MAX_MESSAGE_BYTES))
        subscriber.publish("m/v", "1")
        wait_for(lambda sent=sent: len(devices.values("vm_pu")) == sent)
    assert devices.source.errors["flood"] + len(devices.values("pd_mw")) == 50 * sent


def test_after_a_broker_restart_all_topics_are_back_and_no_held_value_is(running, broker, listen, subscriber):
    held = {"topic": "m/g", "on_change": True, "max_age_s": 600}
    devices = listen(signals={"pd_mw": {}, "vm_pu": {"topic": "m/v", "key": "v"}, "pg_mw": held})
    running(Feed(subscriber, TOPIC, {"pd_mw": 1}))
    running(Feed(subscriber, "m/v", {"v": 2}))
    subscriber.publish("m/g", "150")
    wait_for(lambda: devices.values("pg_mw"))
    broker.stop()
    wait_for(lambda: devices.values("pg_mw") == [150, None])
    broker.start()
    assert devices.next_values("pd_mw", "vm_pu") == [1, 2]
