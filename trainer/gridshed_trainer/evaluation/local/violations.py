"""The overloads by the kind of limit that they break, and by the price of their cure."""

from collections.abc import Mapping, Sequence
from typing import Any

from gridshed_agent.core.rounds import CorrectionPlan, Mode
from gridshed_trainer.evaluation.comparison import CORRECTING
from gridshed_trainer.evaluation.local.survey import Aftermath
from gridshed_trainer.evaluation.rates import rate
from gridshed_trainer.evaluation.scores import strategy_scores, weighted_mean
from gridshed_trainer.evaluation.timed_scores import Timed
from gridshed_trainer.evaluation.trials import AGENTS, OPTIMUM, Trial

AFFORDABLE, _DEAR = "affordable", "dear"


def by_violation(by_mode: Mapping[Mode, Sequence[Timed]], aftermaths: Sequence[Aftermath]) -> dict[str, Any]:
    """Every mode lists the same samples, and `aftermaths` are theirs. Only the curable ones are scored."""
    trials = [one.trial for one in by_mode["off"]]
    kinds = [_kind(trial, aftermath) for trial, aftermath in zip(trials, aftermaths, strict=True)]
    curable = [k for k, trial in enumerate(trials) if trial.curable]
    found = {}
    for kind in (AFFORDABLE, _DEAR, Aftermath.HIGH_VOLTAGE):
        if not (own := [k for k in curable if kinds[k] == kind]):
            continue
        found[str(kind)] = {
            "share": rate([kinds[k] == kind for k in curable], [trials[k].weight for k in curable]),
            "optimum_shed_mw": weighted_mean([trials[k] for k in own], lambda t: t.results[OPTIMUM].shed_mw),
            "modes": {mode: _scores([timed[k] for k in own]) for mode, timed in by_mode.items()},
        }
    return found


def affordable_headline(violations: Mapping[str, Any]) -> dict[str, float | None]:
    figures = {}
    for mode, scores in violations.get(AFFORDABLE, {"modes": {}})["modes"].items():
        if mode in CORRECTING:
            figures[f"{mode}_affordable_relieved_pct"] = scores["relieved"]["pct"]
            figures[f"{mode}_affordable_shed_ratio"] = scores["shed_ratio"]
    return figures


def _kind(trial: Trial, aftermath: Aftermath) -> str:
    """On a large grid the AC-OLS can cure much with a GW from buses that hardly have an effect."""
    if aftermath is Aftermath.HIGH_VOLTAGE:
        return aftermath
    return _DEAR if trial.price > CorrectionPlan.max_price else AFFORDABLE


def _scores(timed: Sequence[Timed]) -> dict[str, Any]:
    trials = [one.through_time for one in timed]
    return {
        "relieved": rate([t.results[AGENTS].secure for t in trials], [t.weight for t in trials]),
        "shed_ratio": strategy_scores(trials, AGENTS)["shed_ratio"],
    }
