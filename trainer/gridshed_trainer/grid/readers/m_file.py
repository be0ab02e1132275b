"""A MATPOWER .m file is a program. Each statement is carried out here or refused; none is passed over."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from gridshed_agent.files.text import read_text
from gridshed_trainer.grid.readers import matlab_operations as operations
from gridshed_trainer.grid.readers.matlab_expressions import Evaluator
from gridshed_trainer.grid.readers.matlab_scanner import Scanner, Token
from gridshed_trainer.grid.readers.matpower_constants import INDEX_FUNCTIONS
from gridshed_trainer.grid.readers.matpower_fields import MAX_CASE_BYTES, Field, tables_from_fields
from gridshed_trainer.grid.readers.tables import CaseTables

_SEPARATORS = (";", ",", "\n")
_BLOCK_STARTS = ("if", "for", "parfor", "while", "switch", "try")
_BLOCK_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch")
_WAY_OUT = "Run the file in MATLAB or Octave and write the result with savecase"


def read_m_file(path: Path) -> CaseTables:
    return tables_from_fields(_Program(Scanner(read_text(path, MAX_CASE_BYTES), path)).run(), path)


class _Program:
    def __init__(self, scanner: Scanner) -> None:
        self._scanner, self._evaluator = scanner, Evaluator(scanner)
        self._variables = self._evaluator.variables
        self._outputs = ["mpc"]
        self._open_ifs: list[int] = []  # their lines

    def run(self) -> dict[str, Field]:
        """The fields of the case that the file returns."""
        scanner, first = self._scanner, True
        while (token := self._next_statement()).kind != "eof":
            if token.text == "return":
                return self._fields()
            if token.text in ("end", "endfunction") and not self._open_ifs:
                if (after := self._next_statement()).kind != "eof":
                    scanner.refuse(f"found {after} after the end of the function", after.line)
                break
            try:
                self._statement(token, first)
            except ValueError as error:
                scanner.refuse(f"cannot apply this statement: {error}. {_WAY_OUT}", token.line)
            first = False
        if self._open_ifs:
            scanner.refuse("this 'if' has no 'end': the file may be cut off", self._open_ifs[-1])
        return self._fields()

    def _fields(self) -> dict[str, Field]:
        if len(self._outputs) > 1:  # version 1 returns each table by itself
            names = ["baseMVA", "bus", "gen", "branch", "areas", "gencost"]
            if len(self._outputs) == len(names) - 1:
                names.remove("areas")
            pairs = zip(names, self._outputs, strict=False)
            tables = {name: self._variables[output] for name, output in pairs if output in self._variables}
            return tables | {"version": Field("1")}
        prefix = self._outputs[0] + "."
        return {n.removeprefix(prefix): field for n, field in self._variables.items() if n.startswith(prefix)}

    def _next_statement(self) -> Token:
        while (token := self._scanner.take()).text in _SEPARATORS:
            pass
        return token

    def _statement(self, token: Token, first: bool) -> None:
        if token.text == "function" and first:
            self._header()
        elif token.text == "if":
            self._open_ifs.append(token.line)
            self._choose_branch()
            return
        elif token.text in ("else", "elseif") and self._open_ifs:
            self._skip_branch(stop_at=())
        elif token.text in ("end", "endif") and self._open_ifs:
            self._open_ifs.pop()
        elif token.text == "define_constants":
            for constants in INDEX_FUNCTIONS.values():
                self._set_numbers(constants.items(), token.line)
        elif token.text == "[":
            self._column_names(token.line)
        elif token.kind == "name" and token.text not in (*_BLOCK_STARTS, "function"):
            self._assignment(token)
        else:
            raise ValueError(f"{token} is not supported here")
        if (after := self._scanner.peek()).text not in (*_SEPARATORS, ""):
            raise ValueError(f"unexpected {after} on line {after.line}")

    def _header(self) -> None:
        scanner = self._scanner
        self._outputs = self._names_until("]") if scanner.accept("[") else [scanner.take().text]
        if not self._outputs or not scanner.accept("="):
            raise ValueError("the function must return the case, as in 'function mpc = name'")
        while scanner.peek().text not in (*_SEPARATORS, "(", ""):  # the name, which MATLAB ignores too
            scanner.take()
        if scanner.accept("("):
            self._names_until(")")

    def _names_until(self, closing: str) -> list[str]:
        names = []
        while (token := self._scanner.take()).text != closing:
            if token.kind == "name" or token.text == "~":
                names.append(token.text)
            elif token.text != ",":
                raise ValueError(f"expected a name, found {token}")
        return names

    def _column_names(self, line: int) -> None:
        """[PQ, PV, ...] = idx_bus, which gives its numbers by position, whatever they are called."""
        names = self._names_until("]")
        self._scanner.expect("=")
        function = self._scanner.take()
        if len(names) > len(INDEX_FUNCTIONS.get(function.text, ())) or not names:
            raise ValueError(f"{function} with {len(names)} results is not supported")
        if self._scanner.accept("("):
            self._scanner.expect(")")
        self._set_numbers(zip(names, INDEX_FUNCTIONS[function.text].values(), strict=False), line)

    def _set_numbers(self, numbers: Iterable[tuple[str, int]], line: int) -> None:
        for name, number in numbers:
            self._set(name, Field(operations.scalar(float(number)), (line,)))

    def _assignment(self, target: Token) -> None:
        scanner, evaluator, name = self._scanner, self._evaluator, target.text
        if scanner.accept("="):
            if name == self._outputs[0] and not self._variables and scanner.accept("struct"):
                if scanner.accept("("):
                    scanner.expect(")")
            else:
                self._set(name, evaluator.value())
        elif scanner.accept("("):
            matrix = evaluator.matrix_named(name)
            rows, columns = evaluator.subscripts(matrix)
            if not scanner.accept("="):
                raise ValueError(f"expected '=', found {scanner.peek()}")
            changed = evaluator.charge(operations.assigned(matrix, rows, columns, evaluator.expression()))
            self._set(name, Field(changed, self._variables[name].lines))
        else:
            raise ValueError(f"expected '=' after {target}, found {scanner.peek()}")

    def _set(self, name: str, field: Field) -> None:
        """Struct fields are kept flat, by dotted name, so a name cannot be both a value and a struct."""
        if self._outputs == [name]:
            raise ValueError(f"{name} can only be set field by field")
        parent = name
        while parent := parent.rpartition(".")[0]:
            if parent in self._variables:
                raise ValueError(f"{parent} is not a struct")
        self._variables[name] = field

    def _choose_branch(self) -> None:
        """Move to the first statement of the branch that MATLAB would take, or past the `end`."""
        while True:
            condition = self._evaluator.expression()
            if self._scanner.peek().text not in (*_SEPARATORS, "") or np.isnan(condition).any():
                raise ValueError("this condition is not supported")
            if (condition.size and condition.all()) or self._skip_branch(("else", "elseif")) != "elseif":
                return

    def _skip_branch(self, stop_at: tuple[str, ...]) -> str:
        blocks = brackets = 0
        while (token := self._scanner.take()).kind != "eof":
            brackets += (token.text in ("(", "[", "{")) - (token.text in (")", "]", "}"))
            if brackets:
                continue
            if blocks == 0 and token.text in stop_at:
                return token.text
            blocks += (token.text in _BLOCK_STARTS) - (token.text in _BLOCK_ENDS)
            if blocks < 0:
                self._open_ifs.pop()
                break
        return token.text
