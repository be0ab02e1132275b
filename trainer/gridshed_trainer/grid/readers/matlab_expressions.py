"""Evaluate the part of MATLAB's expressions that case files use. Anything else raises ValueError."""

from collections import Counter

import numpy as np

from gridshed_agent.files.spelling import quoted
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.grid.readers import matlab_operations as operations
from gridshed_trainer.grid.readers.matlab_scanner import Scanner
from gridshed_trainer.grid.readers.matpower_fields import Field

MAX_DEPTH = 32
MAX_ROWS = 500_000
MAX_WORK = 100_000_000  # numbers computed or copied, in the whole file

_PRECEDENCE = {
    "|": 1, "&": 2, "==": 3, "~=": 3, "<": 3, "<=": 3, ">": 3, ">=": 3, ":": 4, "+": 5, "-": 5,
    "*": 6, "/": 6, ".*": 6, "./": 6,
}  # fmt: skip
_SIGNS = ("-", "+", "~")


class Evaluator:
    """`in_row` is true directly inside [ ], where white space separates values: [1 -2] has two."""

    def __init__(self, scanner: Scanner) -> None:
        self.variables: dict[str, Field] = {}
        self._scanner = scanner
        self._lengths: list[int] = []  # what `end` means in each open subscript
        self._literal = Field(None)  # the last matrix in brackets, with the lines of its rows
        self._depth = self._work = 0

    def value(self) -> Field:
        """The right side of an assignment."""
        token = self._scanner.peek()
        if token.kind == "string":
            return Field(self._scanner.take().text[1:-1], (token.line,))
        if self._scanner.accept("{"):
            texts = self._scanner.skip_cell_array()
            self._scanner.accept("'")
            return Field(None, (token.line,), texts)
        matrix = self.expression()
        for known in (self._literal, self.variables.get(token.text)):
            if known and known.value is matrix:
                return known
        return Field(matrix, (token.line,) * len(matrix))

    def expression(self, in_row: bool = False, above: int = 0) -> np.ndarray:
        scanner = self._scanner
        left = self._signed(in_row)
        while (precedence := _PRECEDENCE.get(scanner.peek().text, 0)) > above:
            token = scanner.peek()
            if in_row and token.text in _SIGNS and token.spaced and not scanner.space_follows():
                break
            scanner.take()
            right = self.expression(in_row, precedence)
            if token.text != ":":
                left = self.charge(operations.apply(token.text, left, right))
            elif scanner.peek().text == ":":
                raise ValueError("a range with a step is not supported")
            else:
                left = self.charge(operations.count_up(left, right))
        return left

    def matrix_named(self, name: str) -> np.ndarray:
        if name not in self.variables:
            raise ValueError(f"{quoted(name)} is neither set above nor a supported function")
        value = self.variables[name].value
        if not isinstance(value, np.ndarray):
            raise ValueError(f"{quoted(name)} does not hold numbers")
        return value

    def subscripts(self, matrix: np.ndarray) -> tuple[Indices, Indices]:
        """The rows and columns named between the `(` just taken and its `)`."""
        rows = self._subscript(matrix.shape[0], is_first=True)
        self._scanner.expect(",")
        columns = self._subscript(matrix.shape[1])
        self._scanner.expect(")")
        operations.check_size(len(rows) * len(columns))
        return rows, columns

    def charge(self, result: np.ndarray) -> np.ndarray:
        self._work += result.size
        if self._work > MAX_WORK:
            raise ValueError(f"the file computes more than the limit of {MAX_WORK} numbers")
        return result

    def _subscript(self, length: int, is_first: bool = False) -> Indices:
        self._lengths.append(length)
        subscript = np.arange(1, length + 1) if self._scanner.accept(":") else self.expression()
        self._lengths.pop()
        if is_first and self._scanner.peek().text == ")":
            raise ValueError("a matrix must be indexed as (rows, columns)")
        return operations.positions(self.charge(subscript), length)

    def _signed(self, in_row: bool, is_exponent: bool = False) -> np.ndarray:
        """A sign binds less tightly than a power (-2^2 is -4), and powers go from left to right."""
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise ValueError(f"nested deeper than the limit of {MAX_DEPTH} levels")
        if self._scanner.peek().text in _SIGNS:
            sign = self._scanner.take().text
            value = self._signed(in_row, is_exponent)
            if is_exponent and self._scanner.peek().text in ("^", ".^"):
                raise ValueError("a^-b^c needs parentheses")
            value = self.charge(operations.apply("==" if sign == "~" else sign, operations.scalar(0), value))
        else:
            value = self._operand(in_row)
            if not is_exponent:
                value = self._powers(value, in_row)
        self._depth -= 1
        return value

    def _powers(self, value: np.ndarray, in_row: bool) -> np.ndarray:
        while self._scanner.peek().text in ("^", ".^", "'", ".'"):
            operator = self._scanner.take().text
            if operator.endswith("'"):
                value = value.T
            else:
                value = self.charge(operations.apply(operator, value, self._signed(in_row, is_exponent=True)))
        return value

    def _operand(self, in_row: bool) -> np.ndarray:
        token = self._scanner.take()
        if token.kind == "number":
            return operations.scalar(float(token.text.lower().replace("d", "e")))
        if token.text == "(":
            value = self.expression()
            self._scanner.expect(")")
            return value
        if token.text == "[":
            return self.charge(self._matrix(token.line))
        if token.text == "end" and self._lengths:
            return operations.scalar(float(self._lengths[-1]))
        if token.kind == "name":
            return self.charge(self._named(token.text, in_row))
        self._scanner.refuse(f"expected a number, found {token}", token.line)

    def _named(self, name: str, in_row: bool) -> np.ndarray:
        scanner = self._scanner
        has_arguments = not (in_row and scanner.peek().spaced) and scanner.accept("(")
        if name not in self.variables:
            if name in operations.CONSTANTS and not has_arguments:
                return operations.scalar(operations.CONSTANTS[name])
            if name in operations.FUNCTIONS and has_arguments:
                arguments = [self.expression()]
                while scanner.accept(","):
                    arguments.append(self.expression())
                scanner.expect(")")
                return operations.call(name, arguments)
        matrix = self.matrix_named(name)
        return matrix[np.ix_(*self.subscripts(matrix))] if has_arguments else matrix

    def _matrix(self, first_line: int) -> np.ndarray:
        scanner = self._scanner
        blocks: list[np.ndarray] = []
        lines: list[int] = []
        cells = 0
        while True:
            if (numbers := scanner.plain_row()) is not None:
                block, line = np.array([numbers]), scanner.line
            elif scanner.accept("]"):
                break
            elif scanner.accept(";") or scanner.accept("\n"):  # after a continuation
                continue
            else:
                line = scanner.peek().line
                block = self._row(first_line)
            if block.size:
                cells += block.size
                operations.check_size(cells)
                if len(lines) + len(block) > MAX_ROWS:
                    raise ValueError(f"a matrix has more than the limit of {MAX_ROWS} rows")
                blocks.append(block)
                lines += [line] * len(block)
        self._refuse_ragged(blocks, lines)
        matrix = operations.join(blocks, axis=0)
        self._literal = Field(matrix, tuple(lines))
        return matrix

    def _row(self, first_line: int) -> np.ndarray:
        scanner = self._scanner
        parts: list[np.ndarray] = []
        while (token := scanner.peek()).text not in (";", "\n", "]"):
            if token.kind == "eof":
                scanner.refuse("the '[' here is never closed: the file may be cut off", first_line)
            if parts and not scanner.accept(",") and not token.spaced:
                scanner.refuse(f"unexpected {token} in a row of numbers", token.line)
            if scanner.peek().text not in (";", "\n", "]", ""):
                try:
                    parts.append(self.expression(in_row=True))
                except ValueError as error:
                    scanner.refuse(f"in the matrix that opens on line {first_line}: {error}", token.line)
        return operations.join(parts, axis=1)

    def _refuse_ragged(self, blocks: list[np.ndarray], lines: list[int]) -> None:
        widths = Counter(block.shape[1] for block in blocks)
        if len(widths) > 1:
            usual, row = widths.most_common(1)[0][0], 0
            for block in blocks:
                if block.shape[1] != usual:
                    cause = f"row {row + 1} has {block.shape[1]} values where other rows have {usual}"
                    self._scanner.refuse(cause, lines[row])
                row += len(block)
