"""What has to be learnt anew after the rating or the status of a few branches has changed.

A revision always builds on a full build, never on another revision, so small changes cannot add up unseen.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.data.local.packing import Packer
from gridshed_trainer.grid.case import Case, Contingency
from gridshed_trainer.grid.dc_factors import DcGrid
from gridshed_trainer.study.study import Study

MOST_CHANGES = 5
# An outage has changed if it comes near a limit, and the loading that it leaves has moved by this much.
_NEAR_LOADING, _MOVED_LOADING = 0.92, 0.01
_STRONG = 3.0  # triggers, at a bus that may have to act on such an outage
_SHIFT_SHARE = 0.05  # of a line's rating: the flow that a switched branch at its own rating moves onto it
_MOST_SHARE, _FEWEST_BUSES = 0.08, 20  # for each change; the buses that it moves most come first


@dataclass(frozen=True)
class Revision:
    base: Path  # the dataset of the full build
    buses: frozenset[int]  # that get new networks
    outages: frozenset[Contingency]  # that these buses see
    changes: tuple[str, ...]


def grid_record(study: Study) -> dict[str, Any]:
    """What a manifest keeps of the branches, for a later revision to compare with."""
    return {
        "closed": study.grid.branches.in_service.tolist(),
        "rating_mva": study.limits.rate_mva.tolist(),
        "rating_before_mva": study.limits_before.rate_mva.tolist(),
    }


def changed_branches(study: Study, earlier: dict[str, Any]) -> dict[int, str]:
    """By position, each with its change in words."""
    now, changes = grid_record(study), {}
    for key, words in (("rating_before_mva", "its rating A"), ("rating_mva", "its rating")):
        for k in np.flatnonzero(np.not_equal(now[key], earlier[key])).tolist():
            changes[k] = f"branch {k + 1}: {words} went from {earlier[key][k]:g} to {now[key][k]:g} MVA"
    for k in np.flatnonzero(np.not_equal(now["closed"], earlier["closed"])).tolist():
        changes[k] = f"branch {k + 1} is now {'in' if now['closed'][k] else 'out of'} service"
    return dict(sorted(changes.items()))


def revise(
    study: Study,
    packer: Packer,
    outages: Sequence[Contingency],
    base: Path,
    earlier: dict[str, Any],
    earlier_pushed: dict[Contingency, float],
) -> Revision:
    """`earlier` is the base's `grid_record`, and `earlier_pushed` its screen at the nominal point."""
    case, changes = study.grid, changed_branches(study, earlier)
    lines, rows = case.branches, np.array(list(changes), np.int64)
    now = packer.screen.pushed(study.nominal)
    before = np.array([earlier_pushed.get(outage, 0.0) for outage in outages])
    moved = (np.abs(now - before) > _MOVED_LOADING) & (np.maximum(now, before) > _NEAR_LOADING)
    by_branch = _largest(packer.strength[:, moved], axis=1) / _STRONG
    switched = np.not_equal(lines.in_service, earlier["closed"])
    by_branch = np.maximum(by_branch, _shifts(case, switched) / _SHIFT_SHARE)
    by_branch[rows] = np.inf
    influence = np.zeros(len(case.buses))
    for ends in (lines.from_bus, lines.to_bus):
        np.maximum.at(influence, ends, by_branch)
    most = len(changes) * max(int(_MOST_SHARE * len(influence)), _FEWEST_BUSES)
    chosen = np.argsort(-influence, kind="stable")[: min(most, int((influence > 1).sum()))]

    at_chosen = np.isin(lines.from_bus, chosen) | np.isin(lines.to_bus, chosen)
    seen = moved | (_largest(packer.strength[at_chosen], axis=0) > 1)
    seen |= [at_chosen[[row - 1 for row in outage.branches]].any() for outage in outages]
    seen |= not seen.any()  # a study may list no outage near the change
    return Revision(
        base,
        frozenset(case.buses.number[chosen].tolist()),
        frozenset(outages[k] for k in np.flatnonzero(seen).tolist()),
        tuple(changes.values()),
    )


def _largest(sparse: Any, axis: int) -> Floats:
    if not sparse.shape[axis]:
        return np.zeros(sparse.shape[1 - axis])
    return np.asarray(sparse.max(axis=axis).toarray()).ravel()


def _shifts(case: Case, switched: Flags) -> Floats:
    """For each branch, the share of its rating that the switched ones move at most."""
    lines, rows = case.branches, np.flatnonzero(switched)
    if not len(rows):
        return np.zeros(len(lines))
    with_all = replace(case, branches=replace(lines, in_service=lines.in_service | switched))
    capacity_mw = np.bincount(case.generators.bus, np.maximum(case.generators.pmax_mw, 0.0), len(case.buses))
    rating = np.where(lines.rate_mva > 0, lines.rate_mva, lines.rate_mva.max() or 1.0)
    factors = DcGrid(with_all).single_outage_factors(rows, capacity_mw.astype(np.float64))
    return np.asarray(np.abs(factors * rating[rows]).max(axis=1) / rating)
