"""amqtt on the loopback port given as the one argument. In a process of its own, it delays no frame."""

import asyncio
import sys

from amqtt.broker import Broker

from gridshed_trainer.testbed.broker import LOOPBACK


async def _serve(port: int) -> None:
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    await Broker(config).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(_serve(int(sys.argv[1])))
