"""A real Dask scheduler and its workers, on loopback."""

import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager

from tests.support.waiting import free_port, is_listening, wait_for

_QUIET = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@contextmanager
def _dask(home, *arguments):
    home.mkdir(exist_ok=True)
    command = [sys.executable, "-m", "dask", *map(str, arguments), *_QUIET]
    with subprocess.Popen(command, cwd=home, env=os.environ | {"TMPDIR": str(home)}) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def cluster(*homes):
    """The address, and a worker in each of these folders."""
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    with ExitStack() as stack:
        stack.enter_context(_dask(homes[0], "scheduler", "--port", port))
        wait_for(lambda: is_listening(port), "the scheduler", 120)
        started = (_dask(home, "worker", address, "--nthreads", 1, "--no-nanny") for home in homes)
        yield address, list(map(stack.enter_context, started))
