"""What a dataset came to: its counts, the samples that failed, and the audit of the fast solver."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from gridshed_trainer.data.layout import Layout, SolveResult
from gridshed_trainer.data.plan import Kind
from gridshed_trainer.data.store import Dataset

_NAMED_POINTS = 10


def summarise(dataset: Dataset) -> dict[str, Any]:
    notes, outcome = dataset.notes(), dataset.read_row(Layout.OUTCOME)
    kinds: Counter[str] = Counter()
    for scenario, count in zip(dataset.scenarios, np.bincount(dataset.scenario_of).tolist(), strict=False):
        kinds[scenario.kind] += count
    is_outage = np.array([scenario.kind is Kind.OUTAGE for scenario in dataset.scenarios])
    failures = Counter((scenario, cause) for scenario, _, cause in notes.failures)
    solves = notes.methods.total()
    compared = [audit for audit in notes.audits if audit.cost_pct is not None]
    return {
        "fingerprint": dataset.folder.name,
        "samples": len(dataset),
        "by_kind": dict(kinds),
        "action": int(np.sum(outcome == SolveResult.ACTION)),
        "no_action": int(np.sum(outcome == SolveResult.NO_ACTION)),
        "labelled_outages": int(np.sum(is_outage[dataset.scenario_of] & (outcome != SolveResult.FAILED))),
        "failed": len(notes.failures),
        "failures": [{"scenario": s, "cause": cause, "samples": n} for (s, cause), n in failures.items()],
        "skipped_points": [{"point": point, "cause": cause} for point, cause in dict.fromkeys(notes.skipped)],
        "solves_by_method": dict(notes.methods),
        "fallback_pct": 100 * notes.methods["ipopt"] / solves if solves else None,
        "audit": {
            "samples": len(compared),
            "unsolved_by_ipopt": len(notes.audits) - len(compared),
            **{
                f"largest_{key}": max((getattr(audit, key) for audit in compared), default=None)
                for key in ("cost_pct", "shed_mw", "alpha")
            },
        },
    }


def _skipped(points: Sequence[dict[str, str]]) -> list[str]:
    if not points:
        return []
    lines = [f"operating points skipped: {len(points)}"]
    lines += [f"  {entry['point']}: {entry['cause']}" for entry in points[:_NAMED_POINTS]]
    if len(points) > _NAMED_POINTS:
        lines.append(f"  and {len(points) - _NAMED_POINTS} more, which report.json names")
    return lines


def describe(summary: dict[str, Any]) -> list[str]:
    lines = [
        f"{summary['samples']} samples: {summary['action']} need action, "
        f"{summary['no_action']} need none, {summary['failed']} failed and have no label"
    ]
    by_cause: dict[str, list[dict[str, Any]]] = {}
    for failure in summary["failures"]:
        by_cause.setdefault(failure["cause"], []).append(failure)
    for cause, failures in by_cause.items():
        names = "; ".join(failure["scenario"] for failure in failures[:4])
        more = f"; and {len(failures) - 4} more" if len(failures) > 4 else ""
        lines.append(f"  {sum(failure['samples'] for failure in failures)} × {cause} ({names}{more})")
    lines += _skipped(summary.get("skipped_points", ()))
    if summary["fallback_pct"] is not None:
        lines.append(f"{summary['fallback_pct']:.2f}% of the solves fell back to Ipopt")
    if (audit := summary["audit"])["samples"]:
        lines.append(
            f"audit of {audit['samples']} against Ipopt, largest differences: "
            f"cost {audit['largest_cost_pct']:.2g}%, shed {audit['largest_shed_mw']:.2g} MW, "
            f"α {audit['largest_alpha']:.2g} $/MWh"
        )
    if audit["unsolved_by_ipopt"]:
        lines.append(f"Ipopt found no solution for {audit['unsolved_by_ipopt']} audited samples")
    return lines
