"""Which charts the page shows, from the figures of report.json."""

from collections.abc import Callable
from typing import Any

from gridshed_trainer.report.charts import Chart, Series, chart

_QUANTITIES = (("alpha", "α", "$/MWh"), ("shed_mw", "shed", "MW"))
_BOX = ("5", "25", "50", "75", "95")
# The loading bars are on a logarithmic scale, which leaves room around the limit.
_LOADING_TICKS_PCT = (1, 10, 25, 50, 80, 100, 125, 150, 200, 300, 400, 500, 1000)


def accuracy_charts(
    accuracy: dict[str, Any], label: Callable[[int], str] = str
) -> dict[str, list[Chart | None]]:
    charts: dict[str, list[Chart | None]] = {"means": [], "boxes": [], "trace": []}
    for key, name, unit in _QUANTITIES:
        buses = [bus for bus in accuracy["buses"] if key == "alpha" or bus["has_load"]]
        numbers, errors = [bus["bus"] for bus in buses], [bus[key] for bus in buses]
        true = Series("true", "bars", "reference", [[e["mean_true"] for e in errors]])
        predicted = Series("predicted", "dots", "ours", [[e["mean_predicted"] for e in errors]])
        charts["means"].append(chart(f"Mean {name}, {unit}", "bus", numbers, true, predicted, in_full=label))
        percentiles = [[e["error_percentiles"][p] for e in errors] for p in _BOX]
        boxes = Series("percentiles 5, 25, 50, 75, 95", "boxes", "ours", percentiles)
        charts["boxes"].append(
            chart(f"Absolute error of {name}, {unit}", "bus", numbers, boxes, in_full=label)
        )
        if trace := accuracy["trace"]:
            charts["trace"] += _trace_charts(trace[key], f"{name} at bus {label(trace['bus'])}, {unit}")
    return charts


def _trace_charts(series: dict[str, list[float]], subject: str) -> list[Chart | None]:
    true, predicted = series["true"], series["predicted"]
    samples = range(1, len(true) + 1)
    error = [None if None in pair else pair[1] - pair[0] for pair in zip(true, predicted, strict=True)]
    both = Series("true", "line", "reference", [true]), Series("predicted", "dots", "ours", [predicted])
    errors = Series("predicted − true", "bars", "ours", [error])
    return [
        chart(f"True and predicted {subject}", "test sample", samples, *both),
        chart(f"Error of {subject}", "test sample", samples, errors),
    ]


def training_chart(training: list[dict[str, Any]], label: Callable[[int], str] = str) -> Chart | None:
    seconds = Series("", "bars", "ours", [[bus["seconds"] for bus in training]])
    return chart("Training time, s", "bus", [bus["bus"] for bus in training], seconds, in_full=label)


def identifiability_charts(
    result: dict[str, Any] | None, label: Callable[[int], str] = str
) -> list[Chart | None]:
    if not result or not result["pairs"]:
        return []
    buses, numbers = result["buses"], [bus["bus"] for bus in result["buses"]]
    by_angle, above_noise = (
        [[100 * bus[key] / result["pairs"] for bus in buses]] for key in ("distinct_pairs", "separated_pairs")
    )
    costly = Series("", "bars", "ours", [[bus["costly_pairs"] or None for bus in buses]])
    return [
        chart(
            "Pairs of outages told apart, %",
            "bus",
            numbers,
            Series("by principal angle", "bars", "reference", by_angle),
            Series("above noise and load variation", "dots", "ours", above_noise),
            in_full=label,
        ),
        chart("Confused pairs that call for different sheds", "bus", numbers, costly, in_full=label),
    ]


def loading_rows(outages: list[dict[str, Any]]) -> dict[str, Any]:
    """The outages worst first, those that matter apart from the rest, and the scale of their bars."""

    def worst(outage: dict[str, Any]) -> float:
        return float((outage.get("loading_before_pct") or [0])[-1])

    def matters(outage: dict[str, Any]) -> bool:
        return bool(outage.get("overloading") or outage.get("needless_shed_pct"))

    ranked = sorted((outage for outage in outages if outage["samples"]), key=worst, reverse=True)
    seen = [v for o in ranked for k in ("loading_before_pct", "loading_after_pct") for v in o[k] or ()]
    return {
        "stressed": [outage for outage in ranked if matters(outage)],
        "calm": [outage for outage in ranked if not matters(outage)],
        "ticks": _loading_ticks(min([99, *seen]), max([101, *seen])),
    }


def _loading_ticks(low: float, high: float) -> list[int]:
    """The ends of the scale, the limit, and the ticks between that have room for their text."""
    first = max((tick for tick in _LOADING_TICKS_PCT if tick <= low), default=_LOADING_TICKS_PCT[0])
    last = min((tick for tick in _LOADING_TICKS_PCT if tick >= high), default=_LOADING_TICKS_PCT[-1])
    kept, room = {first, 100, last}, (last / first) ** 0.13
    for tick in _LOADING_TICKS_PCT:
        if first < tick < last and all(max(tick / other, other / tick) > room for other in kept):
            kept.add(tick)
    return sorted(kept)
