"""A TCP relay to a broker on loopback. It can be cut, or give Mosquitto the habits of other brokers."""

import select
import socket
import threading
from contextlib import suppress

CONNECT, PUBLISH, SUBSCRIBE = 1, 3, 8


def is_mqtt_5(kind, body):
    return kind == CONNECT and body[6] == 5


class Relay:
    """It hangs up on each client's packet for which `hangs_up(kind, body)` holds, and on all while `cut`."""

    def __init__(self, broker_port, hangs_up=lambda kind, body: False):
        self.hangs_up, self.cut, self._broker_port = hangs_up, False, broker_port
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._accept)

    def _accept(self):
        while not self._stopping.is_set():
            if select.select([self._server], [], [], 0.05)[0]:
                threading.Thread(target=self._serve, args=(self._server.accept()[0],), daemon=True).start()

    def _serve(self, client):
        address = ("127.0.0.1", self._broker_port)
        with client, suppress(OSError, EOFError), socket.create_connection(address) as broker:
            while not (self.cut or self._stopping.is_set()):
                for side in select.select([client, broker], [], [], 0.05)[0]:
                    header, body = _packet(side)
                    if side is client and self.hangs_up(header[0] >> 4, body):
                        return
                    (broker if side is client else client).sendall(header + body)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()
        self._server.close()


def _packet(side):
    def take(count):
        if len(data := side.recv(count, socket.MSG_WAITALL) if count else b"") < count:
            raise EOFError
        return data

    header = take(2)
    while header[-1] & 0x80:
        header += take(1)
    return header, take(sum((byte & 0x7F) << 7 * place for place, byte in enumerate(header[1:])))
