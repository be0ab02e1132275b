"""The release gate: the study's thresholds against the report's figures."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from gridshed_trainer.evaluation.closed_loop import BRANCHES, UNSEEN
from gridshed_trainer.evaluation.trials import AGENTS
from gridshed_trainer.study.settings import Gate


def headline(report: dict[str, Any]) -> dict[str, float | None]:
    """The figures that a gate can name.

    The first five are of the branch outages that split nothing, or of the first group there is without them.
    """
    groups = report["closed_loop"]["groups"]
    by_group = {name: group["strategies"].get(AGENTS, {}) for name, group in groups.items()}
    unseen = by_group.pop(UNSEEN, {})
    main = BRANCHES if BRANCHES in groups else next(iter(by_group))
    agents, counts = by_group.pop(main), groups[main]
    samples = sum(group["samples"] for group in groups.values())
    made_insecure = sum(scores.get("made_insecure", 0) for scores in (agents, unseen, *by_group.values()))
    return {
        "relieved_pct": agents.get("relieved_pct"),
        # A collapse leaves no loading to measure, and must not pass for a low one.
        "worst_loading_pct": None if agents.get("unsolved") else agents.get("worst_loading_pct"),
        "shed_ratio": agents.get("shed_ratio"),
        "needless_shed_pct": agents.get("needless_shed_pct"),
        "collapsed_pct": 100 * counts["collapsed"] / (counts["samples"] + counts["collapsed"]),
        "other_needless_shed_pct": _worst(scores.get("needless_shed_pct") for scores in by_group.values()),
        "unseen_needless_shed_pct": unseen.get("needless_shed_pct"),
        "no_action_shed_pct": _worst(report["accuracy"].get("no_action_shed_pct", {}).values()),
        "made_insecure_pct": 100 * made_insecure / samples if samples else None,
        "quiet_sheds": report["quiet"]["sheds"],
        "alpha_error_pct": report["alpha_error_pct"],
        "shed_mae_mw": report["shed_mae_mw"],
    }


def _worst(figures: Iterable[float | None]) -> float | None:
    return max((figure for figure in figures if figure is not None), default=None)


def check_gate(gate: Gate, figures: dict[str, float | None]) -> dict[str, Any]:
    """A stated threshold whose figure could not be measured is missed."""
    checks, misses = [], []
    for key, threshold in asdict(gate).items():
        if threshold is None:
            continue
        figure, _, side = key.rpartition("_")
        value = figures[figure]
        passed = value is not None and (value >= threshold if side == "min" else value <= threshold)
        checks.append({"key": key, "threshold": threshold, "value": value, "passed": passed})
        if not passed:
            found = "could not be measured" if value is None else f"is {value:.4g}"
            misses.append(f"{figure} {found}, and gate.{key} is {threshold:g}")
    return {"cleared": not misses, "checks": checks, "misses": misses}
