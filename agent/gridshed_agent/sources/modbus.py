"""Polls one Modbus device."""

import threading
import time

from pymodbus.client import ModbusBaseSyncClient, ModbusTcpClient

from gridshed_agent.config.modbus import ModbusSettings, ModbusTcpSettings
from gridshed_agent.config.site import Wiring
from gridshed_agent.sources.registers import Read, plan_reads
from gridshed_agent.sources.source import Deliver, Frame, Source

_ERROR_KINDS = ("connection", "no_reply", "bad_reply", "exception_reply")
_RETRY_S = 0.5
_EXCEPTION_FLAG = 0x80
_EXCEPTIONS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure"}


def tcp_client(settings: ModbusTcpSettings) -> ModbusTcpClient:
    # With retries, a late reply to the first request would be taken for the answer to the second.
    return ModbusTcpClient(settings.host, port=settings.port, timeout=settings.timeout_s, retries=0)


class ModbusSource(Source):
    def __init__(
        self, wiring: Wiring, settings: ModbusSettings, client: ModbusBaseSyncClient, deliver: Deliver
    ) -> None:
        super().__init__(wiring, deliver, _ERROR_KINDS)
        self._settings, self._client = settings, client
        self._reads = plan_reads(settings, wiring.signals)
        self._stopping = threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._run, name=self.name, daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()

    def _run(self) -> None:
        due_s = time.monotonic()
        while not self._stopping.wait(max(due_s - time.monotonic(), 0)):
            if (self.connected or self._connect()) and all(map(self._request, self._reads)):
                due_s = max(due_s + self._settings.poll_s, time.monotonic())
            else:
                # A new connection cannot carry the late reply to an old request.
                self._close()
                due_s = time.monotonic() + _RETRY_S
        self._close()

    def _connect(self) -> bool:
        self.connected = self._client.connect()
        if self.connected:
            self._stopping.wait(self._settings.connect_pause_s)
        else:
            address = self._client.comm_params
            self._fail("connection", f"cannot connect to {address.host}:{address.port}")
        return self.connected

    def _close(self) -> None:
        self.connected = False
        self._client.close()  # type: ignore[no-untyped-call]

    def _request(self, read: Read) -> bool:
        """Whether the connection can be used again."""
        client, span = self._client, read.span
        what = f"registers {span[0]} to {span[-1]} (function {read.function})"
        send = client.read_holding_registers if read.function == 3 else client.read_input_registers
        # The value is no older than the request, however slow the reply.
        asked_s = time.monotonic()
        try:
            reply = send(span.start, count=len(span), device_id=self._settings.device_id)
        except Exception as error:  # pymodbus lets socket and decoding errors through as they are
            self._fail("no_reply", f"{what}: no usable reply ({error})")
            return False
        if reply.function_code == read.function | _EXCEPTION_FLAG:
            meaning = _EXCEPTIONS.get(reply.exception_code, "see the device's manual")
            self._fail("exception_reply", f"{what}: exception {reply.exception_code}, {meaning}")
        elif reply.function_code != read.function or len(reply.registers) != len(span):
            got = f"{len(reply.registers)} registers with function {reply.function_code}"
            self._fail("bad_reply", f"{what}: the reply has {got}")
            return False
        else:
            self._emit(Frame(asked_s, read.decode(reply.registers)))
        self._stopping.wait(self._settings.request_pause_s)
        return True
