"""Outages that leave no power flow: which relays they are for, and the shed that restores one."""

from collections import Counter
from typing import Any

import numpy as np

from gridshed_trainer.data.events import SampleError, Simulator
from gridshed_trainer.evaluation.closed_loop import Snapshots
from gridshed_trainer.evaluation.trials import Collapse, at_point, sample_stream
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.ols.restore import restore
from gridshed_trainer.parallel import Workers
from gridshed_trainer.study.study import Study

_SAMPLES = 3  # of each outage
_DARK = "none"


def explain_collapses(study: Study, snapshots: Snapshots, workers: Workers) -> list[dict[str, Any]]:
    """For each outage of the study that collapsed in some sample."""
    by_outage: dict[Contingency, list[Collapse]] = {c: [] for c in snapshots.outages.named}
    for collapse in snapshots.batch.collapses:
        by_outage.get(collapse.contingency, []).append(collapse)
    tasks = [tuple(found[:_SAMPLES]) for found in by_outage.values() if found]
    # A few solves take less time than starting a worker does.
    explained = dict((workers if len(tasks) > 10 * workers.count else Workers(1)).run(_explain, study, tasks))
    return [entry for task in tasks if (entry := explained[task])]


def _explain(whole: Study, collapses: tuple[Collapse, ...]) -> dict[str, Any] | None:
    defences: Counter[str] = Counter()
    sheds_mw = []
    for contingency, _, (point, draw) in collapses:
        study = at_point(whole, point)
        try:
            pre, _ = Simulator(study, Contingency()).states(sample_stream(study, contingency, draw))
        except SampleError:  # it had no power flow before the outage either
            continue
        outage = Simulator(study, contingency, margin=0.0)
        found = restore(outage.flow, outage.solver, pre)
        defences[found.defence or _DARK] += 1
        if found.solution.status != "infeasible":
            sheds_mw.append(float(found.solution.shed_mw.sum()))
    if not defences:
        return None
    return {
        "name": str(collapses[0].contingency),
        "samples": defences.total(),
        "defence": defences.most_common(1)[0][0],
        "restored": len(sheds_mw),
        "shed_mw": round(float(np.mean(sheds_mw)), 2) if sheds_mw else None,
    }
