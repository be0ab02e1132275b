"""The report in a few lines of text."""

from typing import Any

from gridshed_trainer.evaluation.comparison import side_by_side
from gridshed_trainer.evaluation.schedule import GENERATORS
from gridshed_trainer.evaluation.wording import (
    COMPARED,
    IN_TIME_DOMAIN,
    MODES,
    TRIAL_MODES,
    VIOLATIONS,
    main_group,
    remedy,
    revised,
    titled_rates,
)

_COLUMNS = (
    ("relieved %", "relieved_pct", ".1f"),
    ("worst line %", "worst_loading_pct", ".1f"),
    ("shed MW", "mean_shed_mw", ".1f"),
    ("× optimum", "shed_ratio", ".2f"),
    ("needless %", "needless_shed_pct", ".2f"),
)
_NAMED_OUTAGES = 12


def describe_closed_loop(loop: dict[str, Any]) -> list[str]:
    lines = []
    for name, group in loop["groups"].items():
        lines += [
            "",
            f"{name.replace('_', ' ')}: {group['samples']} fresh samples on snapshots, "
            f"{group['overloading']} overloading, {group['harmless']} harmless; "
            f"{group['collapsed']} more collapse",
            " " * 22 + "".join(f"{title:>14}" for title, _, _ in _COLUMNS),
        ]
        for strategy, scores in group["strategies"].items():
            cells = "".join(f"{_figure(scores[key], spec):>14}" for _, key, spec in _COLUMNS)
            lines.append(f"  {strategy.replace('_', ' ').replace('pct', '%'):<20}{cells}")
    if uncovered := [outage for outage in loop["outages"] if outage["uncovered"]]:
        remedies = {
            entry["name"]: f" (with no power flow it is {remedy(entry)})"
            for entry in loop.get("collapses", ())
        }
        lines += ["", "not covered:"]
        lines += [
            f"  {o['name']}: {o['uncovered']}{remedies.get(o['name'], '')}"
            for o in uncovered[:_NAMED_OUTAGES]
        ]
        if len(uncovered) > _NAMED_OUTAGES:
            lines.append(f"  and {len(uncovered) - _NAMED_OUTAGES} more, which the report names")
    return lines


def describe_through_time(timed: dict[str, Any]) -> list[str]:
    main = main_group(timed)
    lines = [
        "",
        f"through time, with prediction alone ({(main or 'no_outages').replace('_', ' ')}):",
    ]
    for title, rate in titled_rates(timed):
        if rate["of"]:
            lines.append(
                f"  {title.lower():<48}{rate['pct']:7.2f}%{rate['count']:>7} of {rate['of']:<6}"
                f" 95% interval {rate['low_pct']:.2f} to {rate['high_pct']:.2f}"
            )
    if main and (relief_s := timed["groups"][main]["relief_s"]):
        lines.append(f"  time to relief: median {relief_s['median']:g} s, longest {relief_s['longest']:g} s")
    if (ratio := timed["groups"].get(GENERATORS, {}).get("agents", {}).get("uniform_shed_ratio")) is not None:
        lines.append(f"  generator outages: {ratio:.2f} times the shed of the same share off every load")
    return lines + _describe_correction(timed)


def _describe_correction(timed: dict[str, Any]) -> list[str]:
    if not (columns := side_by_side(timed)):
        return []
    lines = [
        "",
        f"{'the same samples, with the correction:':<40}" + "".join(f"{MODES[m]:>22}" for m in columns),
    ]
    for key, (title, spec, unit) in COMPARED.items():
        cells = (_cell(column[key], spec, unit) for column in columns.values())
        lines.append(f"  {title.lower():<38}" + "".join(f"{cell:>22}" for cell in cells))
    return lines


