"""Charts as plain geometry: axes and SVG paths, which one template draws."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

WIDTH, HEIGHT = 1000, 230
LEFT, RIGHT, TOP, BOTTOM = 56, 990, 10, 192
_MOST_LABELS = 30
_MOST_TIPS = 300

Values = Sequence[float | None]


@dataclass(frozen=True)
class Series:
    """`values` holds one row for bars, dots and lines, and five percentiles for boxes."""

    label: str
    mark: Literal["bars", "dots", "line", "boxes"]
    colour: Literal["ours", "reference"]
    values: Sequence[Values]


@dataclass(frozen=True)
class Chart:
    title: str
    across: str  # what the horizontal axis counts
    levels: list[tuple[float, str]]  # height and text of each grid line
    labels: list[tuple[float, str]]
    paths: list[tuple[Series, str]]
    tips: list[tuple[float, str]]  # left edge and text of each column
    pitch: float


def chart(
    title: str, across: str, names: Sequence[Any], *series: Series, in_full: Callable[[Any], str] = str
) -> Chart | None:
    """A column for each name, whose tip gives it `in_full`. None if there is nothing to draw."""
    known = [value for one in series for row in one.values for value in row if value is not None]
    if not known:
        return None
    levels = round_ticks(min(0, *known), max(0, *known))
    pitch = (RIGHT - LEFT) / len(names)
    centres = [round(LEFT + (i + 0.5) * pitch, 1) for i in range(len(names))]

    def height(value: float) -> float:
        return round(BOTTOM - (value - levels[0]) / (levels[-1] - levels[0]) * (BOTTOM - TOP), 1)

    def path(one: Series) -> str:
        columns = [
            (x, [height(value) for value in column])
            for x, column in zip(centres, zip(*one.values, strict=True), strict=True)
            if None not in column
        ]
        return "".join(_strokes(one.mark, columns, round(min(0.36 * pitch, 14), 2), height(0)))

    # A label's digits must fit its share of the axis.
    stride = math.ceil(len(names) / min(_MOST_LABELS, 110 // (max(len(str(name)) for name in names) + 2)))
    tips = [
        (round(x - pitch / 2, 1), _tip(across, in_full(names[i]), series, i)) for i, x in enumerate(centres)
    ]
    return Chart(
        title,
        across,
        [(height(level), f"{level:,.6g}") for level in levels],
        list(zip(centres, map(str, names), strict=True))[::stride],
        [(one, path(one)) for one in series],
        tips if len(tips) <= _MOST_TIPS else [],
        round(pitch, 2),
    )


def round_ticks(low: float, high: float) -> list[float]:
    """Round numbers that span the range."""
    high = high if high - low > 1e-6 else low + 1
    unit = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = next(unit * factor for factor in (1, 2, 5, 10) if (high - low) / (unit * factor) <= 6)
    return [i * step for i in range(math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9) + 1)]


def _strokes(mark: str, columns: list[tuple[float, list[float]]], half: float, zero: float) -> Iterator[str]:
    for i, (x, ys) in enumerate(columns):
        left, width = f"{x - half:.1f}", 2 * half
        if mark == "line":
            yield f"{'L' if i else 'M'}{x} {ys[0]}"
        elif mark == "dots":
            yield f"M{x} {ys[0]}h0"
        elif mark == "bars":
            yield f"M{left} {zero}V{ys[0]}h{width}V{zero}z"
        else:
            least, lower, median, upper, most = ys
            yield f"M{x} {least}V{lower}M{x} {upper}V{most}M{left} {lower}V{upper}h{width}V{lower}z"
            yield f"M{left} {median}h{width}"


def _tip(across: str, name: object, series: Sequence[Series], column: int) -> str:
    lines = [f"{across} {name}"]
    for one in series:
        values = [row[column] for row in one.values]
        text = ", ".join("–" if value is None else f"{value:.4g}" for value in values)
        lines.append(f"{one.label}: {text}" if one.label else text)
    return "\n".join(lines)
