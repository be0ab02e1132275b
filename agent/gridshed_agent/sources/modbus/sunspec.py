"""Finds a model in a SunSpec device: after the marker, each model gives its ID and its length."""

from collections.abc import Callable, Generator

from gridshed_agent.config.register import LAST_ADDRESS
from gridshed_agent.sources.modbus.link import REFUSED
from gridshed_agent.sources.source import SourceError

# Reads a span of holding registers, yielding while it waits for its turn.
Reader = Callable[[range], Generator[float, None, list[int]]]

BASES = (40000, 0, 50000)
_MARKER = [0x5375, 0x6E53]  # "SunS"
_END = (0xFFFF, 0)  # some devices end the chain with zeros
_MAX_MODELS = 100


def find_model(
    read: Reader, model: int, size: int, bases: list[int] | None = None
) -> Generator[float, None, int]:
    """The address of the ID register of the first such model, which must span `size` registers.

    The base that has the marker is moved to the front of `bases`, for the next search.
    """
    address = yield from _first_model(read, bases or list(BASES))
    seen: list[int] = []
    while len(seen) < _MAX_MODELS and address < LAST_ADDRESS:
        header = yield from _two_words(read, address)
        if not header or header[0] in _END:
            break
        end = address + 2 + header[1]
        if header[0] == model:
            if address + size > min(end, LAST_ADDRESS + 1):
                raise SourceError("bad_map", f"SunSpec model {model} at {address} is too short")
            return address
        seen.append(header[0])
        address = end
    found = ", ".join(map(str, dict.fromkeys(seen))) or "none"
    raise SourceError("bad_map", f"the device has no SunSpec model {model}; it has {found}")


def _first_model(read: Reader, bases: list[int]) -> Generator[float, None, int]:
    """Asked for a register that it does not have, a device may also keep silent, hang up or garble."""
    failures: list[SourceError] = []
    for place, base in enumerate(bases):
        try:
            if (yield from _two_words(read, base)) == _MARKER:
                bases.insert(0, bases.pop(place))
                return base + len(_MARKER)
        except SourceError as error:
            if error.kind == "connection":
                raise
            failures.append(error)
    cause = f"no SunSpec marker at register {', '.join(map(str, BASES))}"
    if failures:
        raise type(failures[0])(failures[0].kind, f"{cause}; {failures[0].cause}")
    raise SourceError("bad_map", cause)


def _two_words(read: Reader, address: int) -> Generator[float, None, list[int]]:
    """Empty where the device has no such registers."""
    try:
        return (yield from read(range(address, address + 2)))
    except SourceError as error:
        if error.kind != REFUSED:
            raise
        return []
