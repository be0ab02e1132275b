"""Repeated sparse LU on one pattern: KLU, or SciPy's slower SuperLU on platforms with no KLU wheel."""

from importlib.util import find_spec
from typing import Protocol

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.pattern import Pattern

_LEAST_PIVOT_RATIO = 1e-14


class Lu(Protocol):
    def factor(self, values: Floats, *, keep_pivots: bool = False) -> bool:
        """False if the matrix is singular. `keep_pivots` is for a matrix close to the last one."""

    def solve(self, rows: Floats, *, transposed: bool = False) -> Floats:
        """One right-hand side a row. May overwrite them."""


class Klu:
    def __init__(self, pattern: Pattern) -> None:
        import nbklu

        self._singular = nbklu.solver.KLUSingularException
        self._klu = nbklu.solver.KLUSolver32Real(singular_as_error=True)
        self._klu.common.btf = 0  # a grid is one block
        self._klu.common.scale = -1  # per unit is scaled well enough
        # Halting leaves a null factor behind, and the binding crashes when it frees that.
        self._klu.common.halt_if_singular = 0
        self._klu.analyze(len(pattern.indptr) - 1, pattern.indptr, pattern.indices)

    def __del__(self) -> None:
        # The binding leaves the C memory to its caller.
        for part in (self._klu.numeric, self._klu.symbolic):
            if part is not None:
                part.free(self._klu.common)

    def factor(self, values: Floats, *, keep_pivots: bool = False) -> bool:
        try:
            (self._klu.refactor if keep_pivots else self._klu.factor)(values)
            regular = self._klu.rcond() > _LEAST_PIVOT_RATIO
        except self._singular:
            regular = False
        return regular or (keep_pivots and self.factor(values))

    def solve(self, rows: Floats, *, transposed: bool = False) -> Floats:
        solved: Floats = self._klu.tsolve_(rows) if transposed else self._klu.solve_(rows)
        return solved


class SuperLu:
    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern

    def factor(self, values: Floats, *, keep_pivots: bool = False) -> bool:
        from scipy.sparse import csc_matrix
        from scipy.sparse.linalg import splu

        matrix = csc_matrix((values, self._pattern.indices, self._pattern.indptr))
        try:
            self._lu = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=1e-3)
        except RuntimeError:
            return False
        return True

    def solve(self, rows: Floats, *, transposed: bool = False) -> Floats:
        return np.ascontiguousarray(self._lu.solve(rows.T, "T" if transposed else "N").T)


sparse_lu: type[Klu] | type[SuperLu] = Klu if find_spec("nbklu") else SuperLu
