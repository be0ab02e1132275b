"""The MQTT source, through a real broker."""

import math
import time

import pytest

from gridshed_agent.config.mqtt import MqttSettings, MqttSignal
from gridshed_agent.config.network import Broker
from gridshed_agent.config.site import Wiring
from gridshed_agent.sources.mqtt import MAX_MESSAGE_BYTES, MAX_MESSAGES_PER_S, MqttSource
from tests.support.waiting import wait_for

TOPIC = "meters/7"


@pytest.fixture
def listen(request, broker):
    def start(**keys):
        settings, frames = MqttSettings(type="mqtt", topic=TOPIC, **{"max_skew_s": 60} | keys), []
        wiring = Wiring("feed", settings, ("pd_mw", "vm_pu"))
        source = MqttSource(wiring, settings, Broker(port=broker.port), frames.append)
        source.start()
        request.addfinalizer(source.stop)
        wait_for(lambda: source.connected)
        return source, frames

    return start


def test_keys_scales_and_null(listen, subscriber):
    _, frames = listen(signals={"pd_mw": MqttSignal(key="P", scale=-0.001), "vm_pu": MqttSignal()})
    subscriber.publish(TOPIC, {"ts": time.time(), "P": -5000, "vm_pu": None, "note": "ignored"})
    values = wait_for(lambda: frames)[0].values
    assert values == {"pd_mw": 5, "vm_pu": pytest.approx(math.nan, nan_ok=True)}


def test_bad_messages_are_dropped_and_counted(listen, subscriber):
    now = time.time()
    subscriber.publish(TOPIC, {"ts": now, "pd_mw": 9}, retain=True)
    source, frames = listen(max_age_s=600)
    wait_for(lambda: source.errors["retained"])
    malformed = [
        b"\xff\xfe\xfd",
        "{",
        "[1]",
        "[" * 50_000,
        {"pd_mw": "9"},
        {"pd_mw": True},
        {"ts": None, "pd_mw": 9},
    ]
    for payload in [
        {"ts": now, "pd_mw": 1},
        {"ts": now, "vm_pu": 2},
        *malformed,
        *({"ts": now + offset_s, "pd_mw": 9} for offset_s in (0, -1, -3600, 3600)),
        {"pd_mw": 9, "padding": "x" * MAX_MESSAGE_BYTES},
        {"ts": now + 1, "pd_mw": 3},
    ]:
        subscriber.publish(TOPIC, payload)
    wait_for(lambda: len(frames) >= 3)
    assert [frame.values for frame in frames] == [{"pd_mw": 1}, {"vm_pu": 2}, {"pd_mw": 3}]
    assert +source.errors == {"retained": 1, "malformed": 7, "out_of_order": 2, "stale": 2, "oversized": 1}


def test_a_sender_whose_clock_was_set_back_is_heard_again(listen, subscriber):
    _, frames = listen(max_skew_s=None, max_age_s=0.1)
    subscriber.publish(TOPIC, {"ts": 5000, "pd_mw": 1})
    wait_for(lambda: frames and time.monotonic() > frames[0].taken_s + 0.1)
    subscriber.publish(TOPIC, {"ts": 10, "pd_mw": 2})
    assert wait_for(lambda: frames[1:])[0].values == {"pd_mw": 2}


def test_a_flood_is_cut_at_the_limit():
    settings, frames = MqttSettings(type="mqtt", topic=TOPIC), []
    source = MqttSource(Wiring("feed", settings, ("pd_mw",)), settings, Broker(), frames.append)
    for _ in range(20 * MAX_MESSAGES_PER_S):
        source._receive(b'{"pd_mw": 1}', False)
    seconds = {int(frame.taken_s) for frame in frames}
    assert MAX_MESSAGES_PER_S <= len(frames) <= MAX_MESSAGES_PER_S * len(seconds)
    assert source.errors["flood"] == 20 * MAX_MESSAGES_PER_S - len(frames)
