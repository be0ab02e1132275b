"""Which operating points train the models, which calibrate them, and which are kept for the test."""

from enum import IntEnum

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.points.point import Points

# Of what is not for testing. Triggers, gates and guards are calibrated on this.
_VALIDATION_SHARE = 0.1
_GOLDEN = (5**0.5 - 1) / 2
# Drawn points from this number on are in no dataset, and each evaluation seed has a run of its own.
_UNSEEN_RUN = 10_000_000


class Part(IntEnum):
    TRAIN = 0
    VALIDATION = 1
    TEST = 2


def visited_points(points: Points, visits: int) -> Indices:
    """The points of a dataset. Those of a table are spread evenly over it, and may come several times."""
    order = np.arange(visits)
    return order if points.count is None else order * points.count // visits


def by_rank(rank: Floats, test_share: float) -> Indices:
    """The Part for each rank from 0 to 1."""
    held_out = test_share + _VALIDATION_SHARE * (1 - test_share)
    return np.select((rank < test_share, rank < held_out), (Part.TEST, Part.VALIDATION), Part.TRAIN)


def parts(points: Points, indices: Indices, test_share: float) -> Indices:
    """The Part of each point. A group is never divided, and the groups held out are spread over the table."""
    if points.count is None:
        return by_rank((indices + 1.0) * _GOLDEN % 1.0, test_share)
    groups, group_of = np.unique([points.group(i) for i in range(points.count)], return_inverse=True)
    place = np.argsort(np.argsort((np.arange(len(groups)) + 1) * _GOLDEN % 1))
    tested = min(max(round(test_share * len(groups)), 1), len(groups) - 1)
    calibrating = min(int(np.ceil(_VALIDATION_SHARE * (len(groups) - tested))), len(groups) - tested - 1)
    part = np.select((place < tested, place < tested + calibrating), (Part.TEST, Part.VALIDATION), Part.TRAIN)
    return np.asarray(part[group_of[indices]])


def unseen_points(points: Points, test_share: float, wanted: int, seed: int = 0) -> Indices:
    """Points that neither training nor calibration saw. Those of a table may come several times."""
    if points.count is None:
        return (seed + 1) * _UNSEEN_RUN + np.arange(wanted)
    tested = np.flatnonzero(parts(points, np.arange(points.count), test_share) == Part.TEST)
    return tested[np.arange(wanted) * len(tested) // wanted]
