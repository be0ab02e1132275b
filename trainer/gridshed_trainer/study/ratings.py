"""The ratings that hold after an outage: A, or the case's emergency ratings B or C."""

from typing import Literal

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.case import Case
from gridshed_trainer.grid.readers.caveats import listed

Rating = Literal["A", "B", "C"]


def ratings_after(case: Case, rating: Rating) -> Floats:
    """By branch. One that has no such rating keeps A: a blank must not make a rated line unlimited."""
    stated = _stated(case, rating)
    return np.where(stated > 0, stated, case.branches.rate_mva)


def rating_warnings(case: Case, rating: Rating) -> list[str]:
    stated, normal = _stated(case, rating), case.branches.rate_mva
    doubts = {
        f"no rating {rating}, so rating A holds after an outage too": (stated <= 0) & (normal > 0),
        f"rating {rating} is below A, which the dispatch may use in full": (stated > 0) & (stated < normal),
    }
    return [
        f"limits.rating: {doubt}: {listed('branch', rows)}"
        for doubt, flags in doubts.items()
        if len(rows := np.flatnonzero(flags & case.branches.in_service) + 1)
    ]


def other_ratings(case: Case) -> str | None:
    """For `init`: how the case's B and C differ from A, if they do."""
    normal, live, found = case.branches.rate_mva, case.branches.in_service, []
    for rating in ("B", "C"):
        after = ratings_after(case, rating)
        if (differs := live & (after != normal)).any():
            ratios = (after / np.where(normal > 0, normal, np.inf))[differs & (normal > 0)]
            span = dict.fromkeys(f"{pick(ratios):.0%}" for pick in (np.min, np.max) if len(ratios))
            size = f" ({' to '.join(span)} of A)" if span else ""
            found.append(f"rating {rating} differs from A on {differs.sum()} of {live.sum()} branches{size}")
    if not found:
        return None
    advice = (
        "The study keeps to A; set limits.rating to B or C if that emergency rating holds after an outage"
    )
    return f"{', and '.join(found)}. {advice}"


def _stated(case: Case, rating: Rating) -> Floats:
    column = {"A": case.branches.rate_mva, "B": case.rate_b_mva, "C": case.rate_c_mva}[rating]
    return column if len(column) else np.zeros(len(case.branches))
