"""Impedance correction tables: a factor on a transformer's impedance, by its tap or its phase shift."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from gridshed_trainer.grid.readers.raw_records import RawFile, Record

_SHIFTING_CODES = (3, 5)  # of COD
_LARGEST_RATIO = 2.0


def _circuit(record: Record) -> tuple[frozenset[int], str]:
    return frozenset(record.buses), record.id.upper()


class Corrections:
    def __init__(self, raw: RawFile) -> None:
        self._tables = {table["TAB"]: table for table in raw["impedance correction"]}
        self._adjusted = {_circuit(one): one for one in raw["transformer adjustment"] if one["TAB"]}
        known = {_circuit(branch) for branch in raw["branch"] if branch["RATIO"]}
        for circuit, one in self._adjusted.items():
            if circuit not in known:
                one.refuse(f"the branch data has no transformer {one.id!r} for table {one['TAB']:g}")

    def windings(self, record: Record) -> tuple[Record, ...]:
        """What may name a table. In version 23 that is the branch, by way of its adjustment record."""
        if adjustment := self._adjusted.get(_circuit(record)):
            return (replace(record, numbers={**record.numbers, "TAB": adjustment["TAB"]}),)
        return record.more

    def lacks(self, winding: Record) -> bool:
        return bool(winding["TAB"]) and winding["TAB"] not in self._tables

    def factor(self, winding: Record, ratio: float) -> complex:
        """Linear between the table's points, and constant beyond its ends."""
        if not winding["TAB"] or self.lacks(winding):
            return 1.0
        table = self._tables[winding["TAB"]]
        points = [point for point in table.more if point["T"] or point["F"] or point["IMF"]]  # zeros pad it
        at = [point["T"] for point in points]
        if not at or any(low >= high for low, high in pairwise(at)):
            table.refuse(f"table {table['TAB']:g} needs points whose T rises from each to the next")
        if any(point["F"] <= 0 for point in points):
            table.refuse(f"the factors of table {table['TAB']:g} must be above 0")
        # A shifter that is held fixed has COD 0, and then only the table's range shows that it has angles.
        by_angle = abs(winding["COD"]) in _SHIFTING_CODES or at[0] <= 0 or at[-1] > _LARGEST_RATIO
        factors = [complex(point["F"], point["IMF"]) for point in points]
        return complex(np.interp(winding["ANG"] if by_angle else ratio, at, factors))
