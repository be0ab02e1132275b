"""Loading against time in the worst events, with a line for each mode of correction."""

from dataclasses import dataclass
from typing import Any

from gridshed_trainer.report.charts import round_ticks
from gridshed_trainer.report.curves import BOTTOM, LEFT, RIGHT, TOP

_LIMIT_PCT = 100.0


@dataclass(frozen=True)
class CoursePlot:
    """In the drawing's own coordinates."""

    event: dict[str, Any]
    levels: list[tuple[float, str]]
    labels: list[tuple[float, str]]
    limit: float
    paths: dict[str, str]  # by mode


def course_plot(event: dict[str, Any]) -> CoursePlot | None:
    """For an entry of `worst_events`. A course is empty if the grid collapsed."""
    courses = {mode: one["loading_pct"] for mode, one in event["modes"].items() if any(one["loading_pct"])}
    if not courses:
        return None
    values = [_LIMIT_PCT, *(value for course in courses.values() for value in course)]
    levels = round_ticks(min(values) - 1, max(values))
    times = round_ticks(0, event["step_s"] * max(map(len, courses.values())))

    def x(time_s: float) -> float:
        return round(LEFT + time_s / times[-1] * (RIGHT - LEFT), 1)

    def y(value: float) -> float:
        return round(BOTTOM - (value - levels[0]) / (levels[-1] - levels[0]) * (BOTTOM - TOP), 1)

    def path(course: list[float]) -> str:
        return "M" + "L".join(f"{x(i * event['step_s'])} {y(value)}" for i, value in enumerate(course))

    return CoursePlot(
        event,
        [(y(level), f"{level:g}") for level in levels],
        [(x(time_s), f"{time_s:g}") for time_s in times],
        y(_LIMIT_PCT),
        {mode: path(course) for mode, course in courses.items()},
    )
