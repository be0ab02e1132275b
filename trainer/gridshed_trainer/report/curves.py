"""The two plots beside the verdict: the trade-off, and relief against the load level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from gridshed_trainer.report.charts import round_ticks

WIDTH, HEIGHT = 520, 310
LEFT, RIGHT, TOP, BOTTOM = 44, 506, 12, 268


@dataclass(frozen=True)
class Dot:
    x: float
    y: float
    low: float  # the ends of y's interval
    high: float
    tip: str
    marked: bool = False


@dataclass(frozen=True)
class Curve:
    label: str
    colour: Literal["ours", "before"]
    dots: list[Dot]


@dataclass(frozen=True)
class Plot:
    """In the drawing's own coordinates."""

    title: str
    across: str
    levels: list[tuple[float, str]]
    labels: list[tuple[float, str]]
    curves: list[Curve]


def trade_off_plot(rows: Sequence[dict[str, Any]]) -> Plot | None:
    dots = [
        _dot(x, row["curable_relieved"], f"shift {row['shift']:+g}: {x:.2f}% needless", row["shift"] == 0)
        for row in rows
        if (x := row["needless_shed"]["pct"]) is not None
    ]
    if not dots:
        return None
    return _plot(
        "Relief against needless sheds",
        "harmless outages with a shed, %",
        round_ticks(0, max(1, *(dot.x for dot in dots))),
        [Curve("curable overloads relieved, %", "ours", dots)],
    )


def load_level_plot(bands: Sequence[dict[str, Any]]) -> Plot | None:
    def dots(key: str) -> list[Dot]:
        return [
            _dot(sum(band["level_pct"]) / 2, band[key], "load {:.0f}% to {:.0f}%".format(*band["level_pct"]))
            for band in bands
            if band[key]["pct"] is not None
        ]

    relieved, needless = dots("curable_relieved"), dots("needless_shed")
    if not relieved:
        return None
    return _plot(
        "Relief against the load level",
        "all load before the outage, % of the case's",
        round_ticks(bands[0]["level_pct"][0], bands[-1]["level_pct"][1]),
        [
            Curve("curable overloads relieved, %", "ours", relieved),
            Curve("harmless outages with a shed, %", "before", needless),
        ],
    )


def _dot(x: float, rate: dict[str, Any], where: str, marked: bool = False) -> Dot:
    tip = f"{where}\n{rate['pct']:.1f}%: {rate['count']} of {rate['of']}"
    return Dot(x, rate["pct"], rate["low_pct"], rate["high_pct"], tip, marked)


def _plot(title: str, across: str, ticks: list[float], curves: list[Curve]) -> Plot:
    """The upright axis runs from 0 to 100%."""

    def x(value: float) -> float:
        return round(LEFT + (value - ticks[0]) / (ticks[-1] - ticks[0]) * (RIGHT - LEFT), 1)

    def y(value: float) -> float:
        return round(BOTTOM - value / 100 * (BOTTOM - TOP), 1)

    def placed(dot: Dot) -> Dot:
        return replace(dot, x=x(dot.x), y=y(dot.y), low=y(dot.low), high=y(dot.high))

    return Plot(
        title,
        across,
        [(y(level), f"{level:g}") for level in round_ticks(0, 100)],
        [(x(tick), f"{tick:.6g}") for tick in ticks],
        [replace(curve, dots=list(map(placed, curve.dots))) for curve in curves],
    )
