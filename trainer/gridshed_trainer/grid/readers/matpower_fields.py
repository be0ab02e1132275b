"""From the fields of a MATPOWER case, however it was stored, to its tables."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gridshed_agent.errors import InputError
from gridshed_trainer.grid.readers.names import Texts, names, resources
from gridshed_trainer.grid.readers.tables import COLUMNS, CaseTables, Table

MAX_CASE_BYTES = 64 * 2**20

_BRANCH_COLUMNS_WITHOUT_ANGLES = 11
_VERSION_2_GENERATOR_COLUMNS = 21
_READ = ("version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline")
_WITHOUT_EFFECT = ("areas", "dclinecost", "et", "f", "iterations", "success", "x")  # most are results
# Extensions that add equipment: the network would be another one without them.
_EQUIPMENT = {
    **dict.fromkeys(("busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch"), "DC grids"),
    **dict.fromkeys(("bus3p", "line3p", "buslink"), "three-phase networks"),
    "storage": "storage units",
    "switch": "switches",
}
# Extensions that only add to MATPOWER's own optimisation.
_CONSTRAINTS = ("A", "N", "if", "reserves", "softlims", "user_constraints", "userfcn")


@dataclass(frozen=True)
class Field:
    value: np.ndarray | str | None  # a matrix, text, or None for anything else
    lines: tuple[int, ...] = ()  # of each row
    texts: Texts = ()  # of a cell array

    @property
    def line(self) -> int | None:
        return self.lines[0] if self.lines else None

    @property
    def empty(self) -> bool:
        return isinstance(self.value, np.ndarray) and self.value.size == 0


def tables_from_fields(fields: Mapping[str, Field], file: Path) -> CaseTables:
    fields = {name: field for name, field in fields.items() if not field.empty}
    for name in ("baseMVA", "bus", "gen", "branch"):
        if name not in fields:
            raise InputError(f"{name} is missing or empty: the file is cut off or not a MATPOWER case", file)
    for name, equipment in _EQUIPMENT.items():
        if name in fields:
            raise InputError(f"{name}: {equipment} are not supported", file, fields[name].line)
    ignored = _ignored(fields)
    generator = _table(fields, "gen", "generator", file)
    base_mva, bus = _base_mva(fields["baseMVA"], file), _table(fields, "bus", "bus", file)
    bus_names, unit_names, *labels = (
        fields.get(name, Field(None)).texts for name in ("bus_name", "gen_name", "genfuel", "gentype")
    )
    return CaseTables(
        base_mva=base_mva,
        bus=bus,
        generator=generator,
        branch=_branch_table(fields, generator, file),
        cost=_table(fields, "gencost", "cost", file) if "gencost" in fields else None,
        dc_line=_table(fields, "dcline", "DC line", file) if "dcline" in fields else None,
        warnings=(f"these fields of the case are ignored: {', '.join(ignored)}",) if ignored else (),
        dispatchable_loads=not file.name.startswith("pglib_opf_"),  # PGLib's model has only generators
        bus_names=names(bus_names, len(bus)),
        generator_names=names(unit_names, len(generator)),
        resources=resources(unit_names, labels, len(generator)),
    )


def _ignored(fields: Mapping[str, Field]) -> list[str]:
    """The fields that may mean something to their author: extensions, and numbers under another name."""
    numeric = {
        name.partition(".")[0] for name, field in fields.items() if isinstance(field.value, np.ndarray)
    }
    extensions = {name.partition(".")[0] for name in fields}.intersection(_CONSTRAINTS)
    return sorted(numeric.difference(_READ, _WITHOUT_EFFECT) | extensions)


def _base_mva(field: Field, file: Path) -> float:
    if isinstance(field.value, np.ndarray) and field.value.size == 1 and 0 < field.value.item() < np.inf:
        return float(field.value.item())
    raise InputError("baseMVA must be one number above 0", file, field.line)


def _table(fields: Mapping[str, Field], name: str, component: str, file: Path) -> Table:
    field = fields[name]
    if not isinstance(field.value, np.ndarray):
        raise InputError(f"{name} must be a matrix of real numbers", file, field.line)
    needed = COLUMNS[component][: _BRANCH_COLUMNS_WITHOUT_ANGLES if name == "branch" else None]
    if field.value.shape[1] < len(needed):
        cause = f"{name} has {field.value.shape[1]} columns but needs {len(needed)}: {' '.join(needed)}"
        raise InputError(cause, file, field.line)
    return Table(component, field.value.astype(np.float64), file, field.lines)


def _branch_table(fields: Mapping[str, Field], generator: Table, file: Path) -> Table:
    """Version 1 has no angle limits; its solved cases hold flows in those columns."""
    table = _table(fields, "branch", "branch", file)
    width, full_width = table.values.shape[1], len(COLUMNS["branch"])
    if "version" in fields:
        has_angles = _version(fields["version"], file) == "2"
    else:
        has_angles = width == full_width or generator.values.shape[1] >= _VERSION_2_GENERATOR_COLUMNS
    if has_angles and width == full_width - 1:
        table.refuse(0, "angmin is given but angmax is missing")
    if has_angles and width >= full_width:
        return table
    return replace(table, values=np.pad(table.values[:, :_BRANCH_COLUMNS_WITHOUT_ANGLES], ((0, 0), (0, 2))))


def _version(field: Field, file: Path) -> str:
    value = field.value
    version = f"{value.item():g}" if isinstance(value, np.ndarray) and value.size == 1 else str(value)
    if version not in ("1", "2"):
        raise InputError("only versions 1 and 2 of the MATPOWER case format are read", file, field.line)
    return version
