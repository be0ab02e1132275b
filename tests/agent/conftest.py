"""Fixtures for tests that run the agent with the tiny model."""

import pytest

from tests.support.agent_process import AGENT, AgentProcess, write_config
from tests.support.subscriber import Feed
from tests.support.tiny_model import QUIET, write_tiny_model
from tests.support.tiny_site import MEASUREMENTS, MQTT


@pytest.fixture
def start(tmp_path, running, broker):
    def start_agent(sources=(MQTT,), port=broker.port, model=None, command=AGENT, **keys):
        config = write_config(tmp_path, model or write_tiny_model(tmp_path), port, list(sources), **keys)
        return running(AgentProcess(config, command=command))

    return start_agent


@pytest.fixture
def feed(running, subscriber):
    return running(Feed(subscriber, MEASUREMENTS, QUIET))
