"""The demo's outcome as a plain SVG figure: the worst line on the left, sheds on the right."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from xml.sax.saxutils import escape

from gridshed_trainer.testbed.outcome import DemoResult

_WIDTH, _HEIGHT = 960, 400
_TOP, _BOTTOM = 136, 344
_INK, _MUTED, _RULE = "#1f2328", "#59636e", "#e1e4e8"
_GREY, _ORANGE, _BLUE = "#b4bcc6", "#d55e00", "#0072b2"
_SHOWN_BRANCHES, _SHOWN_BUSES = 4, 22
_SHOWN_MW = 0.005


@dataclass(frozen=True)
class _Series:
    name: str
    colour: str
    values: Sequence[float]


@dataclass(frozen=True)
class _Panel:
    left: float
    width: float
    title: str
    axis: str
    groups: Sequence[str]
    series: Sequence[_Series]
    limit: float | None = None  # drawn as a line; such a panel also prints its values


def draw(outcome: DemoResult) -> str:
    title = (
        f"{outcome.case} loses {outcome.outage}: the agents take the worst line "
        f"from {outcome.tripped.worst_pct:.1f}% to {outcome.final.worst_pct:.1f}%"
    )
    agents = f"{sum(bool(bus.meter) for bus in outcome.buses)} agents"
    agents += "".join(f", that of bus {bus} killed," for bus in outcome.killed)
    detail = f"{agents} shed {outcome.shed_mw:.1f} MW; the central optimum is {outcome.optimum_mw:.1f} MW."
    if outcome.relief_s:
        detail += f" The grid is within its limits from {outcome.relief_s:.1f} s after the trip."
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{_HEIGHT}" '
        f'viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" font-family="Helvetica, Arial, sans-serif">',
        f"<title>{escape(title)}</title>",
        f'<rect width="{_WIDTH}" height="{_HEIGHT}" rx="6" fill="#fff"/>',
        _text(24, 34, title, 18, bold=True),
        _text(24, 57, detail, 13, _MUTED),
        *(_course(outcome) if outcome.course else _panel(_loadings(outcome))),
        *_panel(_sheds(outcome)),
        "</svg>\n",
    ]
    return "\n".join(parts)


def _loadings(outcome: DemoResult) -> _Panel:
    worst = list(map(max, outcome.tripped.loading_pct, outcome.final.loading_pct))
    rows = sorted(range(len(worst)), key=lambda k: -worst[k])[:_SHOWN_BRANCHES]
    states = (
        ("before the trip", _GREY, outcome.intact),
        ("after the trip", _ORANGE, outcome.tripped),
        ("after the agents", _BLUE, outcome.final),
    )
    groups = ["{} ({}–{})".format(k + 1, *outcome.branch_ends[k]) for k in rows]
    series = [_Series(name, colour, [state.loading_pct[k] for k in rows]) for name, colour, state in states]
    return _Panel(56, 360, "Most loaded lines, % of rating", "branch (its buses)", groups, series, limit=100)


def _course(outcome: DemoResult) -> Iterator[str]:
    left, width, before_s = 56.0, 360.0, 1.0
    points = [(-before_s, outcome.intact.worst_pct), (0.0, outcome.intact.worst_pct), *outcome.course]
    values, end_s = [100.0, *(pct for _, pct in points)], points[-1][0]
    step = _tick_step(max(values) - min(values) + 1)
    low, high = math.ceil(min(values) / step - 1) * step, math.floor(max(values) / step + 1) * step

    def x(time_s: float) -> float:
        return left + width * (time_s + before_s) / (end_s + before_s)

    def y(pct: float) -> float:
        return _BOTTOM - (_BOTTOM - _TOP) * (pct - low) / (high - low)

    series = [_Series("as it went", _BLUE, ())]
    if outcome.predicted:
        series.append(_Series("where prediction alone would leave it", _ORANGE, ()))
    yield _text(left - 32, 94, "Worst line, % of rating", 14, bold=True)
    yield from _legend(_Panel(left, width, "", "", (), series))
    for level in (low + step * k for k in range(round((high - low) / step) + 1)):
        yield _rule(left, left + width, y(level), _RULE)
        yield _text(left - 8, y(level) + 4, f"{level:g}", 11, _MUTED, "end")
    for time_s in (_tick_step(end_s) * k for k in range(1 + int(end_s / _tick_step(end_s)))):
        yield _text(x(time_s), _BOTTOM + 17, f"{time_s:g}", 11, _INK, "middle")
    yield _rule(left, left + width, y(100), _INK, dashes="4 3")
    if outcome.predicted:
        yield _rule(
            x(max(outcome.delays_s, default=0)), left + width, y(outcome.predicted.worst_pct), _ORANGE
        )
    path = "L".join(f"{x(time_s):.1f} {y(pct):.1f}" for time_s, pct in points)
    yield f'<path d="M{path}" fill="none" stroke="{_BLUE}" stroke-width="2.5" stroke-linejoin="round"/>'
    yield _text(left + width / 2, _BOTTOM + 38, "seconds after the trip", 12, _MUTED, "middle")


def _sheds(outcome: DemoResult) -> _Panel:
    largest = sorted(outcome.buses, key=lambda bus: -max(bus.shed_mw, bus.optimum_mw))[:_SHOWN_BUSES]
    buses = [b for b in outcome.buses if b in largest and max(b.shed_mw, b.optimum_mw) >= _SHOWN_MW]
    series = [
        _Series("agents", _BLUE, [bus.shed_mw for bus in buses]),
        _Series("central optimum", _GREY, [bus.optimum_mw for bus in buses]),
    ]
    if outcome.corrected_s:
        series[0] = replace(series[0], name="after the correction")
        series.insert(0, _Series("predicted", _ORANGE, [bus.predicted_mw for bus in buses]))
    return _Panel(480, 456, "Load shed, MW", "bus", [str(bus.bus) for bus in buses], series)


def _panel(panel: _Panel) -> Iterator[str]:
    left, right = panel.left, panel.left + panel.width
    highest = max([panel.limit or _SHOWN_MW, *(value for series in panel.series for value in series.values)])
    step = _tick_step(highest)
    ticks = math.ceil(highest / step)
    scale = (_BOTTOM - _TOP) / (ticks * step)
    yield _text(left - 32, 94, panel.title, 14, bold=True)
    yield from _legend(panel)
    for tick in range(ticks + 1):
        y = _BOTTOM - tick * step * scale
        yield _rule(left, right, y, _RULE)
        yield _text(left - 8, y + 4, f"{tick * step:g}", 11, _MUTED, "end")
    if panel.limit:
        yield _rule(left, right, _BOTTOM - panel.limit * scale, _INK, dashes="4 3")
    yield from _bars(panel, scale)
    yield _text((left + right) / 2, _BOTTOM + 38, panel.axis, 12, _MUTED, "middle")


def _legend(panel: _Panel) -> Iterator[str]:
    x = panel.left - 32
    for series in panel.series:
        yield f'<rect x="{x:.1f}" y="106" width="10" height="10" fill="{series.colour}"/>'
        yield _text(x + 15, 115, series.name, 12, _MUTED)
        x += 32 + 5.8 * len(series.name)


def _bars(panel: _Panel, scale: float) -> Iterator[str]:
    slot = panel.width / max(len(panel.groups), 1)
    width = min(0.8 * slot / len(panel.series), 32)
    for i, group in enumerate(panel.groups):
        centre = panel.left + (i + 0.5) * slot
        yield _text(centre, _BOTTOM + 17, group, 11, _INK, "middle")
        for j, series in enumerate(panel.series):
            x, height = centre + (j - len(panel.series) / 2) * width, series.values[i] * scale
            yield (
                f'<rect x="{x:.1f}" y="{_BOTTOM - height:.1f}" width="{width - 1:.1f}" '
                f'height="{height:.1f}" fill="{series.colour}"/>'
            )
            # Inside the bar, where the limit's line cannot cross it.
            if panel.limit and height > 18:
                ink = _INK if series.colour == _GREY else "#fff"
                label = f"{series.values[i]:.0f}"
                yield _text(x + (width - 1) / 2, _BOTTOM - height + 13, label, 11, ink, "middle")


def _tick_step(highest: float) -> float:
    """1, 2 or 5 times a power of ten, for at most 8 steps."""
    unit = 10.0 ** math.floor(math.log10(highest / 8))
    return next(unit * factor for factor in (1, 2, 5, 10) if highest / (unit * factor) <= 8)


def _rule(left: float, right: float, y: float, colour: str, dashes: str = "none") -> str:
    return f'<path d="M{left:g} {y:.1f}H{right:g}" stroke="{colour}" stroke-dasharray="{dashes}"/>'


def _text(
    x: float, y: float, text: str, size: int, colour: str = _INK, anchor: str = "start", bold: bool = False
) -> str:
    weight = ' font-weight="bold"' if bold else ""
    return (
        f'<text x="{x:.1f}" y="{y:.1f}" font-size="{size}" fill="{colour}" text-anchor="{anchor}"{weight}>'
        f"{escape(text)}</text>"
    )
