"""The meters as devices behind one Modbus TCP port, as a gateway would show them.

Input registers (function 4) hold the signals as float32 from address 0. Holding registers (function 3)
hold only a nameplate, at other addresses, so that a read with the wrong function fails.
"""

import asyncio
import logging
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any

import numpy as np
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from gridshed_agent.core.signals import Floats
from gridshed_agent.errors import JobError
from gridshed_trainer.data.meters import Site
from gridshed_trainer.testbed.broker import LOOPBACK, free_port

MAX_DEVICES = 247
SIGNAL_FUNCTION = 4
_NAMEPLATE_ADDRESS = 9000


def signal_addresses(site: Site) -> dict[str, int]:
    return {name: 2 * i for i, name in enumerate(site.signals)}


def _words(values: Any, kind: str) -> list[int]:
    """32-bit values, high word first."""
    return list(np.asarray(values, f">{kind}4").view(">u2").tolist())


class _Meter:
    def __init__(self, site: Site) -> None:
        self._site = site
        # Replaced whole, so that a read never mixes two frames. NaN is a meter's "not available".
        self.words = _words(np.full(len(site.signals), np.nan), "f")

    def device(self, device_id: int) -> SimDevice:
        nameplate = _words([self._site.number, len(self._site.signals)], "u")
        blocks = (
            [SimData(0, values=False, datatype=DataType.BITS)],
            [SimData(0, values=False, datatype=DataType.BITS)],
            [SimData(_NAMEPLATE_ADDRESS, values=nameplate, datatype=DataType.REGISTERS, readonly=True)],
            [SimData(0, values=self.words, datatype=DataType.REGISTERS, readonly=True)],
        )
        return SimDevice(device_id, simdata=blocks, action=self._refresh)

    async def _refresh(
        self, function: int, _first: int, _address: int, _count: int, registers: list[int], _written: Any
    ) -> ExcCodes | None:
        if function == SIGNAL_FUNCTION:
            registers[: len(self.words)] = self.words
        return None if function in (3, SIGNAL_FUNCTION) else ExcCodes.ILLEGAL_FUNCTION


class ModbusMeters:
    """Serves from a thread of its own. Device ids count from 1 in the order of `sites`."""

    def __init__(self, sites: Sequence[Site], port: int) -> None:
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it dumps abandoned requests
        self.port = port
        self.device_ids = {site.number: i for i, site in enumerate(sites, 1)}
        self._meters = {site.number: _Meter(site) for site in sites}
        self._started: Future[None] = Future()
        self._stopping: Future[None] = Future()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), name="modbus", daemon=True)

    def show(self, bus: int, values: Floats) -> None:
        self._meters[bus].words = _words(values, "f")

    def __enter__(self) -> "ModbusMeters":
        if self._meters:
            self.port = free_port(self.port)
            self._thread.start()
            self._started.result()
        return self

    def __exit__(self, *_: object) -> None:
        if self._meters:
            self._stopping.set_result(None)
            self._thread.join()

    async def _serve(self) -> None:
        try:
            devices = [meter.device(self.device_ids[bus]) for bus, meter in self._meters.items()]
            server = ModbusTcpServer(devices, address=(LOOPBACK, self.port))
            await server.serve_forever(background=True)
        except Exception as error:  # whatever it is, the thread that waits for the start must hear of it
            self._started.set_exception(JobError(f"cannot serve Modbus on port {self.port}: {error}"))
            return
        self._started.set_result(None)
        await asyncio.wrap_future(self._stopping)
        await server.shutdown()  # type: ignore[no-untyped-call]
