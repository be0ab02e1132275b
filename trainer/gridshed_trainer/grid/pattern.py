"""The sparsity of a matrix with a dense block for each bus and each branch end.

Branches that are out keep their place, so one pattern serves every contingency of a case.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from gridshed_trainer.grid.case import Indices
from gridshed_trainer.grid.network import Admittances


@dataclass(frozen=True)
class Pattern:
    """Compressed columns. `slots[block, row, column]` is an entry's place among the values.

    Block i is (bus i, bus i), and block n + e is (near bus, far bus) of branch end e. Parallel branches
    share their slots. In an upper triangle, an entry below the diagonal has slot -1.
    """

    indptr: NDArray[np.int32]
    indices: NDArray[np.int32]
    slots: Indices


def block_pattern(y: Admittances, size: int, *, upper: bool = False) -> Pattern:
    return _pattern(len(y.shunt), y.near.tobytes(), y.far.tobytes(), size, upper)


@lru_cache(maxsize=8)
def _pattern(buses: int, near: bytes, far: bytes, size: int, upper: bool) -> Pattern:
    top, left = (size * np.append(np.arange(buses), np.frombuffer(ends, np.int64)) for ends in (near, far))
    within, order = np.arange(size), size * buses
    rows, columns = np.broadcast_arrays(top[:, None, None] + within[:, None], left[:, None, None] + within)
    kept = (rows <= columns) | (not upper)
    keys, places = np.unique((columns * order + rows)[kept], return_inverse=True)
    slots = np.full(rows.shape, -1, np.int64)
    slots[kept] = places
    indptr = np.searchsorted(keys, order * np.arange(order + 1))
    return Pattern(indptr.astype(np.int32), (keys % order).astype(np.int32), slots)
