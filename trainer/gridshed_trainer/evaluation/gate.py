"""The release gate: the study's thresholds, or the default ones, against the report's figures."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

from gridshed_trainer.evaluation.comparison import correction_headline
from gridshed_trainer.evaluation.dynamic_scores import dynamics_headline
from gridshed_trainer.evaluation.local.violations import affordable_headline
from gridshed_trainer.evaluation.schedule import BRANCHES, GENERATORS, UNLISTED, UNSEEN
from gridshed_trainer.evaluation.trials import AGENTS
from gridshed_trainer.study.settings import Gate

# For a study that states none. It stops models that are plainly unfit, on any grid and over any range.
DEFAULT_GATE = Gate(
    curable_relieved_pct_min=60,
    needless_shed_pct_max=2,
    untrained_needless_shed_pct_max=10,
    made_insecure_pct_max=0.5,
    disturbance_shed_pct_max=2,
    quiet_sheds_max=0,
)


def headline(report: dict[str, Any]) -> dict[str, float | None]:
    """The figures that a gate can name: through time, or from snapshots if the report has nothing else.

    The first six are of the branch outages that split nothing, or of the first group there is without them.
    All are of prediction alone, but for those that begin with the name of a correction or `dynamics`.
    """
    groups, timed = report["closed_loop"]["groups"], report.get("through_time")
    groups = {name: group for name, group in groups.items() if name != UNLISTED}
    by_group = {
        name: timed["groups"][name]["agents"] if timed else group["strategies"].get(AGENTS, {})
        for name, group in groups.items()
    }
    samples = sum(group["samples"] for group in groups.values())
    made_insecure = sum(scores.get("made_insecure", 0) for scores in by_group.values())
    generators, unseen = by_group.get(GENERATORS, {}), by_group.pop(UNSEEN, {})
    main = BRANCHES if BRANCHES in groups else next(iter(by_group), "")
    agents, counts = by_group.pop(main, {}), groups.get(main)
    no_action = report["accuracy"].get("no_action_shed_pct", {})
    figures = {
        "curable_relieved_pct": agents.get("curable_relieved_pct"),
        "relieved_pct": agents.get("relieved_pct"),
        # A collapse leaves no loading to measure, and must not pass for a low one.
        "worst_loading_pct": None if agents.get("unsolved") else agents.get("worst_loading_pct"),
        "shed_ratio": agents.get("shed_ratio"),
        "needless_shed_pct": agents.get("needless_shed_pct"),
        "collapsed_pct": counts and 100 * counts["collapsed"] / (counts["samples"] + counts["collapsed"]),
        "other_needless_shed_pct": _worst(scores.get("needless_shed_pct") for scores in by_group.values()),
        "unseen_needless_shed_pct": unseen.get("needless_shed_pct"),
        "untrained_needless_shed_pct": unseen.get("needless_shed_pct"),
        "no_action_shed_pct": _worst(no_action.values()),
        "disturbance_shed_pct": None,
        "made_insecure_pct": 100 * made_insecure / samples if samples else None,
        "generator_shed_ratio": generators.get("uniform_shed_ratio"),
        "quiet_sheds": report["quiet"]["sheds"],
        "alpha_error_pct": report["alpha_error_pct"],
        "shed_mae_mw": report["shed_mae_mw"],
    }
    if (survey := report.get("survey")) and main in survey["groups"]:
        figures["collapsed_pct"] = survey["groups"][main]["collapse"]
        figures |= affordable_headline(survey["violations"])
    if timed:
        kinds = {kind: found["pct"] for kind, found in timed["disturbances"].items()}
        figures["no_action_shed_pct"] = _worst((no_action | kinds).values())
        for key in ("untrained_needless_shed", "disturbance_shed", "made_insecure"):
            figures[f"{key}_pct"] = timed[key]["pct"]
    return figures | correction_headline(timed) | dynamics_headline(report.get("dynamics"))


def _worst(figures: Iterable[float | None]) -> float | None:
    return max((figure for figure in figures if figure is not None), default=None)


def apply_gate(stated: Gate, figures: dict[str, float | None]) -> dict[str, Any]:
    """The verdict of the study's gate, or of the default one if the study states no threshold."""
    if stated != Gate():
        return check_gate(stated, figures) | {"default": False}
    gate = DEFAULT_GATE
    # A study may list every harmless outage, or none. One of the two figures has to be measured.
    if figures["untrained_needless_shed_pct"] is None:
        gate = replace(gate, untrained_needless_shed_pct_max=None)
    elif figures["needless_shed_pct"] is None:
        gate = replace(gate, needless_shed_pct_max=None)
    return _verdict(gate, figures, "the default gate's ") | {"default": True}


def check_gate(gate: Gate, figures: dict[str, float | None]) -> dict[str, Any]:
    """A stated threshold whose figure could not be measured is missed."""
    return _verdict(gate, figures, "gate.")


def _verdict(gate: Gate, figures: dict[str, float | None], whose: str) -> dict[str, Any]:
    checks, misses = [], []
    for key, threshold in asdict(gate).items():
        if threshold is None:
            continue
        figure, _, side = key.rpartition("_")
        value = figures.get(figure)
        passed = value is not None and (value >= threshold if side == "min" else value <= threshold)
        checks.append({"key": key, "threshold": threshold, "value": value, "passed": passed})
        if not passed:
            found = "could not be measured" if value is None else f"is {value:.4g}"
            misses.append(f"{figure} {found}, and {whose}{key} is {threshold:g}")
    return {"cleared": not misses, "checks": checks, "misses": misses}
