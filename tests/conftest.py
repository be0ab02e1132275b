"""Fixtures for all tests."""

import os
from contextlib import ExitStack

import pytest

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

from tests.support.broker import Broker
from tests.support.subscriber import Subscriber

# The first files of a parallel run. One worker has Numba compile the solver, which a second one would do
# all over again meanwhile. So that one takes files whose time goes in waiting, and leaves its core to the
# many processes of the demo.
FIRST = (
    "system/test_build.py",
    *("agent/test_daemon.py", "agent/test_peer_link.py", "agent/test_device_faults.py"),
    *("system/test_demo.py", "agent/test_daemon_faults.py", "agent/test_model_updates.py"),
    *("agent/test_delivery.py", "agent/test_modbus_source.py"),
)
# The other files of the agent are short, so the workers end together.
ORDER = (*FIRST, "system/", "trainer/", "")


def pytest_collection_modifyitems(items):
    def place(item):
        path = item.nodeid.removeprefix("tests/")
        return next(i for i, start in enumerate(ORDER) if path.startswith(start))

    if "PYTEST_XDIST_WORKER" in os.environ:
        items.sort(key=place)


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
