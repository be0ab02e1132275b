"""Child processes that end with their parent's work, and the signals that end that work."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from gridshed_agent.errors import JobError

POLL_S = 0.05
_GRACE_S = 10.0


class Interrupt:
    """Notes SIGINT, SIGTERM and SIGHUP, and raises only in `check`: never amid a start or a clean-up."""

    def __init__(self) -> None:
        self._received = False

    def __enter__(self) -> "Interrupt":
        numbers = [signal.SIGINT, signal.SIGTERM]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
            numbers.append(signal.SIGHUP)
        self._handlers = {number: signal.signal(number, self._note) for number in numbers}
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        # Ctrl-C reaches the children too, and their end is then no failure.
        if isinstance(error, JobError):
            self.check()

    def check(self) -> None:
        if self._received:
            raise KeyboardInterrupt

    def _note(self, *_: object) -> None:
        self._received = True


def python_module(name: str, *arguments: object) -> list[str]:
    """The command that runs a module of this install, whatever is on PATH or in the working folder."""
    return [sys.executable, "-P", "-m", name, *map(str, arguments)]


class Children:
    """Processes that are meant to run until this context ends."""

    def __init__(self) -> None:
        self._running: list[tuple[str, subprocess.Popen[bytes], Path]] = []

    def start(self, name: str, command: Sequence[str], log: Path) -> None:
        with log.open("wb") as file:
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file)
        self._running.append((name, process, log))

    def kill(self, name: str) -> None:
        """As a crash would end it. It is then no longer checked."""
        (child,) = (child for child in self._running if child[0] == name)
        child[1].kill()
        child[1].wait()
        self._running.remove(child)

    def check(self) -> None:
        for name, process, log in self._running:
            if (status := process.poll()) is not None:
                last = log.read_text(errors="replace").strip().rpartition("\n")[2]
                raise JobError(f"{name} ended with status {status}; its last line: {last or 'none'}")

    def __enter__(self) -> "Children":
        return self

    def __exit__(self, *_: object) -> None:
        for _name, process, _log in self._running:
            process.terminate()
        end_s = time.monotonic() + _GRACE_S
        for _name, process, _log in self._running:
            with suppress(subprocess.TimeoutExpired):
                process.wait(max(end_s - time.monotonic(), 0))
            process.kill()
            process.wait()


def run_to_end(command: Sequence[str], interrupt: Interrupt) -> int:
    """The exit status of a command that writes to this terminal. An interrupt ends its workers too."""
    with _own_group(command) as process:
        while (status := process.poll()) is None:
            interrupt.check()
            time.sleep(POLL_S)
    return status


@contextmanager
def _own_group(command: Sequence[str]) -> Iterator["subprocess.Popen[bytes]"]:
    process = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)
    try:
        yield process
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGTERM)
            process.wait()
