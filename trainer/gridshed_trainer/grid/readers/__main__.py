"""`python -m gridshed_trainer.grid.readers CASE`: each branch and generator with its row, as CSV."""

import argparse
import csv
import sys

from gridshed_agent.errors import exit_status
from gridshed_trainer.grid.readers import load_case
from gridshed_trainer.grid.readers.element_ids import ROW_COLUMNS, element_rows


def _print_rows(source: str) -> int:
    case = load_case(source)
    writer = csv.DictWriter(sys.stdout, ROW_COLUMNS, lineterminator="\n")
    writer.writeheader()
    writer.writerows(element_rows(case))
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m gridshed_trainer.grid.readers", description=__doc__)
    parser.add_argument("case", metavar="CASE", help="a case file, pglib:NAME or matpower:NAME")
    raise SystemExit(exit_status(parser.prog, lambda: _print_rows(parser.parse_args().case)))
