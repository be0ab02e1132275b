"""Readiness and the watchdog, by the protocol of sd_notify(3). Without systemd, all of it does nothing."""

import contextlib
import math
import os
import socket


class Notifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._feed_every_s = _watchdog_s() / 4
        self.deadline_s = -math.inf if self._feed_every_s < math.inf else math.inf

    def send(self, message: str) -> None:
        if self._address:
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
                link.sendto(message.encode(), socket.MSG_DONTWAIT, self._address)

    def feed_watchdog(self, now_s: float) -> None:
        if now_s >= self.deadline_s:
            self.deadline_s = now_s + self._feed_every_s
            self.send("WATCHDOG=1")


def _watchdog_s() -> float:
    microseconds, own_pid = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    ours = microseconds.isdecimal() and os.environ.get("WATCHDOG_PID", own_pid) == own_pid
    return int(microseconds) / 1e6 if ours and int(microseconds) else math.inf
