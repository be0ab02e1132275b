"""For benchmarks/agent.py: `gridshed-agent`, which on SIGUSR1 logs what it has allocated. Needs glibc.

Resident memory also counts what the allocators keep after a burst, so it cannot show a small leak.
"""

import ctypes
import gc
import signal
import sys

from gridshed_agent.cli import main

_FIELDS = "arena ordblks smblks hblks hblkhd usmblks fsmblks uordblks fordblks keepcost"


class _MallocInfo(ctypes.Structure):
    _fields_ = [(name, ctypes.c_size_t) for name in _FIELDS.split()]


def log_heap(*_: object) -> None:
    gc.collect()
    mallinfo2 = ctypes.CDLL(None).mallinfo2
    mallinfo2.restype = _MallocInfo
    info = mallinfo2()
    print(f"heap {sys.getallocatedblocks()} {info.uordblks + info.hblkhd}", file=sys.stderr, flush=True)


if __name__ == "__main__":
    signal.signal(signal.SIGUSR1, log_heap)
    sys.exit(main())
