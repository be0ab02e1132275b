"""MATLAB's arithmetic and indexing on 2-D arrays. What MATLAB would do otherwise raises ValueError."""

from collections.abc import Callable

import numpy as np

from gridshed_trainer.grid.case import Indices

MAX_CELLS = 20_000_000  # of one matrix

_ARITHMETIC = {
    "+": np.add, "-": np.subtract, "*": np.multiply, ".*": np.multiply, "/": np.divide, "./": np.divide,
    "^": np.power, ".^": np.power, "==": np.equal, "~=": np.not_equal, "<": np.less, "<=": np.less_equal,
    ">": np.greater, ">=": np.greater_equal, "&": np.logical_and, "|": np.logical_or,
}  # fmt: skip


def _find(mask: np.ndarray) -> np.ndarray:
    positions = np.flatnonzero(mask.T) + 1.0
    return positions[None, :] if len(mask) == 1 else positions[:, None]


FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "abs": np.abs, "sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin,
    "acos": np.arccos, "atan": np.arctan, "isinf": np.isinf, "isnan": np.isnan, "find": _find,
}  # fmt: skip
CONSTANTS = {
    "pi": np.pi,
    "Inf": np.inf,
    "inf": np.inf,
    "NaN": np.nan,
    "nan": np.nan,
    "true": True,
    "false": False,
}


def scalar(value: float) -> np.ndarray:
    return np.array([[value]])


def check_size(cells: float) -> None:
    if not cells <= MAX_CELLS:
        raise ValueError(f"a matrix is larger than the limit of {MAX_CELLS} numbers")


def apply(operator: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    one_left, one_right = left.size == 1, right.size == 1
    by_element = {"*": one_left or one_right, "/": one_right, "^": one_left and one_right}
    if not by_element.get(operator, True):
        raise ValueError(f"'{operator}' as a matrix operation is not supported")
    if not (one_left or one_right or left.shape == right.shape):
        raise ValueError(f"the two sides of '{operator}' differ in size")
    return _real(_ARITHMETIC[operator], left, right)


def call(name: str, arguments: list[np.ndarray]) -> np.ndarray:
    if len(arguments) != 1:
        raise ValueError(f"{name} is supported with one argument")
    return _real(FUNCTIONS[name], arguments[0])


def _real(function: Callable[..., np.ndarray], *arguments: np.ndarray) -> np.ndarray:
    try:
        with np.errstate(all="ignore", invalid="raise"):
            return function(*(argument.astype(np.float64) for argument in arguments))
    except FloatingPointError:
        raise ValueError("the result is not a real number") from None


def count_up(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    if any(end.size != 1 or not float(end.item()).is_integer() for end in (first, last)):
        raise ValueError("a range is supported only as first:last, with whole numbers")
    count = max(last.item() - first.item() + 1, 0)
    check_size(count)
    return np.asarray(np.arange(count, dtype=np.float64)[None, :] + first.item())


def join(parts: list[np.ndarray], axis: int) -> np.ndarray:
    parts = [part for part in parts if part.size]
    check_size(sum(part.size for part in parts))
    if len({part.shape[1 - axis] for part in parts}) > 1:
        raise ValueError("the parts of a matrix differ in size")
    return np.concatenate(parts, axis) if parts else np.zeros((0, 0))


def positions(subscript: np.ndarray, length: int) -> Indices:
    """A mask, or numbers from 1, as positions from 0."""
    numbers = (_find(subscript) if subscript.dtype == bool else subscript).ravel(order="F")
    bad = ~((numbers >= 1) & (numbers <= length) & (numbers == np.floor(numbers)))
    if bad.any():
        raise ValueError(f"index {numbers[bad][0]:g} is not a whole number from 1 to {length}")
    return numbers.astype(np.int64) - 1


def assigned(matrix: np.ndarray, rows: Indices, columns: Indices, value: np.ndarray) -> np.ndarray:
    """A copy of `matrix` after matrix(rows, columns) = value."""
    shape = len(rows), len(columns)
    if value.shape == (0, 0):
        raise ValueError("deleting rows or columns is not supported")
    if value.size != 1 and value.shape != shape:
        if 1 not in shape or value.shape != shape[::-1]:
            raise ValueError("the two sides of '=' differ in size")
        value = value.T
    result = matrix.astype(np.result_type(matrix, value))
    result[np.ix_(rows, columns)] = value
    return result
