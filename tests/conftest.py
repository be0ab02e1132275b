"""Fixtures for all tests."""

import os
from contextlib import ExitStack

import pytest

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

from tests.support.broker import Broker
from tests.support.subscriber import Subscriber


@pytest.fixture
def running():
    """Enters a context manager and leaves it when the test ends: `agent = running(AgentProcess(...))`."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def broker(running, tmp_path):
    """A broker of the test's own, on a free loopback port: Mosquitto, or amqtt if that is absent."""
    return running(Broker(tmp_path))


@pytest.fixture
def subscriber(running, broker):
    return running(Subscriber(broker.port))
