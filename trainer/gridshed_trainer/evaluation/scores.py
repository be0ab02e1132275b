"""From trials to the figures of the report. A figure with no case to rest on is None."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from gridshed_trainer.evaluation.trials import AGENTS, NO_ACTION, OPTIMUM, UNIFORM, Trial
from gridshed_trainer.evaluation.trials import NEEDLESS_MW as NEEDLESS_MW
from gridshed_trainer.grid.case import Case

# An outage is covered if the agents relieve this share of its overloading samples.
_COVERED_PCT = 90.0
_ABSENT_SHARE = 0.05  # of the optimal shed: with more at buses that have no model, they are the cause
_SMALLEST_SHED_MW = 0.05
_NOTHING = 1e-3
_COLLAPSES = "the grid collapses before any agent can act"


def percent(flags: Sequence[bool]) -> float | None:
    return 100 * int(sum(flags)) / len(flags) if flags else None


def overloading(trials: Sequence[Trial]) -> list[Trial]:
    return [trial for trial in trials if trial.overloading]


def weighted_mean(trials: Sequence[Trial], value: Callable[[Trial], float]) -> float | None:
    if not trials:
        return None
    return float(sum(t.weight * value(t) for t in trials) / sum(t.weight for t in trials))


def _share_pct(trials: Sequence[Trial], counts: Callable[[Trial], bool]) -> float | None:
    if len({trial.weight for trial in trials}) <= 1:
        return percent(list(map(counts, trials)))
    return 100 * (weighted_mean(trials, counts) or 0.0)


def strategy_scores(trials: Sequence[Trial], strategy: str) -> dict[str, float | None]:
    """The ratios take in every sample that has an optimum, so needless sheds count against them too."""
    stressed, harmless = overloading(trials), [trial for trial in trials if trial.harmless]
    curable = [trial for trial in stressed if trial.curable]
    needless = [trial.results[strategy].shed_mw for trial in harmless]
    # Acting on a secure grid can overload it, so the worst line is taken over every sample.
    solved = [trial.results[strategy] for trial in trials if trial.results[strategy].solved]

    return {
        "relieved_pct": _share_pct(stressed, lambda t: t.results[strategy].secure),
        "worst_loading_pct": 100 * max(result.loading for result in solved) if solved else None,
        "unsolved": len(trials) - len(solved),
        "made_insecure": sum(t.results[NO_ACTION].secure and not t.results[strategy].secure for t in trials),
        "mean_shed_mw": weighted_mean(stressed, lambda t: t.results[strategy].shed_mw),
        "shed_ratio": _ratio(trials, "shed_mw", strategy, OPTIMUM),
        "cost_ratio": _ratio(trials, "cost_per_hour", strategy, OPTIMUM),
        "needless_shed_pct": _share_pct(harmless, lambda t: t.results[strategy].shed_mw > NEEDLESS_MW),
        "largest_needless_shed_mw": max(needless, default=None),
        "curable_relieved_pct": _share_pct(curable, lambda t: t.results[strategy].secure),
        "needless_reserve_pct": _share_pct(harmless, lambda t: t.results[strategy].reserve_mw > NEEDLESS_MW),
        "mean_needless_reserve_mw": weighted_mean(harmless, lambda t: t.results[strategy].reserve_mw),
        "uniform_shed_ratio": _ratio(trials, "shed_mw", strategy, UNIFORM),
    }


def _ratio(trials: Sequence[Trial], field: str, strategy: str, reference: str) -> float | None:
    """Over the samples that the reference leaves secure."""
    comparable = [t for t in trials if reference in t.results and t.results[reference].secure]
    ours, theirs = (
        sum(t.weight * getattr(t.results[name], field) for t in comparable) for name in (strategy, reference)
    )
    if theirs > _NOTHING:
        return float(ours / theirs)
    return 1.0 if ours <= _NOTHING and overloading(comparable) else None


def group_scores(trials: Sequence[Trial], drawn: int, strategies: Sequence[str]) -> dict[str, Any]:
    return {
        "outages": len({trial.contingency for trial in trials}),
        "samples": len(trials),
        "collapsed": drawn - len(trials),
        "overloading": len(overloading(trials)),
        "curable": sum(trial.curable for trial in trials),
        "harmless": sum(trial.harmless for trial in trials),
        "mean_lost_load_mw": weighted_mean(trials, lambda trial: trial.lost_load_mw),
        "alarm_pct": _share_pct(trials, lambda trial: trial.alarms > 0),
        "strategies": {strategy: strategy_scores(trials, strategy) for strategy in strategies},
    }


def outage_scores(
    case: Case, trials: Sequence[Trial], drawn: int, modelled: Collection[int]
) -> dict[str, Any]:
    """For the trials of one outage. `modelled` are the buses that have an agent."""
    scores: dict[str, Any] = {"samples": len(trials), "collapsed": drawn - len(trials)}
    if not trials:
        return scores | {"uncovered": _COLLAPSES if drawn else None}
    agents, stressed = strategy_scores(trials, AGENTS), overloading(trials)
    for key, strategy in (("before", NO_ACTION), ("after", AGENTS)):
        worst = [100 * trial.results[strategy].loading for trial in trials if trial.results[strategy].solved]
        scores[f"loading_{key}_pct"] = np.percentile(worst, (0, 50, 100)).round(2).tolist() if worst else None
    sheds = np.mean([[t.shed_by_bus[name] for name in (AGENTS, OPTIMUM)] for t in stressed or trials], axis=0)
    scores["sheds"] = [
        {"bus": int(bus), "agents_mw": round(float(ours), 2), "optimum_mw": round(float(best), 2)}
        for bus, ours, best in zip(case.buses.number, *sheds, strict=True)
        if max(ours, best) >= _SMALLEST_SHED_MW
    ]
    absent_mw = sheds[1, ~np.isin(case.buses.number, list(modelled))].sum()
    too_few = bool(absent_mw > _ABSENT_SHARE * sheds[1].sum() + _NOTHING)
    return scores | {
        "overloading": len(stressed),
        "harmless": sum(trial.harmless for trial in trials),
        "lost_load_mw": float(np.mean([trial.lost_load_mw for trial in trials])),
        "relieved_pct": agents["relieved_pct"],
        "curable": sum(trial.curable for trial in stressed),
        "needless_shed_pct": agents["needless_shed_pct"],
        "uncovered": _why_uncovered(stressed, drawn - len(trials), too_few),
    }


def _why_uncovered(stressed: Sequence[Trial], collapsed: int, too_few_agents: bool) -> str | None:
    failed = [trial for trial in stressed if not trial.results[AGENTS].secure]
    if 100 * (len(failed) + collapsed) <= (100 - _COVERED_PCT) * (len(stressed) + collapsed):
        return None
    if collapsed >= len(failed):
        return _COLLAPSES
    if 2 * sum(not trial.results[OPTIMUM].solved for trial in failed) >= len(failed):
        return "reserves and sheddable load cannot relieve it, even with central control"
    if too_few_agents:
        return "buses that have no model would have to shed"
    if 2 * sum(trial.results[AGENTS].cost_per_hour == 0 for trial in failed) >= len(failed):
        return "from local data, no agent tells it from a harmless outage"
    return "local data does not give the size of the overload closely enough"
