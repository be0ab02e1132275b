"""The byte streams under Modbus: a TCP connection and a serial port.

pymodbus's own clients time a reply on the wall clock, so a step of that clock can hang a serial line,
and they do not say why a port cannot be opened.
"""

import selectors
import socket
import termios
import time
from abc import ABC, abstractmethod

from gridshed_agent.config.modbus import ModbusRtuSettings, ModbusTcpSettings

_CHUNK_BYTES = 4096
# RTU frames are 3.5 characters of 11 bits apart, and at least 1.75 ms.
_GAP_BITS, _SHORTEST_GAP_S = 38.5, 0.00175


class Port(ABC):
    """Open once made. Every method may raise OSError."""

    def __init__(self, descriptor: int) -> None:
        self._selector = selectors.PollSelector()
        self._selector.register(descriptor, selectors.EVENT_READ)

    def receive(self, timeout_s: float) -> bytes:
        """Empty if nothing comes in time."""
        if not self._selector.select(timeout_s):
            return b""
        if not (data := self._read()):
            raise ConnectionError("closed by the device")
        return data

    @abstractmethod
    def _read(self) -> bytes: ...

    @abstractmethod
    def send(self, request: bytes) -> None:
        """What has come unasked is discarded first: it cannot be the reply to this."""

    @abstractmethod
    def close(self) -> None: ...


class TcpPort(Port):
    def __init__(self, settings: ModbusTcpSettings) -> None:
        self._socket = socket.create_connection((settings.host, settings.port), settings.reply_timeout_s)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        super().__init__(self._socket.fileno())

    def _read(self) -> bytes:
        return self._socket.recv(_CHUNK_BYTES)

    def send(self, request: bytes) -> None:
        if len(self.receive(0)) == _CHUNK_BYTES:
            raise ConnectionError("the device sends without being asked")
        self._socket.sendall(request)

    def close(self) -> None:
        self._socket.close()


class SerialPort(Port):
    def __init__(self, settings: ModbusRtuSettings) -> None:
        import serial

        try:
            self._serial = serial.Serial(
                str(settings.serial_port),
                settings.baud_rate,
                parity=settings.parity[0].upper(),
                stopbits=settings.stop_bits,
                timeout=0,
                write_timeout=settings.reply_timeout_s,
                exclusive=True,  # two masters on one line would read each other's replies
            )
        except (termios.error, ValueError) as error:
            raise OSError(f"the port refuses this baud rate, parity or stop bits ({error})") from None
        self._gap_s = max(_GAP_BITS / settings.baud_rate, _SHORTEST_GAP_S)
        super().__init__(self._serial.fileno())

    def _read(self) -> bytes:
        return self._serial.read(_CHUNK_BYTES)

    def send(self, request: bytes) -> None:
        time.sleep(self._gap_s)
        try:
            self._serial.reset_input_buffer()
        except termios.error as error:
            raise OSError(*error.args) from None
        self._serial.write(request)

    def close(self) -> None:
        self._serial.close()
