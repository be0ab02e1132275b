"""A trial in the time domain as three panels over one time axis: loading, frequency and the setpoints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gridshed_trainer.report.charts import round_ticks
from gridshed_trainer.report.curves import LEFT, RIGHT

HEIGHT, AXIS = 480, 438
_LOADING, _FREQUENCY, _SETPOINTS = (24, 186), (220, 310), (344, AXIS)  # the top and the bottom of each
# The clearing of a fault and a PMU's estimate of it give spikes, which would flatten all that follows.
_SPIKE_S = 0.45
_LIMIT_PCT = 100.0
_LEAST_BAND_HZ = 0.01

_Line = Sequence[tuple[float, float]]  # time and value


@dataclass(frozen=True)
class Panel:
    """In the drawing's own coordinates."""

    title: str
    top: float
    levels: list[tuple[float, str]]
    paths: list[tuple[str, str]]  # the classes of each line, and the line
    limit: float | None


@dataclass(frozen=True)
class TrialPlot:
    trial: dict[str, Any]
    labels: list[tuple[float, str]]
    panels: list[Panel]


def trial_plot(trial: dict[str, Any]) -> TrialPlot | None:
    """For an entry of `worst_trials`. None if the grid was lost at once."""
    runs = {
        mode: trial["modes"][mode] for mode in ("no_action", "off", "own", "peers") if mode in trial["modes"]
    }
    loading, frequency = (
        {
            mode: [((i + 1) * trial["step_s"], value) for i, value in enumerate(run[key])]
            for mode, run in runs.items()
        }
        for key in ("loading_pct", "freq_hz")
    )
    if not any(loading.values()):
        return None
    times = round_ticks(0, max(run["ended_s"] for run in runs.values()))
    setpoints = {
        f"{mode}{dashes}": _steps([(one[0], one[column]) for one in run["setpoints"]], run["ended_s"])
        for column, dashes in ((2, " reserve"), (1, ""))
        for mode, run in runs.items()
        if mode != "no_action"
    }
    (low_pct, high_pct), (low_hz, high_hz) = _span(loading), _span(frequency)
    most_mw = max((mw for line in setpoints.values() for _, mw in line), default=0.0)
    loading_span = min(low_pct, _LIMIT_PCT) - 1, max(high_pct, _LIMIT_PCT + 1)
    panels = [
        _panel("most loaded line, % of its rating", _LOADING, loading_span, times[-1], loading, _LIMIT_PCT),
        _panel(
            "frequency, Hz", _FREQUENCY, (low_hz, max(high_hz, low_hz + _LEAST_BAND_HZ)), times[-1], frequency
        ),
        _panel(
            "setpoints, MW: shed, and reserves dashed", _SETPOINTS, (0, max(most_mw, 1)), times[-1], setpoints
        ),
    ]
    return TrialPlot(trial, [(_across(time_s, times[-1]), f"{time_s:g}") for time_s in times], panels)


def _span(lines: Mapping[str, _Line]) -> tuple[float, float]:
    points = [point for line in lines.values() for point in line]
    values = [value for time_s, value in points if time_s > _SPIKE_S] or [value for _, value in points]
    return min(values), max(values)


def _steps(changes: _Line, end_s: float) -> _Line:
    line = [(0.0, 0.0)]
    for time_s, value in changes:
        line += [(time_s, line[-1][1]), (time_s, value)]
    return [*line, (end_s, line[-1][1])]


def _across(time_s: float, end_s: float) -> float:
    return round(LEFT + max(time_s, 0) / end_s * (RIGHT - LEFT), 1)


def _panel(
    title: str,
    box: tuple[int, int],
    span: tuple[float, float],
    end_s: float,
    lines: Mapping[str, _Line],
    limit: float | None = None,
) -> Panel:
    (top, bottom), levels = box, round_ticks(*span)

    def y(value: float) -> float:
        share = (value - levels[0]) / (levels[-1] - levels[0])
        return round(bottom - min(max(share, 0), 1) * (bottom - top), 1)

    paths = [
        (classes, "M" + "L".join(f"{_across(time_s, end_s)} {y(value)}" for time_s, value in line))
        for classes, line in lines.items()
        if line
    ]
    return Panel(title, top, [(y(level), f"{level:g}") for level in levels], paths, limit and y(limit))