def _describe_survey(survey: dict[str, Any]) -> list[str]:
    lines = ["", f"the trials are drawn from a survey of {survey['samples']} samples, and weighted back:"]
    for kind, found in survey["violations"].items():
        modes = found["modes"].values()
        relieved = "".join(f"{_cell(one['relieved'], '.1f', '%'):>22}" for one in modes)
        ratios = "".join(f"{_figure(one['shed_ratio'], '.2f'):>22}" for one in modes)
        lines += [
            f"  {VIOLATIONS[kind].lower()}: {found['share']['pct']:.1f}% of the curable overloads",
            f"{'    relieved':<40}{relieved}",
            f"{'    shed ÷ the central optimum':<40}{ratios}",
        ]
    return lines + [f"  {revised(survey)}"] * bool(survey["changes"])


def describe_dynamics(section: dict[str, Any]) -> list[str]:
    modes = section["modes"]
    lines = [
        "",
        f"in the time domain: {section['overloading']} curable overloads and {section['harmless']} harmless "
        f"outages, {section['after_fault']} of them after a fault",
        " " * 42 + "".join(f"{TRIAL_MODES[mode]:>22}" for mode in modes),
    ]
    for key, (title, spec, unit) in IN_TIME_DOMAIN.items():
        cells = (_cell(scores[key], spec, unit) for scores in modes.values())
        lines.append(f"  {title.lower():<40}" + "".join(f"{cell:>22}" for cell in cells))
    return lines + [
        f"  trials with a run that ended because {cause}: {n}" for cause, n in section["lost"].items()
    ]


def _cell(value: dict[str, Any] | float | None, spec: str, unit: str) -> str:
    if not isinstance(value, dict):
        return "-" if value is None else f"{value:{spec}}{unit}"
    if "median" in value:
        return f"{value['median']:{spec}}{unit} (≤ {value['longest']:{spec}})"
    return f"{value['pct']:{spec}}{unit} ({value['count']} of {value['of']})" if value["of"] else "-"


def describe_conditions(conditions: dict[str, Any]) -> list[str]:
    lines = [f"the figures hold for {conditions['range']}"]
    if conditions["points"] is not None:
        lines.append(f"  measured at {conditions['points']} operating points that training never saw")
    lines += [
        f"  points skipped: {bad['points']}, such as {bad['first']}: {bad['cause']}"
        for bad in conditions["bad_points"]
    ]
    return lines + [
        f"  samples left out: {count}, as {cause}" for cause, count in conditions["left_out"].items()
    ]


def describe_report(report: dict[str, Any]) -> list[str]:
    gate, quiet = report["gate"], report["quiet"]
    lines = [
        f"α error {_figure(report['alpha_error_pct'], '.2f')}%, shed error "
        f"{_figure(report['shed_mae_mw'], '.3f')} MW, on {report['accuracy']['test_samples']} test samples",
        *describe_closed_loop(report["closed_loop"]),
        *(describe_through_time(report["through_time"]) if "through_time" in report else ()),
        *(_describe_survey(report["survey"]) if "survey" in report else ()),
        *(describe_dynamics(report["dynamics"]) if "dynamics" in report else ()),
        "",
    ]
    if steps := report["accuracy"].get("no_action_shed_pct"):
        shares = ", ".join(f"{kind.replace('_', ' ')} {share:.2f}%" for kind, share in steps.items())
        lines.append(f"sheds on test samples without an outage: {shares}")
    if quiet["sheds"] is not None:
        lines.append(f"{quiet['sheds']} sheds in {quiet['hours']:g} quiet h at {len(quiet['buses'])} buses")
    if "conditions" in report:
        lines += describe_conditions(report["conditions"])
    if gate.get("default"):
        lines.append("the study states no `gate`, so the default gate was used")
    if not gate["checks"]:
        return [*lines, "cleared without a check: the study states no `gate`"]
    if gate["cleared"]:
        return [*lines, "cleared: every threshold of the gate is met"]
    return [*lines, "NOT CLEARED", *(f"  {miss}" for miss in gate["misses"])]


def _figure(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)
