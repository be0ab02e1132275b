"""A serial cable: two pseudo-terminals, each of which hears the other."""

import os
import select
import threading
import tty


class SerialLine:
    """`near` and `far` are device paths. With `echo`, the near end hears itself as well."""

    def __init__(self, echo=False):
        self._pairs = [os.openpty() for _ in range(2)]
        for _, terminal in self._pairs:
            tty.setraw(terminal)
        self.near, self.far = (os.ttyname(terminal) for _, terminal in self._pairs)
        self._echo = echo
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._relay)

    def _relay(self):
        near, far = (master for master, _ in self._pairs)
        listeners = {near: [near, far] if self._echo else [far], far: [near]}
        while not self._stopping.is_set():
            for speaker in select.select([near, far], [], [], 0.05)[0]:
                data = os.read(speaker, 4096)
                for listener in listeners[speaker]:
                    os.write(listener, data)

    def unplug(self):
        if not self._stopping.is_set():
            self._stopping.set()
            self._thread.join()
            for pair in self._pairs:
                for descriptor in pair:
                    os.close(descriptor)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.unplug()
