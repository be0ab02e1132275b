"""A real Modbus server (pymodbus), on loopback or on a pseudo-terminal."""

import asyncio
import struct
import threading

from pymodbus import FramerType
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from tests.support.waiting import TIMEOUT_S, free_port

_REGISTERS = 51000


def float_words(values, first=0):
    """Consecutive float32 values, high word first, by address."""
    content = struct.pack(f">{len(values)}f", *values)
    return dict(enumerate(struct.unpack(f">{len(content) // 2}H", content), first))


class ModbusServer:
    """`holding` (function 3) and `inputs` (function 4) map addresses to words; others do not exist.

    Assign a new dict to change several registers at once. `requests` lists (function, address, count).
    That is device 1; `others` maps further device ids to their holding registers.
    """

    def __init__(self, holding=None, inputs=None, others=None, rtu=False, serial_port=None):
        self.holding, self.inputs, self.others = holding or {}, inputs or {}, others or {}
        self._framer, self._serial_port = FramerType.RTU if rtu else FramerType.SOCKET, serial_port
        self.requests = []
        self.port = free_port()
        self._ready = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()))

    async def _fill(self, device_id, function, first, address, count, registers, _written):
        self.requests.append((function, address, count))
        table = self.others.get(device_id, self.holding) if function == 3 else self.inputs
        for place in range(address, address + count):
            if place not in table:
                return ExcCodes.ILLEGAL_ADDRESS
            registers[place - first] = table[place]
        return None

    def _device(self, device_id):
        async def fill(*request):
            return await self._fill(device_id, *request)

        bits = [[SimData(0, values=False, datatype=DataType.BITS)] for _ in range(2)]
        words = [[SimData(0, count=_REGISTERS, datatype=DataType.REGISTERS)] for _ in range(2)]
        return SimDevice(device_id, simdata=(*bits, *words), action=fill)

    async def _serve(self):
        devices = [self._device(device_id) for device_id in (1, *self.others)]
        if self._serial_port:
            server = ModbusSerialServer(devices, port=self._serial_port, baudrate=19200)
        else:
            server = ModbusTcpServer(devices, framer=self._framer, address=("127.0.0.1", self.port))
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
