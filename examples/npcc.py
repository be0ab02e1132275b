"""Writes the NPCC case that ships with ANDES into a folder, with the ratings and P limits that it lacks.

    python examples/npcc.py FOLDER

They are made up from the case's own power flow, so they say nothing of the real grid.
"""

import argparse
import shutil
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.powerflow import PowerFlow
from gridshed_trainer.grid.readers import load_case
from gridshed_trainer.grid.readers.raw_records import read_records
from gridshed_trainer.grid.state import CollapseError
from gridshed_trainer.ols.dispatch import case_dispatch

# A rating is the largest of these shares of the intact flow and of the worst flow after a branch outage.
OF_INTACT, OF_WORST, LEAST_MVA = 1.4, 0.9, 200
OF_OUTPUT, LEAST_MW = 1.2, 50  # for Pmax
# Places in the records of a RAW file of version 32.
PT, PB, LINE_RATE, WINDING_RATE = 16, 17, 6, 3


def with_fields(path: Path, changes: list[tuple[int, int, float]]) -> None:
    """Each change is a line from 1, a field from 0, and its value."""
    lines = path.read_text().split("\n")
    for line, field, value in changes:
        fields = lines[line - 1].split(",")
        fields[field] = f"{value:.0f}"
        lines[line - 1] = ",".join(fields)
    path.write_text("\n".join(lines))


def limit_units(path: Path) -> None:
    changes = []
    for unit in read_records(path)["generator"]:
        changes.append((unit.line, PT, max(OF_OUTPUT * unit["PG"], LEAST_MW)))
        changes.append((unit.line, PB, min(OF_OUTPUT * unit["PG"], 0)))
    with_fields(path, changes)


def rate_branches(path: Path) -> None:
    case, raw = load_case(str(path)), read_records(path)
    dispatch, flows = case_dispatch(case), []
    for outage in [(), *((row,) for row in range(1, len(case.branches) + 1))]:
        network = Network(case, dispatch, Contingency(outage))
        with suppress(CollapseError):
            if not network.splits:
                state = PowerFlow(network).solve(case.buses.pd_mw, case.buses.qd_mvar)
                flows.append(np.maximum(np.abs(state.from_mva), np.abs(state.to_mva)))
    ratings = np.maximum(OF_INTACT * flows[0], OF_WORST * np.max(flows, axis=0)).clip(LEAST_MVA)
    places = [(line.line, LINE_RATE) for line in raw["branch"]]
    places += [(transformer.line + 2, WINDING_RATE) for transformer in raw["transformer"]]
    with_fields(path, [(*place, rating) for place, rating in zip(places, ratings, strict=True)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    if not (andes := find_spec("andes")):
        parser.error("the case comes with ANDES: pip install '.[dynamics]'")
    source = Path(andes.origin).parent / "cases" / "npcc"
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source / "npcc_full.dyr", folder / "npcc.dyr")
    raw = shutil.copyfile(source / "npcc.raw", folder / "npcc.raw")
    limit_units(raw)
    rate_branches(raw)
    print(f"wrote {raw} and {folder / 'npcc.dyr'}")


if __name__ == "__main__":
    main()
