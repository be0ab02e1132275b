"""A real MQTT broker in a process of its own, on loopback."""

import os
import re
import shutil
import subprocess
import sys

from tests.support.waiting import free_port, is_listening, wait_for

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}:/usr/sbin")

_AMQTT = """
import asyncio, sys
from amqtt.broker import Broker

async def serve():
    await Broker({
        "listeners": {"default": {"type": "tcp", "bind": "127.0.0.1:" + sys.argv[1]}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }).start()
    await asyncio.Event().wait()

asyncio.run(serve())
"""


class Broker:
    """It can be stopped and started again on the same port, and then remembers nothing.

    `access` holds Mosquitto's own settings for the listener.
    """

    def __init__(self, folder, kind=None, access="allow_anonymous true"):
        self._access = access
        self.kind = kind or ("mosquitto" if MOSQUITTO else "amqtt")
        self.port = free_port()
        self._config = folder / f"mosquitto_{self.port}.conf"
        self._log = folder / f"broker_{self.port}.log"

    def start(self):
        command = [sys.executable, "-c", _AMQTT, str(self.port)]
        if self.kind == "mosquitto":
            self._config.write_text(f"listener {self.port} 127.0.0.1\n{self._access}\nset_tcp_nodelay true\n")
            command = [MOSQUITTO, "-c", self._config]
        with self._log.open("a") as log:
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        ports = [self.port, *map(int, re.findall(r"listener (\d+)", self._access))]
        wait_for(lambda: self._process.poll() is not None or all(map(is_listening, ports)), self.kind)
        assert self._process.poll() is None, f"{self.kind} did not start"

    def stop(self):
        self._process.kill()
        self._process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        status = self._process.poll()
        self.stop()
        print(f"{self.kind}, exit status {status} before the end of the test:\n{self._log.read_text()}")
