"""`gridshed-trainer` as a real process, with a record of what it starts."""

import os
import re
import subprocess
import sys
from contextlib import suppress

import psutil

from tests.support.waiting import wait_for

# Long enough for a cold Numba cache on a loaded machine.
_START_S, _END_S = 120, 400


class TrainerProcess:
    """It gets a temporary folder of its own. Its output is printed at the end, for pytest to show."""

    def __init__(self, folder, *arguments, env=None):
        self._temporary, self._out, self._err = folder / "temporary", folder / "stdout", folder / "stderr"
        self._temporary.mkdir(parents=True)
        self._command = [sys.executable, "-m", "gridshed_trainer", *map(str, arguments)]
        self._env = {**os.environ, "TMPDIR": str(self._temporary), **(env or {})}
        self.started = set()

    @property
    def stdout(self):
        return self._out.read_text()

    @property
    def stderr(self):
        return self._err.read_text()

    def expect(self, pattern):
        """The first match in its output."""

        def found():
            ended = self._ended()
            match = re.search(pattern, self.stdout)
            assert match or not ended, f"it ended without printing {pattern!r}"
            return match

        return wait_for(found, pattern, _START_S)

    def child(self, word):
        """A descendant that has this word in its command line."""

        def found():
            assert not self._ended()
            return next((child for child in self._alive() if word in child.cmdline()), None)

        return wait_for(found, f"a process with {word}", _START_S)

    def finish(self):
        """The exit status, once it has ended and left no process, temporary file or traceback."""
        wait_for(self._ended, "its end", _END_S)
        wait_for(lambda: not self._alive(), "the end of its children", 5)
        assert not list(self._temporary.iterdir())
        assert "Traceback" not in self.stderr
        return self.process.returncode

    def _ended(self):
        with suppress(psutil.NoSuchProcess):
            self.started.update(self.process.children(recursive=True))
        return self.process.poll() is not None

    def _alive(self):
        alive = []
        for child in self.started:
            with suppress(psutil.NoSuchProcess):
                if child.is_running() and child.status() != psutil.STATUS_ZOMBIE:
                    alive.append(child)
        return alive

    def __enter__(self):
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = psutil.Popen(
                self._command,
                stdout=out,
                stderr=err,
                stdin=subprocess.DEVNULL,
                env=self._env,
                process_group=0,
            )
        return self

    def __exit__(self, *_):
        self._ended()
        for process in (self.process, *self._alive()):
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()
        print(self.stdout, self.stderr)
