"""A MATPOWER case saved as a .mat file.

SciPy's reader trusts the sizes and type codes in the file, and a damaged one can crash the interpreter
or fill the memory. So it runs in a process of its own.
"""

import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from gridshed_agent.errors import InputError
from gridshed_agent.files.text import read_bytes
from gridshed_trainer.grid.readers.matpower_fields import MAX_CASE_BYTES, Field, tables_from_fields
from gridshed_trainer.grid.readers.tables import CaseTables

_TIMEOUT_S = 120
_SAVE_AGAIN = "save it again with save(file, 'mpc', '-v7')"


def read_mat_file(path: Path) -> CaseTables:
    content = read_bytes(path, MAX_CASE_BYTES)
    if content.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise InputError(f"HDF5 (-v7.3) and Octave text files are not read; {_SAVE_AGAIN}", path)
    variables = _variables(content, path)
    # A case is a struct of any name or, in version 1, the file's own variables.
    prefixes = [name.removesuffix("bus") for name in variables if name.rpartition(".")[2] == "bus"]
    structs = [prefix for prefix in prefixes if prefix] or [""]
    if len(structs) > 1:
        names = ", ".join(prefix.removesuffix(".") for prefix in structs)
        raise InputError(f"holds several cases ({names}); save the one to use by itself", path)
    prefix = structs[0]
    fields = {
        name.removeprefix(prefix): field for name, field in variables.items() if name.startswith(prefix)
    }
    return tables_from_fields(fields, path)


def _variables(content: bytes, path: Path) -> dict[str, Field]:
    command = [sys.executable, "-P", str(Path(__file__).with_name("mat_unpack.py"))]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # each thread counts against the memory limit
    try:
        child = subprocess.run(
            command, input=content, capture_output=True, env=environment, timeout=_TIMEOUT_S, check=True
        )
    except (subprocess.CalledProcessError, subprocess.TimeoutExpired):
        cause = f"damaged, cut off, too large when unpacked, or not a MAT file; {_SAVE_AGAIN}"
        raise InputError(cause, path) from None
    with np.load(io.BytesIO(child.stdout)) as arrays:
        return {name.removeprefix("."): _field(arrays[name]) for name in arrays}


def _field(array: np.ndarray) -> Field:
    if array.dtype.kind == "U" and array.ndim == 2:
        return Field(None, texts=tuple(map(tuple, array.tolist())))
    if array.dtype.kind == "U":
        return Field(array.item())
    return Field(array if array.ndim == 2 else None)
