"""The order in which buses are eliminated, and where each block of the factors is kept.

Branches that are out keep their place, so one analysis serves every contingency of a case.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import qdldl
from numpy.typing import NDArray
from scipy.sparse import csc_matrix

from gridshed_trainer.grid.network import Admittances

Places = NDArray[np.uint32]  # unsigned, so that compiled code need not test for an index from the end


class Elimination(NamedTuple):
    """A link joins a bus to a neighbour that is eliminated after it, by a branch or by fill-in.

    With n buses and m links, block i is (bus i, bus i). For link k, block n + k is (later bus, earlier bus)
    and block n + m + k is (earlier bus, later bus).
    """

    order: Places  # the buses
    first: Places  # by place in the order: its first link; and then m
    later: Places  # by link
    # For each bus in order, each of its links a, and each of its links b before a: the block (a, b).
    targets: Places
    # [block, row, column]: an entry's place among the values of 2×2 blocks, as in Pattern.slots.
    slots: Places


def elimination_of(y: Admittances) -> Elimination:
    return _analysed(len(y.shunt), _Ends(y.near.tobytes()))


class _Ends(bytes):
    """Hashing all of a large grid would cost as much as a step of its power flow."""

    def __hash__(self) -> int:
        return hash((len(self), self[:256]))


@lru_cache(maxsize=8)
def _analysed(buses: int, ends: bytes) -> Elimination:
    near = np.frombuffer(ends, np.int64)
    far, each = np.roll(near, len(near) // 2), np.arange(buses)
    # QDLDL finds the minimum-degree order and the fill-in, here of a matrix with a dominant diagonal.
    places = np.append(each, near[near < far]), np.append(each, far[near < far])
    values = np.where(places[0] == places[1], len(near) + 1.0, -1.0)
    factor, _, order = qdldl.Solver(csc_matrix((values, places)), upper=True).factors()
    factor.sort_indices()
    first, later = factor.indptr.astype(np.int64), factor.indices.astype(np.int64)
    earlier, rank = np.repeat(each, np.diff(first)), np.argsort(order)
    keys = earlier * buses + later

    before = np.arange(len(later)) - first[earlier]
    a = np.repeat(np.arange(len(later)), before)
    b = first[earlier[a]] + np.arange(len(a)) - np.repeat(np.cumsum(before) - before, before)
    targets = buses + np.searchsorted(keys, later[b] * buses + later[a])

    row, column = rank[near], rank[far]
    link = np.searchsorted(keys, np.minimum(row, column) * buses + np.maximum(row, column))
    blocks = np.where(row == column, near, buses + link + len(later) * (row < column))
    slots = 4 * np.append(each, blocks)[:, None, None] + np.arange(4).reshape(2, 2)
    return Elimination(*(part.astype(np.uint32) for part in (order, first, order[later], targets, slots)))
