"""Turns the entries of a study's `contingencies` into outages."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from gridshed_trainer.data.sampling import stream
from gridshed_trainer.data.screening import Screen, is_harmless
from gridshed_trainer.grid.case import Case, Contingency
from gridshed_trainer.ols.security import is_secure
from gridshed_trainer.study.settings import ContingencyEntry
from gridshed_trainer.study.study import Study

# A screen looks at no more than this many pairs for each one asked for.
SCREEN_TRIES = 20


def expand(study: Study, entry: ContingencyEntry, screen: Screen) -> list[Contingency]:
    branches, units = study.grid.branches, study.grid.generators
    if entry.all == "branches":
        return [Contingency((int(k) + 1,)) for k in np.flatnonzero(branches.in_service)]
    if entry.all == "generators":
        return [Contingency((), (int(k) + 1,)) for k in np.flatnonzero(units.in_service)]
    if entry.top:
        flow = np.maximum(np.abs(study.nominal.from_mva), np.abs(study.nominal.to_mva))
        ranked = [int(k) for k in np.argsort(-flow, kind="stable") if branches.in_service[k]]
        return [Contingency((k + 1,)) for k in ranked[: entry.top]]
    if entry.pairs:
        pairs = random_pairs(study.case, stream(study.settings.seed, "pairs", entry.screen))
        candidates = islice(pairs, SCREEN_TRIES * entry.pairs)
        return list(islice(filter(pair_screen(study, screen, entry.screen), candidates), entry.pairs))
    return [Contingency(tuple(sorted(entry.branches)), tuple(sorted(entry.generators)))]


def random_pairs(case: Case, rng: np.random.Generator) -> Iterator[Contingency]:
    """Every pair of branches in service, each once, in random order."""
    rows = np.flatnonzero(case.branches.in_service) + 1
    seen: set[tuple[int, ...]] = set()
    while len(seen) < len(rows) * (len(rows) - 1) // 2:
        pair = tuple(sorted(map(int, rng.choice(rows, 2, replace=False))))
        if pair not in seen:
            seen.add(pair)
            yield Contingency(pair)


def pair_screen(study: Study, screen: Screen, keep: str) -> Callable[[Contingency], bool]:
    """Whether a pair is of the kind to keep, judged at nominal load."""

    def passes(pair: Contingency) -> bool:
        if keep == "none":
            return True
        post = screen.at_nominal_load(pair)
        if post is None:
            return False
        return is_harmless(post, study.limits) if keep == "harmless" else not is_secure(post, study.limits)

    return passes
