"""The child process of mat_file.py: a .mat file on standard input, its arrays as .npz on standard output."""

import contextlib
import io
import sys
from typing import Any

import numpy as np
from scipy.io import loadmat

_MAX_MEMORY_BYTES = 2**30


def _plain(value: Any) -> np.ndarray:
    """A matrix of floats, one string, a matrix of strings, or a 0-D placeholder for anything else."""
    if isinstance(value, np.ndarray):
        if value.size == 0:
            return np.zeros((0, 0))
        if value.dtype.kind in "biuf":
            return value.astype(np.float64)
        if value.dtype.kind == "U" and value.size == 1:
            return value
        if value.dtype.kind == "O" and value.ndim == 2 and all(map(_is_text, value.flat)):
            return np.array([["".join(cell.flat).strip() for cell in row] for row in value])
    return np.array(np.nan)


def _is_text(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and cell.dtype.kind == "U"


def _main() -> None:
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with contextlib.suppress(ValueError):  # a lower limit is in force already
            resource.setrlimit(resource.RLIMIT_AS, (_MAX_MEMORY_BYTES, _MAX_MEMORY_BYTES))
    arrays: dict[str, Any] = {}  # the leading dot keeps a name apart from savez's own arguments
    for name, value in loadmat(io.BytesIO(sys.stdin.buffer.read())).items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            arrays |= {f".{name}.{field}": _plain(value[field].item()) for field in value.dtype.names}
        else:
            arrays[f".{name}"] = _plain(value)
    packed = io.BytesIO()
    np.savez(packed, **arrays)
    sys.stdout.buffer.write(packed.getbuffer())


if __name__ == "__main__":
    _main()
