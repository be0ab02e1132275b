"""Grid cases from users' files and from the public libraries.

A parser turns a file into `CaseTables`; `build_case` checks those and makes the `Case`, whatever the format.
"""

from pathlib import Path

from gridshed_agent.errors import InputError
from gridshed_trainer.grid.case import Case
from gridshed_trainer.grid.readers.build import build_case
from gridshed_trainer.grid.readers.m_file import read_m_file
from gridshed_trainer.grid.readers.mat_file import read_mat_file
from gridshed_trainer.grid.readers.raw_file import read_raw_file
from gridshed_trainer.grid.readers.sources import case_path

__all__ = ["SUFFIXES", "case_path", "load_case"]

_PARSERS = {".m": read_m_file, ".mat": read_mat_file, ".raw": read_raw_file, ".rawx": read_raw_file}
SUFFIXES = tuple(_PARSERS)


def load_case(source: str, folder: Path = Path()) -> Case:
    """Read `pglib:NAME`, `matpower:NAME` or a path relative to `folder`."""
    path = case_path(source, folder)
    parser = _PARSERS.get(path.suffix.lower())
    if parser is None:
        cause = (
            "not a case: give a MATPOWER .m or .mat file, a PSS/E .raw or .rawx file, "
            "pglib:NAME or matpower:NAME"
        )
        raise InputError(cause, path)
    return build_case(parser(path), name=path.stem.removeprefix("pglib_opf_"))
