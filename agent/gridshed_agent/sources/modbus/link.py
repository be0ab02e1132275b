"""One request and its checked reply."""

import contextlib
import math
import time

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.pdu.register_message import ReadHoldingRegistersRequest, ReadInputRegistersRequest

from gridshed_agent.config.modbus import ModbusRtuSettings, ModbusTcpSettings
from gridshed_agent.sources.modbus.ports import Port, SerialPort, TcpPort
from gridshed_agent.sources.source import SourceError

REFUSED = "exception_reply"

_MAX_REPLY_BYTES = 1024  # a reply has at most 260, and may follow a late one from another device
_TRANSACTIONS = 0xFFFF
_EXCEPTION_FLAG = 0x80
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    6: "device busy",
    10: "the gateway has no path to the device",
    11: "the device does not answer the gateway",
}
_FROM_GATEWAY = (10, 11)


class HangUpError(SourceError):
    """The other end closed or reset a TCP connection."""


class Link:
    """Every failure is a SourceError. After one of the kind REFUSED, requests and replies are in step."""

    def __init__(self, settings: ModbusTcpSettings | ModbusRtuSettings) -> None:
        self._settings = settings
        self._framer = (FramerRTU if settings.is_rtu else FramerSocket)(DecodePDU(False))
        self._echoes = isinstance(settings, ModbusRtuSettings) and settings.local_echo
        self._port: Port | None = None
        self._transaction = 0
        self.opened_s = -math.inf
        self.served_s = -math.inf  # when the last request was sent that got a reply
        self.rejected_s = -math.inf  # when the other end last refused, closed or reset the connection

    @property
    def is_open(self) -> bool:
        return self._port is not None

    def open(self) -> Port:
        if not self._port:
            settings = self._settings
            try:
                self._port = _open_port(settings)
            except OSError as error:
                if isinstance(error, ConnectionError):
                    self.rejected_s = time.monotonic()
                raise SourceError("connection", f"cannot {_opening(settings)}: {error}") from None
            self.opened_s = time.monotonic()
        return self._port

    def close(self) -> None:
        port, self._port = self._port, None
        if port:
            with contextlib.suppress(OSError):
                port.close()

    def read(self, device_id: int, function: int, span: range, timeout_s: float) -> list[int]:
        port = self.open()
        if not self._settings.is_rtu:  # whose frames carry no id
            self._transaction = self._transaction % _TRANSACTIONS + 1
        request = (ReadHoldingRegistersRequest if function == 3 else ReadInputRegistersRequest)(
            dev_id=device_id, transaction_id=self._transaction, address=span.start, count=len(span)
        )
        what = f"registers {span[0]} to {span[-1]} (function {function})"
        try:
            return _registers(request, self._exchange(port, request, timeout_s))
        except OSError as error:
            self.close()
            cause = f"{what}: no reply ({error})"
            if isinstance(error, ConnectionError) and isinstance(port, TcpPort):
                self.rejected_s = time.monotonic()
                raise HangUpError("no_reply", cause) from None
            raise SourceError("no_reply", cause) from None
        except SourceError as error:
            # A new connection cannot carry the late reply to an old request.
            if error.kind != REFUSED and isinstance(port, TcpPort):
                self.close()
            raise SourceError(error.kind, f"{what}: {error.cause}") from None

    def _exchange(self, port: Port, request: ModbusPDU, timeout_s: float) -> ModbusPDU:
        sent = self._framer.buildFrame(request)
        port.send(sent)
        sent_s = time.monotonic()
        end_s = sent_s + timeout_s
        received = b""
        start = skipped = len(sent) if self._echoes else 0
        while len(received) < _MAX_REPLY_BYTES and (data := port.receive(max(end_s - time.monotonic(), 0))):
            received += data
            try:
                used, reply = self._framer.handleFrame(received[start:], request.dev_id, self._transaction)
            except Exception as error:  # pymodbus lets decoding errors through as they are
                raise SourceError("bad_reply", f"the reply cannot be decoded ({error})") from None
            if reply:
                self.served_s = sent_s
                return reply
            start += used
        if len(received) > skipped:
            raise SourceError("bad_reply", f"{len(received)} bytes came, but no whole and sound reply")
        raise SourceError("no_reply", f"no reply within {timeout_s:g} s")


def _open_port(settings: ModbusTcpSettings | ModbusRtuSettings) -> Port:
    return TcpPort(settings) if isinstance(settings, ModbusTcpSettings) else SerialPort(settings)


def _opening(settings: ModbusTcpSettings | ModbusRtuSettings) -> str:
    if isinstance(settings, ModbusTcpSettings):
        return f"connect to {settings.host}:{settings.port}"
    return f"open {settings.serial_port}"


def _registers(request: ModbusPDU, reply: ModbusPDU) -> list[int]:
    if reply.transaction_id != request.transaction_id:
        raise SourceError("bad_reply", "the reply belongs to another request")
    if reply.function_code == request.function_code | _EXCEPTION_FLAG:
        code = reply.exception_code
        cause = f"exception {code}, " + _EXCEPTIONS.get(code, "see the device's manual")
        raise SourceError("no_reply" if code in _FROM_GATEWAY else REFUSED, cause)
    if reply.function_code != request.function_code or len(reply.registers) != request.count:
        got = f"{len(reply.registers)} registers with function {reply.function_code}"
        raise SourceError("bad_reply", f"the reply has {got}")
    return list(reply.registers)
