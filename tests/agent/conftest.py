"""Fixtures for tests that run the agent with the tiny model, or one of its sources."""

import pytest

from tests.support.agent_process import AGENT, AgentProcess, write_config
from tests.support.devices import TOPIC, Devices
from tests.support.subscriber import Feed
from tests.support.tiny_model import QUIET, write_tiny_model
from tests.support.tiny_site import BRISK, MEASUREMENTS, MQTT
from tests.support.waiting import wait_for


@pytest.fixture
def start(tmp_path, running, broker):
    def start_agent(sources=(MQTT,), port=broker.port, model=None, command=AGENT, timing=BRISK, **keys):
        model = model or write_tiny_model(tmp_path)
        config = write_config(tmp_path, model, port, list(sources), timing=timing, **keys)
        return running(AgentProcess(config, command=command))

    return start_agent


@pytest.fixture
def feed(running, subscriber):
    return running(Feed(subscriber, MEASUREMENTS, QUIET))


@pytest.fixture
def listen(running, broker, tmp_path):
    """Starts an MQTT source on `TOPIC`, with these keys."""

    def start(**keys):
        source = {"type": "mqtt", "topic": TOPIC, "max_skew_s": 60} | keys
        devices = running(Devices(tmp_path, source, mqtt={"port": broker.port}))
        wait_for(lambda: devices.source.connected)
        return devices

    return start
