"""Waiting for a condition, and for a port."""

import socket
import time

TIMEOUT_S = 30.0


def wait_for(condition, what="a condition", timeout_s=TIMEOUT_S):
    """Returns the condition's first true value."""
    end_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < end_s, f"waited {timeout_s:g} s for {what}"
        time.sleep(0.02)
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
