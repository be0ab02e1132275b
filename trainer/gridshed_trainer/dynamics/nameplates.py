"""What a .dyr file leaves to its case: each unit's MVA base and source impedance."""

from pathlib import Path
from typing import NamedTuple

from gridshed_agent.errors import InputError
from gridshed_agent.files.text import read_text
from gridshed_trainer.dynamics.dyr_records import number, split_fields
from gridshed_trainer.grid.readers.m_file import read_m_file
from gridshed_trainer.grid.readers.mat_file import read_mat_file
from gridshed_trainer.grid.readers.raw_records import read_records
from gridshed_trainer.grid.readers.rawx_records import read_rawx_records


class Nameplate(NamedTuple):
    base_mva: float
    r_pu: float = 0.0
    x_pu: float | None = None  # a MATPOWER case has none


def read_nameplates(case: Path) -> list[Nameplate]:
    """By generator row."""
    if case.suffix.lower() == ".rawx":
        raw = read_rawx_records(case)
        for unit in raw["generator"]:
            if min(unit["MBASE"], unit["ZR"], unit["ZX"]) < 0:
                unit.refuse("mbase, zr and zx cannot be below 0")
        return [Nameplate(u["MBASE"] or raw.base_mva, u["ZR"], u["ZX"] or None) for u in raw["generator"]]
    if case.suffix.lower() != ".raw":
        tables = (read_m_file if case.suffix.lower() == ".m" else read_mat_file)(case)
        return [Nameplate(base if base > 0 else tables.base_mva) for base in tables.generator["mBase"]]
    raw, lines = read_records(case), read_text(case).split("\n")
    first = 9 if raw.version >= 35 else 8  # MBASE, ZR and ZX follow IREG, or NREG
    plates = []
    for unit in raw["generator"]:
        fields = [*split_fields(lines[unit.line - 1])[0][first:], "", "", ""]
        base, r, x = (
            number(text) if text else default
            for text, default in zip(fields, (raw.base_mva, 0.0, 1.0), strict=False)
        )
        if not (base >= 0 and r >= 0 and x >= 0):
            raise InputError("MBASE, ZR and ZX must be numbers, and not below 0", case, unit.line)
        plates.append(Nameplate(base or raw.base_mva, r, x or None))
    return plates
