"""Starts an MQTT broker on loopback: Mosquitto if it is on PATH, or else amqtt."""

import shutil
import socket
import time
from pathlib import Path

from gridshed_agent.config.network import Broker
from gridshed_agent.errors import JobError
from gridshed_trainer.testbed.processes import POLL_S, Children, Interrupt, python_module

LOOPBACK = "127.0.0.1"
_START_S = 60.0


def start_broker(children: Children, folder: Path, port: int, interrupt: Interrupt) -> tuple[str, Broker]:
    """Its name and address, once it listens. Port 0 takes a free one."""
    port = free_port(port)
    if mosquitto := shutil.which("mosquitto"):
        config = folder / "mosquitto.conf"
        config.write_text(f"listener {port} {LOOPBACK}\nallow_anonymous true\nset_tcp_nodelay true\n")
        name, command = "Mosquitto", [mosquitto, "-c", str(config)]
    else:
        name, command = "amqtt", python_module("gridshed_trainer.testbed.embedded_broker", port)
    children.start(name, command, folder / "broker.log")
    end_s = time.monotonic() + _START_S
    while not _is_listening(port):
        interrupt.check()
        children.check()
        if time.monotonic() > end_s:
            raise JobError(f"{name} did not listen on port {port} within {_START_S:g} s")
        time.sleep(POLL_S)
    return name, Broker(LOOPBACK, port)


def free_port(port: int) -> int:
    """The port itself, or for 0 any free one. Another server on it must not pass for ours."""
    try:
        with socket.create_server((LOOPBACK, port)) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (")[0]
        raise JobError(f"cannot listen on {LOOPBACK}:{port}: {cause}") from None


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0
