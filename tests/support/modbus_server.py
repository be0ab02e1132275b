"""A real Modbus TCP server (pymodbus) on loopback."""

import asyncio
import struct
import threading

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from tests.support.waiting import TIMEOUT_S, free_port

_REGISTERS = 1000


def float_words(values, first=0):
    """Consecutive float32 values, high word first, by address."""
    content = struct.pack(f">{len(values)}f", *values)
    return dict(enumerate(struct.unpack(f">{len(content) // 2}H", content), first))


class ModbusServer:
    """`holding` (function 3) and `inputs` (function 4) map addresses to words; others do not exist.

    Assign a new dict to change several registers at once. `requests` lists (function, address, count).
    """

    def __init__(self, holding=None, inputs=None):
        self.holding, self.inputs = holding or {}, inputs or {}
        self.requests = []
        self.port = free_port()
        self._ready = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()))

    async def _fill(self, function, first, address, count, registers, _written):
        self.requests.append((function, address, count))
        table = self.holding if function == 3 else self.inputs
        for place in range(address, address + count):
            if place not in table:
                return ExcCodes.ILLEGAL_ADDRESS
            registers[place - first] = table[place]
        return None

    async def _serve(self):
        bits = [[SimData(0, values=False, datatype=DataType.BITS)] for _ in range(2)]
        words = [[SimData(0, count=_REGISTERS, datatype=DataType.REGISTERS)] for _ in range(2)]
        device = SimDevice(1, simdata=(*bits, *words), action=self._fill)
        server = ModbusTcpServer(device, address=("127.0.0.1", self.port))
        self._loop, self._stopping = asyncio.get_running_loop(), asyncio.Event()
        await server.serve_forever(background=True)
        self._ready.set()
        await self._stopping.wait()
        await server.shutdown()

    def stop(self):
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._stopping.set)
            self._thread.join()

    def __enter__(self):
        self._thread.start()
        assert self._ready.wait(TIMEOUT_S)
        return self

    def __exit__(self, *_):
        self.stop()
