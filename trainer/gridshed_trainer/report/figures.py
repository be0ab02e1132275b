"""Which charts the page shows, from the figures of report.json."""

from typing import Any

from gridshed_trainer.report.charts import Chart, Series, chart, ticks

_QUANTITIES = (("alpha", "α", "$/MWh"), ("shed_mw", "shed", "MW"))
_BOX = ("5", "25", "50", "75", "95")
# Past this the scale of the loading bars would hide what happens around the limit.
_HIGHEST_LOADING_PCT = 300


def accuracy_charts(accuracy: dict[str, Any]) -> dict[str, list[Chart | None]]:
    charts: dict[str, list[Chart | None]] = {"means": [], "boxes": [], "trace": []}
    for key, name, unit in _QUANTITIES:
        buses = [bus for bus in accuracy["buses"] if key == "alpha" or bus["has_load"]]
        numbers, errors = [bus["bus"] for bus in buses], [bus[key] for bus in buses]
        true = Series("true", "bars", "reference", [[e["mean_true"] for e in errors]])
        predicted = Series("predicted", "dots", "ours", [[e["mean_predicted"] for e in errors]])
        charts["means"].append(chart(f"Mean {name}, {unit}", "bus", numbers, true, predicted))
        percentiles = [[e["error_percentiles"][p] for e in errors] for p in _BOX]
        boxes = Series("percentiles 5, 25, 50, 75, 95", "boxes", "ours", percentiles)
        charts["boxes"].append(chart(f"Absolute error of {name}, {unit}", "bus", numbers, boxes))
        if trace := accuracy["trace"]:
            charts["trace"] += _trace_charts(trace[key], f"{name} at bus {trace['bus']}, {unit}")
    return charts


def _trace_charts(series: dict[str, list[float]], subject: str) -> list[Chart | None]:
    true, predicted = series["true"], series["predicted"]
    samples = range(1, len(true) + 1)
    error = [None if None in pair else pair[1] - pair[0] for pair in zip(true, predicted, strict=True)]
    both = Series("true", "line", "reference", [true]), Series("predicted", "dots", "ours", [predicted])
    errors = Series("predicted − true", "bars", "ours", [error])
    return [
        chart(f"True and predicted {subject}", "sample", samples, *both),
        chart(f"Error of {subject}", "sample", samples, errors),
    ]


def training_chart(training: list[dict[str, Any]]) -> Chart | None:
    seconds = Series("seconds", "bars", "ours", [[bus["seconds"] for bus in training]])
    return chart("Training time, s", "bus", [bus["bus"] for bus in training], seconds)


def identifiability_charts(result: dict[str, Any] | None) -> list[Chart | None]:
    if not result or not result["pairs"]:
        return []
    buses, numbers = result["buses"], [bus["bus"] for bus in result["buses"]]
    by_angle, above_noise = (
        [[100 * bus[key] / result["pairs"] for bus in buses]] for key in ("distinct_pairs", "separated_pairs")
    )
    costly = Series("pairs", "bars", "ours", [[bus["costly_pairs"] or None for bus in buses]])
    return [
        chart(
            "Pairs of outages told apart, %",
            "bus",
            numbers,
            Series("by principal angle", "bars", "reference", by_angle),
            Series("above noise and load variation", "dots", "ours", above_noise),
        ),
        chart("Confused pairs that call for different sheds", "bus", numbers, costly),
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
        "ticks": ticks(min([90, *seen]), min(max([110, *seen]), _HIGHEST_LOADING_PCT)),
    }
