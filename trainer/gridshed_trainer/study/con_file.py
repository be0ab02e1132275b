"""A contingency list from a PSS/E .con file. What is not carried out is named in a warning."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gridshed_agent.errors import InputError
from gridshed_trainer.grid.case import Case, Contingency
from gridshed_trainer.study._con_actions import ENDS, OPEN, Actions, UnsupportedError
from gridshed_trainer.study._con_sets import Sets
from gridshed_trainer.study._con_syntax import Statement, read_blocks
from gridshed_trainer.study.lookup import Lookup

MAX_SETS, MAX_OUTAGES = 100, 200_000

_DISPATCH = r"(?!CONTINGENCY ).* DISPATCH"
_BLOCKS = rf"CONTINGENCY(?: .*)?|SKIP|DEFAULT DISPATCH.*|LOAD THROWOVER|.* EXCEPT|{_DISPATCH}"
_MODES = ("BUSNUMBERS", "BUSNAMES", "BRANCHNAMES")  # a bus may be given either way at any time
_MOST_FAULTS, _MOST_EXPLAINED = 10, 30


def read_con(path: Path, case: Case) -> tuple[list[Contingency], list[str]]:
    """The outages in the file's order, and warnings."""
    return _Reader(path, case).read()


class _Reader:
    def __init__(self, path: Path, case: Case) -> None:
        self._path, self._lookup = path, Lookup(case)
        self._actions, self._sets = Actions(self._lookup), Sets(path, self._lookup)
        self._outages: dict[Contingency, Statement] = {}
        self._notes: list[tuple[int, str, str]] = []  # the line, what happens, and why
        self._faults: list[tuple[int, str]] = []

    def read(self) -> tuple[list[Contingency], list[str]]:
        statements = read_blocks(self._path, _BLOCKS, _DISPATCH)
        if len(sets := [one for one in statements if one.verb == "SINGLE"]) > MAX_SETS:
            raise InputError(f"more than the limit of {MAX_SETS} automatic lists", self._path, sets[-1].line)
        skipped = self._skipped(statements)
        for statement in statements:
            if statement.verb == "CONTINGENCY":
                self._contingency(statement)
            elif statement.shape not in ("END", "SKIP", *_MODES):
                with self._trying(statement, f"{statement} is left out"):
                    self._other(statement, skipped)
            if len(self._outages) > MAX_OUTAGES:
                raise InputError(f"more than the limit of {MAX_OUTAGES} outages", self._path, statement.line)
        if self._faults:
            raise self._refusal()
        if not self._outages:
            line, *why = self._notes[0] if self._notes else (None, "it has no CONTINGENCY")
            raise InputError(": ".join(["the list gives no outage", *why]), self._path, line)
        return list(self._outages), self._warnings()

    def _contingency(self, block: Statement) -> None:
        """All of it or nothing: a part of an outage is another outage."""
        if block.match(rf"CONTINGENCY \S+ {OPEN} (?:.* )?BUS .*") is not None:
            raise InputError(f"{block}: an action needs a line of its own", self._path, block.line)
        branches: set[int] = set()
        units: set[int] = set()
        done, notes = 0, []
        for action in block.body:
            with self._trying(action, f"{block} is left out, because of {action}"):
                lost = self._actions.lost(action)
                live = (
                    self._lookup.branches.live(lost.branches),
                    self._lookup.generators.live(lost.generators),
                )
                branches.update(live[0])
                units.update(live[1])
                done += 1
                if not any(live):
                    notes.append((action.line, f"{action} changes nothing", "it is already out of service"))
                if action.shape.endswith(" DISPATCH"):
                    notes.append((action.line, f"the DISPATCH of {block} is not used", "the governors act"))
        if done < len(block.body):
            return
        self._notes += notes
        outage = Contingency(tuple(sorted(branches)), tuple(sorted(units)))
        if not (branches or units):
            self._notes.append((block.line, f"{block} is left out", "it takes nothing out of service"))
        elif (first := self._outages.setdefault(outage, block)) is not block:
            self._notes.append(
                (block.line, f"{block} counts once", f"line {first.line} gives the same outage")
            )

    def _other(self, statement: Statement, skipped: set[int]) -> None:
        if statement.match(rf"{OPEN} .*") is not None:
            raise ValueError("an action must stand between CONTINGENCY and its END")
        if statement.verb not in ("SINGLE", "DOUBLE", "BUSDOUBLE", "PARALLEL"):
            raise UnsupportedError("it is no statement that gridshed can carry out")
        if not (outages := [o for o in self._sets.outages(statement) if skipped.isdisjoint(o.branches)]):
            raise UnsupportedError("it covers nothing that is in service")
        for outage in outages:
            self._outages.setdefault(outage, statement)

    def _skipped(self, statements: list[Statement]) -> set[int]:
        """The branches that SKIP keeps out of the automatic lists."""
        rows: set[int] = set()
        for entry in (entry for block in statements if block.shape == "SKIP" for entry in block.body):
            with self._trying(entry, f"{entry} is not skipped"):
                if not (words := entry.match(ENDS)):
                    raise ValueError("expected the form i TO j [CIRCUIT id] under SKIP")
                rows.update(self._actions.branch(words))
        return rows

    @contextmanager
    def _trying(self, statement: Statement, otherwise: str) -> Iterator[None]:
        try:
            yield
        except UnsupportedError as error:
            self._notes.append((statement.line, otherwise, str(error)))
        except ValueError as error:
            self._faults.append((statement.line, f"{statement}: {error}"))
            if len(self._faults) == _MOST_FAULTS:
                raise self._refusal() from None

    def _refusal(self) -> InputError:
        (line, cause), *others = sorted(self._faults)
        lines = ", ".join(str(other) for other, _ in others)
        return InputError(cause + (f" (further faults: line {lines})" if others else ""), self._path, line)

    def _warnings(self) -> list[str]:
        notes = sorted(self._notes)
        warnings = [f"{self._path}:{line}: {what}: {why}" for line, what, why in notes[:_MOST_EXPLAINED]]
        if rest := notes[_MOST_EXPLAINED:]:
            named = "; ".join(f"line {line}: {what}" for line, what, _ in rest)
            warnings.append(f"{self._path}: and {len(rest)} more: {named}")
        return warnings
