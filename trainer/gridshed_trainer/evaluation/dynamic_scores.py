"""From scripted trials to the `dynamics` section of the report, and the figures that a gate can name."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from gridshed_trainer.evaluation.comparison import CORRECTING
from gridshed_trainer.evaluation.dynamic_trials import Played
from gridshed_trainer.evaluation.rates import rate
from gridshed_trainer.evaluation.scripted import TRACE_S, Run
from gridshed_trainer.evaluation.trials import NEEDLESS_MW
from gridshed_trainer.study.settings import TrialMode

# What a gate can name after `dynamics_own_` or `dynamics_peers_`, and where a mode's scores have it.
GATED = {
    "relieved_pct": ("relieved", "pct"),
    "shed_ratio": ("shed_ratio",),
    "needless_shed_pct": ("needless_shed", "pct"),
    "no_alarm_pct": ("left_without_alarm", "pct"),
    "lost": ("lost_after_action",),
    "first_setpoint_s": ("first_setpoint_s", "median"),
    "relief_s": ("relief_s", "median"),
}
_WORST_TRIALS = 4
_NOTHING_MW = 0.01


def dynamics_section(played: Sequence[Played], modes: Collection[TrialMode]) -> dict[str, Any]:
    harmless = sum(one.need.harmless for one in played)
    return {
        "overloading": len(played) - harmless,
        "harmless": harmless,
        "after_fault": sum(one.fault for one in played),
        "modes": {mode: mode_scores(played, mode) for mode in modes},
        "lost": dict(Counter(cause for one in played for cause in _causes(one))),
        "trials": [_entry(one, traced=False) for one in played],
        "worst_trials": [_entry(one, traced=True) for one in _worst(played, modes)],
    }


def dynamics_headline(section: Mapping[str, Any] | None) -> dict[str, float | None]:
    figures = {}
    for mode in CORRECTING:
        scores = section["modes"].get(mode) if section else None
        for name, keys in GATED.items() if scores else ():
            value: Any = scores
            for key in keys:
                value = value and value[key]
            figures[f"dynamics_{mode}_{name}"] = value
    return figures


def mode_scores(played: Sequence[Played], mode: TrialMode) -> dict[str, Any]:
    """A grid that is lost whatever the agents do is in no rate. One that is lost after an action fails."""
    kept = [(one, one.runs[mode]) for one in played if not is_lost_anyway(one, mode)]
    overloads = [(one, run) for one, run in kept if not one.need.harmless]
    harmless = [run for one, run in kept if one.need.harmless]
    # An outage that is harmless at steady state may still leave a violation here, which needs an alarm.
    violating = [run for one, run in kept if not (one.need.harmless and run.relieved)]
    optimum_mw = sum(one.need.optimum_mw for one, _ in overloads)
    shed_mw = sum(run.shed_mw for _, run in overloads)
    return {
        "relieved": rate([run.relieved for _, run in overloads]),
        "relieved_after_fault": rate([run.relieved for one, run in overloads if one.fault]),
        "lost_anyway": len(played) - len(kept),
        "lost_after_action": sum(run.lost is not None for _, run in kept),
        "mean_shed_mw": shed_mw / len(overloads) if overloads else None,
        "shed_ratio": shed_mw / optimum_mw if optimum_mw > _NOTHING_MW else None,
        "needless_shed": rate([run.shed_mw > NEEDLESS_MW for run in harmless]),
        "harmless_left_violated": rate([not run.relieved for run in harmless]),
        "left_without_alarm": rate([not (run.relieved or run.alarms) for run in violating]),
        "first_setpoint_s": _spread([run.first_setpoint_s for _, run in overloads]),
        "relief_s": _spread([run.relief_s for _, run in overloads]),
    }


def is_lost_anyway(one: Played, mode: TrialMode) -> bool:
    run = one.runs[mode]
    return bool(run.lost and (run.first_setpoint_s is None or one.runs["no_action"].lost))


def _causes(one: Played) -> list[str]:
    return sorted({run.lost for run in one.runs.values() if run.lost})


def _spread(times_s: Sequence[float | None]) -> dict[str, float] | None:
    if not (known := [time_s for time_s in times_s if time_s is not None]):
        return None
    return dict(
        zip(("median", "95", "longest"), np.percentile(known, (50, 95, 100)).round(2).tolist(), strict=True)
    )


def _worst(played: Sequence[Played], modes: Collection[TrialMode]) -> list[Played]:
    """Those that fail in most modes, and among equals the most overloaded; an outage once."""

    def failures(one: Played) -> int:
        runs = (one.runs[mode] for mode in modes if mode != "no_action" and not is_lost_anyway(one, mode))
        return sum(not run.relieved or (one.need.harmless and run.shed_mw > NEEDLESS_MW) for run in runs)

    drawn = [one for one in played if not all(is_lost_anyway(one, mode) for mode in modes)]
    first: dict[str, Played] = {}
    for one in sorted(drawn, key=lambda one: (-failures(one), -one.need.loading)):
        first.setdefault(one.name, one)
    return list(first.values())[:_WORST_TRIALS]


def _entry(one: Played, traced: bool) -> dict[str, Any]:
    return {
        "name": one.name,
        **asdict(one.case.outage),
        "point": one.case.point,
        "harmless": one.need.harmless,
        "fault": one.fault,
        "steady_loading_pct": round(100 * one.need.loading, 1),
        "optimum_shed_mw": round(one.need.optimum_mw, 2),
        **({"step_s": TRACE_S} if traced else {}),
        "modes": {mode: _figures(run) | (_lines(run) if traced else {}) for mode, run in one.runs.items()},
    }


def _figures(run: Run) -> dict[str, Any]:
    return {
        "lost": run.lost,
        "relief_s": run.relief_s,
        "first_setpoint_s": run.first_setpoint_s,
        "shed_mw": round(run.shed_mw, 2),
        "final_loading_pct": round(100 * run.loading, 1),
        "alarms": run.alarms,
        "ended_s": round(run.ended_s, 2),
    }


def _lines(run: Run) -> dict[str, Any]:
    loading_pct, freq_hz, setpoints = run.trace
    return {
        "loading_pct": list(loading_pct),
        "freq_hz": list(freq_hz),
        "setpoints": list(map(list, setpoints)),
    }
