"""What a host's name stands for, so that two spellings of one gateway can be told to be the same."""

import socket


def addresses_of(host: str) -> frozenset[str]:
    """Empty if the name cannot be resolved now. It may block, so only a line's own thread calls it."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except OSError:
        return frozenset()
    return frozenset(str(entry[4][0]).removeprefix("::ffff:") for entry in found)
